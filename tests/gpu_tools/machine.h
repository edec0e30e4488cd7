// The layout of a decoded kernel, and the helpers of the handlers that Python generates.
#pragma once
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef unsigned __int128 u128;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;
typedef __int128 s128;

enum { LANES = 32, MAX_OPERANDS = 12 };
#define ALL_LANES 0xFFFFFFFFu

// A register of any type holds its bits in the low end of one word for each lane.
typedef u64 Register[LANES];

// The same as Kind in instructions.py.
enum Kind { PLAIN, BRANCH, EXIT, TRAP, BARRIER, LOAD, STORE, ATOMIC };

// The same as a row of Code.table in ptx.py.
typedef struct Instruction {
  void (*run)(Register *file, const struct Instruction *self, u32 lanes, u8 *shared);
  s32 kind;
  s32 collective; // It needs all lanes of the warp at once.
  s32 in_shared;  // Its address lies in shared memory.
  s32 bytes;      // What one lane reads or writes,
  s32 item_bytes; // in items of this size.
  u32 addressing; // The lanes whose address counts.
  s32 guard;      // The register of its predicate, or -1.
  s32 negated;
  s32 address; // The register of its address.
  s32 place;   // Its line of source, as an index into Code.places.
  s64 offset;  // What is added to the address, or the target of a branch.
  s32 operands[MAX_OPERANDS];
} Instruction;

#define FOR_LANES_IN(mask, lane) \
  for (u32 left = (mask), lane; left && (lane = __builtin_ctz(left), 1); left &= left - 1)

// Does a statement in each active lane `l`. The first branch is there to be vectorised.
#define EACH_LANE(...)                                                    \
  if (lanes == ALL_LANES) {                                               \
    _Pragma("GCC ivdep") for (int l = 0; l < LANES; l++) { __VA_ARGS__; } \
  } else {                                                                \
    FOR_LANES_IN(lanes, l) { __VA_ARGS__; }                               \
  }

#define REINTERPRET(From, To, value) ((union { From from; To to; }){.from = (value)}).to

static inline float read_f32(u64 bits) { return REINTERPRET(u32, float, bits); }
static inline double read_f64(u64 bits) { return REINTERPRET(u64, double, bits); }
static inline float read_f16(u64 bits) { return REINTERPRET(u16, _Float16, bits); }
static inline float read_bf16(u64 bits) { return read_f32(bits << 16); }

static inline u64 write_f32(float value) { return REINTERPRET(float, u32, value); }
static inline u64 write_f64(double value) { return REINTERPRET(double, u64, value); }
static inline u64 write_f16(double value) { return REINTERPRET(_Float16, u16, value); }
static inline u64 write_bf16(float value) {
  u32 bits = write_f32(value);
  return value != value ? 0x7FFF : (bits + 0x7FFF + (bits >> 16 & 1)) >> 16;
}

static inline float flush_subnormal(float x) { return fabsf(x) < 0x1p-126f ? copysignf(0, x) : x; }

// The quick division and root are off by an ulp or two, as the hardware's are.
static inline float divide_roughly(float a, float b) {
  double scale = fabsf(b) > 1 ? 0x1p30 : 0x1p-30; // This keeps the reciprocal a normal number.
  return a * (double)(float)(scale / b) / scale;
}
static inline float root_roughly(float a) {
  return a > 0 && a < INFINITY ? a * (1 / sqrtf(a)) : sqrtf(a);
}

static inline u64 low_bits(u32 count) { return count < 64 ? (1ull << count) - 1 : ~0ull; }

// `value` has been extended to 64 bits according to its sign.
static inline u64 extract_bits(u64 value, u8 start, u8 count, int is_signed) {
  u64 moved = is_signed ? (u64)((s64)value >> (start < 63 ? start : 63))
                        : (start < 64 ? value >> start : 0);
  int negative = is_signed && count && count < 64 && moved >> (count - 1) & 1;
  return negative ? moved | ~low_bits(count) : moved & low_bits(count);
}

static inline u64 insert_bits(u64 field, u64 base, u8 start, u8 count) {
  u64 mask = start < 64 ? low_bits(count) << start : 0;
  return (base & ~mask) | (field << (start & 63) & mask);
}

static inline u64 reverse_bits(u64 value, int width) {
  u64 result = 0;
  for (int bit = 0; bit < width; bit++)
    result = result << 1 | (value >> bit & 1);
  return result;
}

static inline u32 permute_bytes(u64 both, u32 selectors) {
  u32 result = 0;
  for (int place = 0; place < 4; place++) {
    u32 selector = selectors >> 4 * place & 15;
    u32 byte = both >> 8 * (selector & 7) & 255;
    result |= (selector & 8 ? (byte & 128 ? 255 : 0) : byte) << 8 * place;
  }
  return result;
}

static inline u32 look_up_bits(u32 a, u32 b, u32 c, u32 table) {
  u32 result = 0;
  for (int row = 0; row < 8; row++)
    if (table >> row & 1)
      result |= (row & 4 ? a : ~a) & (row & 2 ? b : ~b) & (row & 1 ? c : ~c);
  return result;
}
