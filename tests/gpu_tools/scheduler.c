// Runs a launch: one program after another, and in each, one warp at a time up to the next barrier.
// The lanes of a warp move in step. Where they part, those that are furthest behind go first.
#include "launch.h"
#include <limits.h>
#include <stdlib.h>

// The first registers, in the order of SPECIAL_REGISTERS in ptx.py.
enum { PROGRAM_X, PROGRAM_Y, PROGRAM_Z, THREAD, LANE, WARP, LANES_BELOW, SPECIAL_COUNT };
enum { MAX_WARPS = 32 };

typedef struct {
  Register *file;
  u32 live;        // The lanes that have not returned.
  int next[LANES]; // Each lane's next instruction.
} Warp;

static u32 apply_guard(const Instruction *instruction, Register *file, u32 lanes) {
  if (instruction->guard < 0)
    return lanes;
  u64 holds = 0;
  for (u64 lane = 0; lane < LANES; lane++)
    holds |= (file[instruction->guard][lane] & 1) << lane;
  return lanes & (instruction->negated ? ~holds : holds);
}

static void move_lanes(Warp *warp, u32 lanes, int target) {
  for (int lane = 0; lane < LANES; lane++)
    warp->next[lane] = lanes >> lane & 1 ? target : warp->next[lane];
}

static int find_earliest(const Warp *warp, u32 lanes, int after) {
  int earliest = INT_MAX;
  for (int lane = 0; lane < LANES; lane++) {
    int next = lanes >> lane & 1 && warp->next[lane] > after ? warp->next[lane] : INT_MAX;
    earliest = next < earliest ? next : earliest;
  }
  return earliest;
}

static u32 find_lanes_at(const Warp *warp, int position) {
  u32 lanes = 0;
  for (int lane = 0; lane < LANES; lane++)
    lanes |= (u32)(warp->next[lane] == position) << lane;
  return lanes & warp->live;
}

static void stop(Launch *launch, const Instruction *instruction, enum Fault fault) {
  launch->fault = fault;
  launch->place = instruction->place;
}

// Runs a warp until it has passed a barrier, has returned or has met a fault.
static void advance(Launch *launch, Warp *warp, int number) {
  u32 waiting = 0; // The lanes that stand before an instruction which needs all of them.
  while (warp->live) {
    int position = find_earliest(warp, warp->live & ~waiting, -1);
    if (position == INT_MAX)
      return stop(launch, launch->code + find_earliest(warp, warp->live, -1), DEADLOCK);
    const int reunion = find_earliest(warp, warp->live, position);
    const u32 group = find_lanes_at(warp, position);
    u32 staying = group;
    waiting &= ~group;

    while (position != reunion && staying == group) {
      const Instruction *instruction = launch->code + position;
      if (instruction->collective && group != warp->live) {
        waiting |= group;
        break;
      }
      const u32 lanes = apply_guard(instruction, warp->file, group);
      launch->instructions++;
      position++;
      if (!lanes)
        continue;
      switch (instruction->kind) {
      case PLAIN:
        instruction->run(warp->file, instruction, lanes, shared_memory);
        break;
      case BRANCH:
        if (lanes == warp->live) {
          position = instruction->offset;
        } else {
          move_lanes(warp, lanes, instruction->offset);
          staying &= ~lanes;
        }
        break;
      case EXIT:
        warp->live &= ~lanes;
        staying &= ~lanes;
        waiting = 0; // Those that wait may now be all that are left.
        break;
      case TRAP:
        return stop(launch, instruction, TRAPPED);
      case BARRIER:
        return move_lanes(warp, group, position);
      default:
        access_memory(launch, instruction, warp->file, lanes, number);
        if (launch->fault)
          return;
      }
    }
    move_lanes(warp, staying, position);
  }
}

static void fill(Register target, u64 value) {
  for (int lane = 0; lane < LANES; lane++)
    target[lane] = value;
}

static void run_program(Launch *launch, Warp *warps, s64 program) {
  begin_program();
  memset(shared_memory, 0xCD, launch->shared_bytes);
  for (Warp *warp = warps; warp < warps + launch->warps; warp++) {
    warp->live = ALL_LANES;
    move_lanes(warp, ALL_LANES, 0);
    fill(warp->file[PROGRAM_X], program % launch->grid_x);
    fill(warp->file[PROGRAM_Y], program / launch->grid_x % launch->grid_y);
    fill(warp->file[PROGRAM_Z], program / launch->grid_x / launch->grid_y);
  }
  for (u32 live = ALL_LANES; live;) {
    begin_phase();
    live = 0;
    for (int turn = 0; turn < launch->warps; turn++) {
      int number = launch->reversed ? launch->warps - 1 - turn : turn;
      advance(launch, warps + number, number);
      if (launch->fault)
        return;
      live |= warps[number].live;
    }
  }
}

// The registers are kept from launch to launch, since fresh pages cost more than a small kernel.
static Register *reserve_registers(s64 count) {
  static Register *registers;
  static s64 capacity;
  if (count > capacity) {
    free(registers);
    capacity = 2 * count;
    registers = aligned_alloc(sizeof(Register), capacity * sizeof(Register));
  }
  return registers;
}

void run_launch(Launch *launch) {
  Warp warps[MAX_WARPS];
  Register *registers = reserve_registers(launch->warps * launch->register_count);
  for (int number = 0; number < launch->warps; number++) {
    Register *file = warps[number].file = registers + number * launch->register_count;
    for (int lane = 0; lane < LANES; lane++) {
      file[THREAD][lane] = number * LANES + lane;
      file[LANE][lane] = lane;
      file[WARP][lane] = number;
      file[LANES_BELOW][lane] = low_bits(lane);
    }
    for (int n = 0; n < launch->uniform_count; n++)
      fill(file[SPECIAL_COUNT + n], launch->uniforms[n]);
  }
  begin_launch(launch);
  const s64 programs = launch->grid_x * launch->grid_y * launch->grid_z;
  for (s64 turn = 0; turn < programs && !launch->fault; turn++)
    run_program(launch, warps, launch->reversed ? programs - 1 - turn : turn);
}
