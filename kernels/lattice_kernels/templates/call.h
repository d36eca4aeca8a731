// The operands of a call, in the order of loop.py. Under vmap a call has many members: each buffer
// then has leading axes, of length 1 where the members share it.
#pragma once
#include "team.h"
#include "xla/ffi/api/c_api.h"

constexpr int FIRST_CARRY = 1, FIRST_FIELD = FIRST_CARRY + CARRY, FIRST_FEED = FIRST_FIELD + FIELDS,
              FIRST_UNIFORM = FIRST_FEED + FEEDS, FIRST_STREAM = FIRST_UNIFORM + UNIFORMS,
              FEED_ROWS = FIRST_STREAM + STREAMS,  // for each step, the row that it reads of each feed
              FIRST_PAST = FEED_ROWS + (FEEDS > 0), FIRST_TABLE = FIRST_PAST + PASTS,
              FIRST_SERIES = FIRST_TABLE + 3 * TABLES, FIRST_TAP = FIRST_SERIES + 5 * SERIES;
// The results are the carry, the totals, the pasts and the copies of the taps.
constexpr int FIRST_PAST_RESULT = CARRY + 1, FIRST_TAP_RESULT = FIRST_PAST_RESULT + PASTS;

constexpr bool uses(Kind kind) {
  for (auto& phase : EXCHANGES)
    for (auto& exchange : phase)
      if (exchange.kind == kind) return true;
  return false;
}

constexpr bool has_table(Kind kind) {
  for (Kind other : TABLE_KINDS)
    if (other == kind) return true;
  return false;
}

constexpr long LAST_CACHE_BYTES = 32 << 20;
constexpr long RARITY = 256;  // a guess: one in so many cells of a fanout sends in a step

// A matrix has weights alone. A fanout has its targets in place of the sources.
struct Table {
  const int32_t *offsets, *sources;
  const scalar* weights;
};

// The sum of term(e) for e from range[0] up to range[1]. Four partial sums hide the latency of addition.
template <class T, class F> INLINE T add_terms(const int32_t* range, F term) {
  T a{}, b{}, c{}, d{};
  long e = range[0];
  for (; e + 4 <= range[1]; e += 4) {
    a += term(e), b += term(e + 1), c += term(e + 2), d += term(e + 3);
    asm("" : "+r"(e));  // keeps the compiler from vectorising, which would only add shuffles
  }
  for (; e < range[1]; ++e) {
    a += term(e);
    asm("" : "+r"(e));
  }
  return (a + b) + (c + d);
}

// A member of the carry that is copied out now and then.
struct Tap {
  long index, every, count, wait;
  const int32_t* cells;  // null for all
  char* out;
  bool far;  // whether the copies are too many for the caches, as those of a tape may be
  long made = 0;

  // Which copy is made after this step of the call, or -1.
  INLINE long slot(long step) const {
    const long since = step + 1 - wait;
    return every == 1 ? since : since >= 0 && since % every == 0 ? since / every : -1;
  }
};

struct Call {
  const XLA_FFI_CallFrame* frame;
  const int32_t* settings;
  int leading, taps;
  long members = 1, steps, extent[3], cells, lagged_work = 0, edges = 0, walked = 0;  // of the edges, in a phase

  explicit Call(const XLA_FFI_CallFrame* frame) : frame(frame) {
    settings = static_cast<const int32_t*>(operand(0).data);
    leading = operand(0).rank - 1;
    for (int axis = 0; axis < leading; ++axis) members *= result(0).dims[axis];
    steps = settings[0];
    for (int axis = 0; axis < 3; ++axis) extent[axis] = settings[1 + axis];
    cells = extent[0] * extent[1] * extent[2];
    taps = settings[4];
    for (int i = 0; i < TABLES; ++i) {
      const long count = length(operand(FIRST_TABLE + 3 * i + 1));
      edges += count, walked += TABLE_KINDS[i] == FANOUT ? count / RARITY : count;
    }
    for (int i = 0; i < SERIES; ++i) {  // most edges are summed for many steps at once, or are not pushed along
      const long count = length(operand(FIRST_SERIES + 5 * i + 1));
      lagged_work += LAGS[i].mode == EACH ? 4 * count : LAGS[i].mode == SUMMED ? count / 2 : count / RARITY;
    }
  }

