// Normal numbers as lattice.core.random draws them, to rounding: Threefry-2x32, and then Box-Muller.
//
// One draw is a chain of some 250 cycles, too long for a processor to overlap with the next. So along a row
// they are made for many cells at once, in short loops of independent work.
#pragma once
#include "vectors.h"

namespace normals {

typedef uint32_t Words __attribute__((vector_size(sizeof(real))));  // a whole register, also beside float64
constexpr bool DOUBLE = sizeof(scalar) == 8;
constexpr int WORDS = sizeof(Words) / 4;
constexpr int CHAINS = WORDS == 16 ? 8 : 4, GROUP = 4;  // the registers of words, and of numbers, in work at once

#define EACH(i, n) _Pragma("GCC unroll 8") for (int i = 0; i < n; ++i)

// Keeps the compiler from finishing one chain before it begins the next.
template <class V> INLINE void in_order(V& value) {
#if defined(__AVX512VL__) && !defined(__clang__)
  asm volatile("" : "+v"(value));
#endif
}

// Replaces each pair of counters by two random words.
template <int n, class V, class Key> INLINE void threefry(Key key0, Key key1, V (&a)[n], V (&b)[n]) {
  const Key keys[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
  EACH(i, n) a[i] += keys[0], b[i] += keys[1];
#pragma GCC unroll 20
  for (int round = 0; round < 20; ++round) {
    constexpr int ROTATIONS[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    const uint32_t bits = ROTATIONS[round % 8], group = round / 4 + 1;
    EACH(i, n) {
      a[i] += b[i];
      b[i] = a[i] ^ (b[i] << bits | b[i] >> (32 - bits));
      if (round % 4 == 3) a[i] += keys[group % 3], b[i] += keys[(group + 1) % 3] + group;
      in_order(b[i]);
    }
  }
}

// In (0, 1].
INLINE real unit(u32 word) {
  const i32 whole = i32(word >> 1);
#if defined(__AVX512DQ__) && !defined(__clang__)  // GCC would convert it in two halves
  if constexpr (DOUBLE && LANES == 8) {
    typedef int Eight __attribute__((vector_size(32)));
    typedef double Wide __attribute__((vector_size(64)));
    Eight eight;
    __builtin_memcpy(&eight, &whole, sizeof eight);
    const Wide wide = __builtin_ia32_cvtdq2pd512_mask(eight, Wide{}, -1);
    return load<real>(reinterpret_cast<const scalar*>(&wide)) * scalar(0x1p-31) + scalar(0x1p-32);
  }
#endif
  return to<real>(whole) * scalar(0x1p-31) + scalar(0x1p-32);
}

// Taylor's series, shortened with Chebyshev's polynomials as far as the rounding of each type allows:
// -4 atanh(s) / s in powers of s^2 < 0.0295, and sin(2 pi z) / z in powers of z^2 <= 1/16.
constexpr double ATANH_64[] = {-4.0, -1.3333333333333532, -0.7999999999858083, -0.5714285752655581,
    -0.44444393561812906, -0.36367292828009445, -0.30624279404469235, -0.29627434349422965};
constexpr double ATANH_32[] = {-3.9999999972219245, -1.3333363365410587, -0.799493872944406, -0.598568788283422};
constexpr double SINE_64[] = {6.283185307179586, -41.341702240399755, 81.60524927607362, -76.70585975282509,
    42.05869392543926, -15.094641676478926, 3.8199281010531383, -0.7177338593450135, 0.10089722381061697};
constexpr double SINE_32[] = {6.283185280261414, -41.34168066806317, 81.60248074286561, -76.58128455932848,
    39.76072207550286};

// Multiplies each value by a polynomial in its x.
template <int n, int terms> INLINE void times(real (&values)[n], const double (&series)[terms], const real (&x)[n]) {
  real sums[n];
  EACH(i, n) sums[i] = splat<real>(series[terms - 1]);
  EACH(k, terms - 1) EACH(i, n) sums[i] = sums[i] * x[i] + scalar(series[terms - 2 - k]), in_order(sums[i]);
  EACH(i, n) values[i] *= sums[i];
}

// To -2 log(x). With x = 2^e m and m within a factor sqrt(2) of 1, log(m) = 2 atanh((m - 1) / (m + 1)).
template <int n> INLINE void squared_radii(real (&x)[n]) {
  constexpr int FRACTION = DOUBLE ? 52 : 23;  // bits
  mask exponents[n];
  real squares[n];
  EACH(i, n) {
    exponents[i] = (mask(x[i]) - mask(splat<real>(0.70710678118654752))) >> FRACTION;
    const real m = real(mask(x[i]) - (exponents[i] << FRACTION));
    x[i] = (m - 1) / (m + 1), squares[i] = x[i] * x[i];
  }
  DOUBLE ? times(x, ATANH_64, squares) : times(x, ATANH_32, squares);
  EACH(i, n) x[i] += to<real>(exponents[i]) * scalar(-2 * 0.69314718055994531);
}

// To cos(2 pi x) for x in [0, 1], as a sine within a quarter of a turn.
template <int n> INLINE void cosines(real (&x)[n]) {
  real squares[n];
  EACH(i, n) x[i] = absolute(x[i] - scalar(0.5)) - scalar(0.25), squares[i] = x[i] * x[i];
  DOUBLE ? times(x, SINE_64, squares) : times(x, SINE_32, squares);
}

INLINE real root(real x) {
  for (int lane = 0; lane < LANES; ++lane) x[lane] = DOUBLE ? __builtin_sqrt(x[lane]) : __builtin_sqrtf(x[lane]);
  return x;
}

// For any cells, keys and steps.
__attribute__((noinline)) inline real draw(u32 key0, u32 key1, u32 cell, u32 step) {
  u32 a[1] = {cell}, b[1] = {step};
  threefry(key0, key1, a, b);
  real radius[1] = {unit(a[0])}, angle[1] = {unit(b[0])};
  squared_radii(radius), cosines(angle);
  return root(radius[0]) * angle[0];
}

// The words of n registers of cells, from `cell` on.
template <int n>
INLINE void write_words(uint32_t key0, uint32_t key1, uint32_t cell, uint32_t step, uint32_t* first, uint32_t* second) {
  Words lanes, a[n], b[n];
  for (int lane = 0; lane < WORDS; ++lane) lanes[lane] = lane;
  EACH(i, n) a[i] = lanes + (cell + i * WORDS), b[i] = splat<Words>(step);
  threefry(key0, key1, a, b);
  EACH(i, n) store(first + i * WORDS, a[i]), store(second + i * WORDS, b[i]);
}

// The draws of one place in the generated code, for a stretch of one row at one step.
struct Stretch {
  static constexpr long LENGTH = 512;
  real values[LENGTH / LANES];
  long begin = -LENGTH;  // its place in the row

  // For `count` cells from `cell` on, or as many as fit.
  __attribute__((noinline)) void fill(uint32_t key0, uint32_t key1, uint32_t cell, uint32_t step, long count) {
    alignas(Words) uint32_t radii[LENGTH], angles[LENGTH];
    if (count > LENGTH) count = LENGTH;
    long at = 0;
    for (; at + CHAINS * WORDS <= count; at += CHAINS * WORDS)
      write_words<CHAINS>(key0, key1, cell + at, step, radii + at, angles + at);
    for (; at < count; at += GROUP * LANES)
      write_words<GROUP * LANES / WORDS>(key0, key1, cell + at, step, radii + at, angles + at);
    real x[GROUP], roots[GROUP];
    for (long k = 0; k * LANES < count; k += GROUP) {
      EACH(i, GROUP) x[i] = unit(load<u32>(radii + (k + i) * LANES));
      squared_radii(x);
      EACH(i, GROUP) values[k + i] = x[i];
    }
    for (long k = 0; k * LANES < count; k += GROUP) {
      EACH(i, GROUP) roots[i] = root(values[k + i]), x[i] = unit(load<u32>(angles + (k + i) * LANES));
      cosines(x);
      EACH(i, GROUP) values[k + i] = roots[i] * x[i];
    }
  }
};

// An `io` with `stretches` has cells in a row in its lanes, which share their keys and their step.
template <int place, class Io>
INLINE auto of(Io& io, u32 key0, u32 key1, u32 cell, u32 step, int) -> decltype(io.stretches, real{}) {
  Stretch& stretch = io.stretches[place];
  if (__builtin_expect(size_t(io.at - stretch.begin) >= Stretch::LENGTH, 0)) {
    stretch.fill(key0[0], key1[0], cell[0], step[0], io.count - io.at);
    stretch.begin = io.at;
  }
  return stretch.values[size_t(io.at - stretch.begin) / LANES];
}

template <int place, class Io> INLINE real of(Io&, u32 key0, u32 key1, u32 cell, u32 step, long) {
  return draw(key0, key1, cell, step);
}

#undef EACH

}  // namespace normals

// Each use in generated code gets a number of its own. The last argument prefers the first `of`, where it fits.
#define NORMAL(key0, key1, cell, step) normals::of<__COUNTER__>(io, key0, key1, cell, step, 0)
static_assert(__COUNTER__ == 0, "the uses are numbered from 1 to DRAWS");
