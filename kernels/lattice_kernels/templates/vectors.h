// The types and functions that generated code is written in. Every value is a vector of LANES numbers,
// so each cell goes through the same instructions wherever it lies and whichever thread has it.
#pragma once
#include <stddef.h>
#include <stdint.h>

#include <utility>

#define INLINE inline __attribute__((always_inline))
#define VECTOR(name, scalar) typedef scalar name __attribute__((vector_size(LANES * sizeof(scalar))))
VECTOR(f64, double);
VECTOR(f32, float);
VECTOR(i64, int64_t);
VECTOR(i32, int32_t);
VECTOR(u64, uint64_t);
VECTOR(u32, uint32_t);

template <class T> T plain(T);
template <class V> using Lane = decltype(plain(V{}[0]));
template <class V> using Mask = decltype(V{} < V{});
using real = REAL;
using mask = Mask<real>;
using scalar = Lane<real>;

template <class V, class S> INLINE V splat(S value) { return Lane<V>(value) - V{}; }  // keeps -0.0
template <class V, class U> INLINE V to(U value) { return __builtin_convertvector(value, V); }
template <class V> INLINE V choose(mask where, V yes, V no) { return to<Mask<V>>(where) ? yes : no; }
template <class V> INLINE V maximum(V a, V b) { return (a > b) | (a != a) ? a : b; }
template <class V> INLINE V minimum(V a, V b) { return (a < b) | (a != a) ? a : b; }
template <class V> INLINE V absolute(V a) { return V(Mask<V>(a) & ~Mask<V>(-V{})); }
template <class V> INLINE V sign(V a) { return a > 0 ? splat<V>(1) : a < 0 ? splat<V>(-1) : a; }

template <int n, class V> INLINE V power(V a) {
  if constexpr (n < 0) return 1 / power<-n>(a);
  else if constexpr (n == 0) return splat<V>(1);
  else if constexpr (n == 1) return a;
  else if constexpr (n % 2) return a * power<n / 2>(a * a);
  else return power<n / 2>(a * a);
}

// One unaligned move.
template <class V> INLINE V load(const Lane<V>* from) {
  V value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class V> INLINE void store(Lane<V>* to, V value) { __builtin_memcpy(to, &value, sizeof value); }

// The same, past the caches if the processor can. Others see it after a fence.
template <class V> INLINE void store_far(Lane<V>* to, V value) {
#ifdef __AVX2__
  if constexpr (sizeof value == sizeof(real))
    if (reinterpret_cast<uintptr_t>(to) % sizeof value == 0) {
      asm volatile("vmovntps %1, %0" : "=m"(*reinterpret_cast<real*>(to)) : "v"(real(value)));
      return;
    }
#endif
  store(to, value);
}

// Lane i of the result is lane Order::from(i) of a and b side by side.
template <class Order, int... i> INLINE real shuffled(real a, real b, std::integer_sequence<int, i...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Order::from(i)...);
#else
  return __builtin_shuffle(a, b, mask{Order::from(i)...});
#endif
}
template <class Order> INLINE real shuffled(real a, real b) {
  return shuffled<Order>(a, b, std::make_integer_sequence<int, LANES>{});
}

// The order that takes LANES lanes in a row, from `first` on.
template <int first> struct Slid {
  static constexpr int from(int i) { return first + i; }
};

template <class V> INLINE Lane<V> add_lanes(V value) {
  Lane<V> sum = value[0];
  for (size_t i = 1; i < sizeof value / sizeof sum; ++i) sum += value[i];
  return sum;
}

INLINE bool any(mask where) {
#if defined(__AVX512DQ__) && !defined(__clang__)
  typedef int Words __attribute__((vector_size(64)));
  if constexpr (sizeof where == 64) {
    Words words;
    __builtin_memcpy(&words, &where, sizeof where);
    return __builtin_ia32_cvtd2mask512(words);
  }
#endif
  uint64_t parts[sizeof where / 8], all = 0;
  __builtin_memcpy(parts, &where, sizeof where);
  for (uint64_t part : parts) all |= part;
  return all;
}

