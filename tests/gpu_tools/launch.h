// What emulator.py hands to scheduler.c for one launch, and what scheduler.c asks of memory.c.
#pragma once
#include "machine.h"

// The same as FAULTS in emulator.py.
enum Fault { NONE, STRAY_LOAD, STRAY_STORE, MISALIGNED, READ_RACE, WRITE_RACE, DEADLOCK, TRAPPED };

// The memory of a tensor, or of several that overlap. Races are sought in cells of 2^shift bytes.
typedef struct {
  u64 start, stop, shift, first_cell;
} Region;

// The same as Launch in emulator.py.
typedef struct {
  const Instruction *code;
  const u64 *uniforms; // The first values of the registers that follow the special ones.
  Region *regions;
  s64 uniform_count, region_count, register_count, warps, shared_bytes;
  s64 grid_x, grid_y, grid_z, reversed, seeks_races;
  // The rest is filled in.
  s64 instructions, fault, in_shared, between_programs, place, other_place;
} Launch;

void begin_launch(Launch *launch);
void begin_program(void);
void begin_phase(void);

// Checks and runs an instruction that touches memory.
void access_memory(Launch *launch, const Instruction *instruction, Register *file, u32 lanes,
                   int warp);

enum { MAX_SHARED_BYTES = 1 << 18 };
extern u8 shared_memory[MAX_SHARED_BYTES];
