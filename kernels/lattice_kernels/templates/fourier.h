// Fourier transforms of LANES sequences at once, one in each lane, in place.
//
// The forward transform leaves the frequencies in digit-reversed order, and the backward one takes them so.
// A convolution needs no other order.
#pragma once
#include "team.h"

struct Complex {
  real re, im;

  INLINE Complex operator+(const Complex& b) const { return {re + b.re, im + b.im}; }
  INLINE Complex operator-(const Complex& b) const { return {re - b.re, im - b.im}; }
  INLINE Complex operator*(const Complex& b) const { return {re * b.re - im * b.im, re * b.im + im * b.re}; }
  INLINE Complex operator*(scalar b) const { return {re * b, im * b}; }
  template <int sign> INLINE Complex times_i() const { return sign > 0 ? Complex{-im, re} : Complex{im, -re}; }
};

// The transform of two to five numbers, with exp(sign 2 pi i j k / radix).
template <int sign, int radix> INLINE void butterfly(Complex (&x)[radix]) {
  if constexpr (radix == 2) {
    const Complex sum = x[0] + x[1];
    x[1] = x[0] - x[1], x[0] = sum;
  } else if constexpr (radix == 3) {
    const Complex sum = x[1] + x[2], even = x[0] - sum * 0.5;
    const Complex odd = ((x[1] - x[2]) * __builtin_sqrt(0.75)).template times_i<sign>();
    x[0] = x[0] + sum, x[1] = even + odd, x[2] = even - odd;
  } else if constexpr (radix == 4) {
    const Complex a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = (x[1] - x[3]).template times_i<sign>();
    x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
  } else {
    constexpr double COS1 = 0.30901699437494742, COS2 = -0.80901699437494742;  // of 72 and 144 degrees
    constexpr double SIN1 = 0.95105651629515357, SIN2 = 0.58778525229247313;
    const Complex a = x[1] + x[4], b = x[2] + x[3], c = x[1] - x[4], d = x[2] - x[3];
    const Complex even1 = x[0] + a * COS1 + b * COS2, odd1 = (c * SIN1 + d * SIN2).template times_i<sign>();
    const Complex even2 = x[0] + a * COS2 + b * COS1, odd2 = (c * SIN2 - d * SIN1).template times_i<sign>();
    x[0] = x[0] + (a + b), x[1] = even1 + odd1, x[4] = even1 - odd1, x[2] = even2 + odd2, x[3] = even2 - odd2;
  }
}

class Fourier {
 public:
  // Whether a length has no factors but 2, 3 and 5.
  static bool takes(long length) {
    while (length > 1 && length % radix_of(length) == 0) length /= radix_of(length);
    return length == 1;
  }

  Fourier(long length, bool& failed) : length(length), roots(length, failed), places(length, failed) {
    if (failed) return;
    for (long k = 0; k < length; ++k) {
      const double angle = 6.283185307179586477 * (2 * k > length ? k - length : k) / length;
      roots[k] = {scalar(__builtin_cos(angle)), scalar(__builtin_sin(angle))};
      places[k] = 0;
      for (long rest = k, n = length; n > 1;) {
        const int radix = radix_of(n);
        n /= radix, places[k] += rest % radix * n, rest /= radix;
      }
    }
  }

  // Where the forward transform leaves a frequency.
  INLINE long place(long frequency) const { return places[frequency]; }
  INLINE void forward(Complex* x, long stride = 1) const { transform<-1>(x, stride, length, 1, 1); }
  // It leaves the values `length` times too large.
  INLINE void backward(Complex* x, long stride = 1) const { transform<1>(x, stride, length, 1, 1); }

 private:
  struct Root { scalar cos, sin; };
  const long length;
  Memory<Root> roots;
  Memory<int32_t> places;

  static INLINE int radix_of(long n) { return n % 5 == 0 ? 5 : n % 3 == 0 ? 3 : n % 8 == 0 || n == 4 ? 4 : 2; }

  // `count` transforms of n numbers, one after another in memory. Roots of order n lie `apart` in the table.
  template <int sign> void transform(Complex* x, long stride, long n, long apart, long count) const {
    if (n == 1) return;
    constexpr long IN_CACHE = 256;  // longer transforms are finished one by one
    if (count > 1 && n * count > IN_CACHE) {
      for (long i = 0; i < count; ++i) transform<sign>(x + i * n * stride, stride, n, apart, 1);
      return;
    }
    const int radix = radix_of(n);
    if (sign > 0) transform<sign>(x, stride, n / radix, apart * radix, count * radix);
    unrolled<4>([&](auto i) {
      if (radix == i + 2) pass<sign, i + 2>(x, stride, n / (i + 2), apart, count);
    });
    if (sign < 0) transform<sign>(x, stride, n / radix, apart * radix, count * radix);
  }

  template <int sign, int radix>
  __attribute__((noinline)) void pass(Complex* x, long stride, long part, long apart, long count) const {
    const long jump = part * stride;
    const Root* const table = roots.data;
    for (; count > 0; --count, x += radix * jump)
      for (long j = 0; j < part; ++j) {
        Complex v[radix];
        const auto twiddle = [&](auto k) __attribute__((always_inline)) {
          const Root root = table[j * (k + 1) * apart];
          v[k + 1] = v[k + 1] * Complex{splat<real>(root.cos), splat<real>(sign * root.sin)};
        };
        for (int k = 0; k < radix; ++k) v[k].re = x[j * stride + k * jump].re, v[k].im = x[j * stride + k * jump].im;
        if (sign > 0 && j) unrolled<radix - 1>(twiddle);
        butterfly<sign>(v);
        if (sign < 0 && j) unrolled<radix - 1>(twiddle);
        for (int k = 0; k < radix; ++k) x[j * stride + k * jump].re = v[k].re, x[j * stride + k * jump].im = v[k].im;
      }
  }
};

// Every other run of `size` lanes from `first` on, of two vectors in turn.
template <int size, int first> struct Interleaved {
  static constexpr int from(int i) { return first + (i & size ? LANES + i - size : i); }
};

// Swaps the rows and the lanes of LANES vectors.
template <int size = 1> INLINE void transpose(real (&rows)[LANES]) {
  if constexpr (size < LANES) {
#pragma GCC unroll 16
    for (int row = 0; row < LANES; ++row)
      if (!(row & size)) {
        const real a = rows[row], b = rows[row + size];
        rows[row] = shuffled<Interleaved<size, 0>>(a, b), rows[row + size] = shuffled<Interleaved<size, size>>(a, b);
      }
    transpose<2 * size>(rows);
  }
}