  // A rough count of instructions in one step of one member.
  long work() const { return divide_up(cells, LANES) * (OPERATIONS + 4 + cells * PAIR_OPERATIONS) + 2 * walked * PHASES + lagged_work; }

  const XLA_FFI_Buffer& operand(int i) const { return *static_cast<XLA_FFI_Buffer*>(frame->args.args[i]); }
  const XLA_FFI_Buffer& result(int i) const { return *static_cast<XLA_FFI_Buffer*>(frame->rets.rets[i]); }

  long length(const XLA_FFI_Buffer& buffer) const {
    long count = 1;
    for (int axis = leading; axis < buffer.rank; ++axis) count *= buffer.dims[axis];
    return count;
  }

  static long item_size(const XLA_FFI_Buffer& buffer) {
    const auto type = buffer.dtype;
    return type == XLA_FFI_DataType_F64 || type == XLA_FFI_DataType_S64 || type == XLA_FFI_DataType_U64 ? 8 : 4;
  }

  __attribute__((noinline)) char* part(const XLA_FFI_Buffer& buffer, long member) const {
    long offset = 0, stride = length(buffer) * item_size(buffer);
    for (int axis = leading - 1; axis >= 0; --axis) {
      const long all = result(0).dims[axis];
      if (buffer.dims[axis] > 1) offset += member % all * stride;
      stride *= buffer.dims[axis];
      member /= all;
    }
    return static_cast<char*>(buffer.data) + offset;
  }

  template <class T = char> const T* in(int i, long member) const {
    return reinterpret_cast<const T*>(part(operand(i), member));
  }
  char* out(int i, long member) const { return part(result(i), member); }

  long slots(int past) const { return length(operand(FIRST_PAST + past)) / cells; }
  long all_slots() const {
    long count = 0;
    for (int i = 0; i < PASTS; ++i) count += slots(i);
    return count;
  }
  scalar* past(int i, long member) const { return reinterpret_cast<scalar*>(out(FIRST_PAST_RESULT + i, member)); }

  Table table(int i, long member) const {
    const int first = FIRST_TABLE + 3 * i;
    return {in<int32_t>(first, member), in<int32_t>(first + 1, member), in<scalar>(first + 2, member)};
  }

  // Also clears the last copy, which may not come due.
  Tap open_tap(int i, long member) const {
    const int32_t* mine = settings + 5 + 4 * i;
    const XLA_FFI_Buffer& buffer = result(FIRST_TAP_RESULT + i);
    const long size = item_size(buffer);
    const Tap tap{mine[0], mine[1], mine[2], *in<int32_t>(FIRST_TAP + 2 * i, member),
                  mine[3] ? in<int32_t>(FIRST_TAP + 2 * i + 1, member) : nullptr, out(FIRST_TAP_RESULT + i, member),
                  length(buffer) * size > LAST_CACHE_BYTES};
    if (tap.every > 1) __builtin_memset(tap.out + (length(buffer) - tap.count) * size, 0, tap.count * size);
    return tap;
  }

  // Sums are formed in double, and stored as float if JAX has no 64-bit types.
  INLINE void store_total(char* totals, long step, int i, double sum) const {
    if (result(CARRY).dtype == XLA_FFI_DataType_F64) reinterpret_cast<double*>(totals)[step * TOTALS + i] = sum;
    else reinterpret_cast<float*>(totals)[step * TOTALS + i] = sum;
  }
};

INLINE long feed_row(const char* rows, long step, int feed) {
  return reinterpret_cast<const int32_t*>(rows)[step * FEEDS + feed];
}

// An operand or a result, as an array of the numbers that a vector holds.
template <class V> INLINE Lane<V>* numbers(const V&, const char* data) {
  return reinterpret_cast<Lane<V>*>(const_cast<char*>(data));
}