// One bit for each lane.
INLINE unsigned bits_of(mask where) {
#if defined(__AVX512DQ__) && !defined(__clang__)
  if constexpr (sizeof where == 64 && LANES == 8) {
    typedef long long Words __attribute__((vector_size(64)));
    Words words;
    __builtin_memcpy(&words, &where, sizeof where);
    return __builtin_ia32_cvtq2mask512(words);
  }
#endif
  unsigned bits = 0;
  for (int lane = 0; lane < LANES; ++lane) bits |= (where[lane] & 1) << lane;
  return bits;
}

// exp(x) = 2^n exp(r) with |r| < 0.35, to within two roundings. Sigmoids make it the commonest function, and
// a call to the library's would spill every register. Results below 4e-308 are 0, as XLA flushes them.
INLINE f64 inline_exp(f64 x) {
  const f64 low = splat<f64>(-708.3), high = splat<f64>(710), magic = splat<f64>(0x1.8p52 + 1022);
  x = x < low ? low : x, x = x > high ? high : x;  // NaN passes
  const f64 shifted = x * 0x1.71547652b82fep0 + magic, n = shifted - magic;
  const f64 r = (x - n * 0x1.62e42feep-1) - n * 0x1.a39ef35793c76p-33, r2 = r * r, r4 = r2 * r2;
  // Taylor's series of 2 exp(r), in Estrin's order. The other factor is 2^(n - 1), which cannot overflow.
  const f64 a = (2 / 2. + r * (2 / 6.)) + r2 * (2 / 24. + r * (2 / 120.));
  const f64 b = (2 / 720. + r * (2 / 5040.)) + r2 * (2 / 40320. + r * (2 / 362880.));
  const f64 c = (2 / 3628800. + r * (2 / 39916800.)) + r2 * (2 / 479001600.);
  return ((2 + r * 2) + r2 * (a + r4 * (b + r4 * c))) * f64(u64(shifted) << 52);
}

#define BY_VECTOR_1(V, name, symbol) \
  extern "C" V symbol(V) __attribute__((const)); \
  INLINE V name(V a) { return symbol(a); }
#define BY_VECTOR_2(V, name, symbol) \
  extern "C" V symbol(V, V) __attribute__((const)); \
  INLINE V name(V a, V b) { return symbol(a, b); }
#define BY_LANE_1(V, name, function) \
  INLINE V name(V a) { V r; for (int i = 0; i < LANES; ++i) r[i] = function(a[i]); return r; }
#define BY_LANE_2(V, name, function) \
  INLINE V name(V a, V b) { V r; for (int i = 0; i < LANES; ++i) r[i] = function(a[i], b[i]); return r; }

// One sum over neighbours, as described in exchange.py.
enum Kind { NONE, STENCIL, SPARSE, FANOUT, EVERYONE, DENSE, OFFERED, WINDOW, CORRELATION, LAGGED };

// How far a pattern reads along the three axes of a grid. A window may leave out one side, and a kernel of
// weights may ask for direct sums.
struct Reach {
  int cells[3];
  bool periodic[3], before, after, direct;
};
struct Exchange {
  Kind kind;
  Reach reach;
  bool weighted;
  int table;   // or the series, if it is lagged
  int output;  // of that series
};

// A series of lagged sums, as described in lags.py. The newest row of its past is in a buffer of a phase.
enum LagMode { SUMMED, EACH, PUSHED };
struct Lag {
  LagMode mode;
  int taps, outputs, phase, buffer, past_count, pasts[2];
};

// A row that a stencil reads: the buffer, and the offset along the first two axes.
struct Beside {
  int sum, planes, rows;
};

// Where a member of the carry is kept: in the buffer of a sum, as emitted `age` steps ago, or else in the block.
struct Lodging {
  int sum, age;  // the sum is -1 for the block
};

template <int n> struct Constant { constexpr operator int() const { return n; } };

// Calls body(0) to body(n - 1), each with its number as a constant.
template <int n, class F> INLINE void unrolled(F body) {
  if constexpr (n > 0) {
    unrolled<n - 1>(body);
    body(Constant<n - 1>{});
  }
}
