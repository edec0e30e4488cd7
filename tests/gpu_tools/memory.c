// Finds stray addresses and races.
//
// A phase is what a program does between two barriers. Phases are numbered through the life of the
// process, so a number also tells whether it belongs to this launch, and to this program. Two
// accesses are unordered if they come from two programs, or from two warps in one phase. They race
// if one of them changes the value, unless both are atomic.
#include "launch.h"
#include <stdlib.h>

// Who has used a cell of memory in one way.
typedef struct {
  u32 first, last; // Phases; `first` is the earliest in this launch.
  u32 warps;       // Those of the last phase.
  s32 place;
} Use;

typedef struct {
  Use read, written, updated; // An update is an atomic access that changes the value.
} Cell;

enum { MAX_ACCESS_BYTES = 32 };

u8 shared_memory[MAX_SHARED_BYTES] __attribute__((aligned(128)));
static Cell shared_cells[MAX_SHARED_BYTES];
static Cell *global_cells;
static u64 cell_capacity;
static u32 phase, launch_phase, program_phase;

void begin_launch(Launch *launch) {
  u64 cells = 0;
  for (Region *region = launch->regions; region < launch->regions + launch->region_count;
       region++) {
    region->first_cell = cells;
    cells += ((region->stop - region->start) >> region->shift) + 1;
  }
  if (launch->seeks_races && cells > cell_capacity) {
    free(global_cells);
    cell_capacity = 2 * cells;
    global_cells = calloc(cell_capacity, sizeof(Cell));
  }
  launch_phase = phase + 1;
}

void begin_program(void) { program_phase = phase + 1; }

void begin_phase(void) { phase++; }

static void report(Launch *launch, const Instruction *instruction, enum Fault fault) {
  launch->fault = fault;
  launch->place = instruction->place;
  launch->in_shared = instruction->in_shared;
}

static inline void note(Use *use, const Instruction *instruction, int warp) {
  if (use->first < launch_phase)
    use->first = phase;
  if (use->last != phase)
    use->warps = 0;
  use->last = phase;
  use->warps |= 1u << warp;
  use->place = instruction->place;
}

static inline void check(Launch *launch, const Use *use, const Instruction *instruction, int warp,
                         enum Fault fault) {
  int other_program =
      !instruction->in_shared && use->first >= launch_phase && use->first < program_phase;
  if (other_program || (use->last == phase && use->warps & ~(1u << warp))) {
    report(launch, instruction, fault);
    launch->other_place = use->place;
    launch->between_programs = other_program;
  }
}

static inline void watch(Launch *launch, Cell *cell, const Instruction *instruction, int warp,
                         int changed) {
  if (instruction->kind == LOAD) {
    check(launch, &cell->written, instruction, warp, READ_RACE);
    check(launch, &cell->updated, instruction, warp, READ_RACE);
    note(&cell->read, instruction, warp);
  } else if (instruction->kind == ATOMIC) {
    check(launch, &cell->written, instruction, warp, WRITE_RACE);
    if (changed) {
      check(launch, &cell->read, instruction, warp, READ_RACE);
      note(&cell->updated, instruction, warp);
    }
  } else if (changed) {
    check(launch, &cell->read, instruction, warp, READ_RACE);
    check(launch, &cell->written, instruction, warp, WRITE_RACE);
    check(launch, &cell->updated, instruction, warp, WRITE_RACE);
    note(&cell->written, instruction, warp);
  } else {
    // Many may store one value, and each may then read it. Like a read, this forbids a change.
    check(launch, &cell->updated, instruction, warp, WRITE_RACE);
    note(&cell->read, instruction, warp);
    if (cell->written.first >= launch_phase)
      cell->written = (Use){phase, phase, 1u << warp, instruction->place};
  }
}

static inline int holds(const Region *region, u64 address, u64 bytes) {
  return region->start <= address && address < region->stop && bytes <= region->stop - address;
}

static const Region *find_region(const Launch *launch, u64 address, u64 bytes) {
  for (int n = 0; n < launch->region_count; n++)
    if (holds(launch->regions + n, address, bytes))
      return launch->regions + n;
  return NULL;
}

void access_memory(Launch *launch, const Instruction *instruction, Register *file, u32 lanes,
                   int warp) {
  const Region whole_shared = {(u64)shared_memory, (u64)shared_memory + launch->shared_bytes};
  const Region *region = instruction->in_shared ? &whole_shared : NULL;
  const int bytes = instruction->bytes, writes = instruction->kind != LOAD;
  struct {
    u64 address;
    const Region *region;
    u8 before[MAX_ACCESS_BYTES];
  } accesses[LANES];
  int count = 0;

  FOR_LANES_IN (lanes & instruction->addressing, lane) {
    u64 address = file[instruction->address][lane] + instruction->offset;
    if (instruction->in_shared)
      address = whole_shared.start + (u32)address;
    if (count && address == accesses[count - 1].address)
      continue;
    if (!region || !holds(region, address, bytes))
      region = instruction->in_shared ? NULL : find_region(launch, address, bytes);
    if (!region)
      return report(launch, instruction, writes ? STRAY_STORE : STRAY_LOAD);
    if (address & (bytes - 1))
      return report(launch, instruction, MISALIGNED);
    if (writes)
      memcpy(accesses[count].before, (u8 *)address, bytes);
    accesses[count].address = address;
    accesses[count++].region = region;
  }
  instruction->run(file, instruction, lanes, shared_memory);
  if (!launch->seeks_races)
    return;

  for (int n = 0; n < count; n++) {
    region = accesses[n].region;
    Cell *cells = instruction->in_shared ? shared_cells : global_cells + region->first_cell;
    int step = instruction->in_shared ? instruction->item_bytes : 1 << region->shift;
    step = step < bytes ? step : bytes;
    for (int byte = 0; byte < bytes; byte += step) {
      u64 address = accesses[n].address + byte;
      int changed = writes && memcmp(accesses[n].before + byte, (u8 *)address, step);
      Cell *cell = cells + ((address - region->start) >> region->shift);
      watch(launch, cell, instruction, warp, changed);
    }
  }
}
