// The Rulkov lattice in plain C with OpenMP: in place, threads over rows, vectors along them.
// The new x overwrites x_prev, so a step writes two arrays and then they swap roles.
#include <stddef.h>

#define ALPHA 7.0
#define MU 0.0005
#define BETA_E 0.133

static inline real cell(real x, real before, real *y, real around, real sigma, real g) {
  const real current = g / 4 * (around - 4 * x);
  const real rising = (real)ALPHA / (1 - (x <= 0 ? x : 0)) + (*y + (real)BETA_E * current);
  *y += (real)MU * (sigma - 1 - x + current);
  return (before <= 0) & ((x <= 0) | (x < rising)) ? rising : -1;
}

// Adds the sums of the new x and of its square to `sums`, unless that is null.
static inline __attribute__((always_inline)) void row(int n, int i, const real *all, real *next_all, real *y_all,
                                                      real sigma, real g, double *sums) {
  const real *restrict x = all + (size_t)i * n, *restrict up = all + (size_t)(i ? i - 1 : n - 1) * n,
             *restrict down = all + (size_t)(i + 1 < n ? i + 1 : 0) * n;
  real *restrict next = next_all + (size_t)i * n, *restrict y = y_all + (size_t)i * n;
  const int last = n - 1;
  next[0] = cell(x[0], next[0], y, x[last] + x[1] + (up[0] + down[0]), sigma, g);
  next[last] = cell(x[last], next[last], y + last, x[last - 1] + x[0] + (up[last] + down[last]), sigma, g);
  double sum = next[0] + next[last], square = next[0] * next[0] + next[last] * next[last];
#pragma omp simd reduction(+ : sum, square)
  for (int j = 1; j < last; ++j) {
    const real value = next[j] = cell(x[j], next[j], y + j, x[j - 1] + x[j + 1] + (up[j] + down[j]), sigma, g);
    if (sums) sum += value, square += value * value;
  }
  if (sums) sums[0] += sum, sums[1] += square;
}

// After an even number of steps, x and x_prev are in their own arrays again.
void lattice(long n, long steps, real *x, real *x_prev, real *y, double sigma, double g) {
#pragma omp parallel
  for (long step = 0; step < steps; ++step) {
#pragma omp for schedule(static)
    for (int i = 0; i < n; ++i) row(n, i, step % 2 ? x_prev : x, step % 2 ? x : x_prev, y, sigma, g, NULL);
  }
}

// Many lattices, one to a thread at a time, each with its m and q.
void lattices(long count, long n, long steps, real *x, real *x_prev, real *y, const double *sigma, const double *g,
              double *m, double *q) {
#pragma omp parallel for schedule(dynamic)
  for (int k = 0; k < count; ++k) {
    const size_t first = (size_t)k * n * n;
    double mean = 0, mean_square = 0, field_square = 0;
    for (long step = 0; step < steps; ++step) {
      double sums[2] = {0, 0};
      real *now = (step % 2 ? x_prev : x) + first, *next = (step % 2 ? x : x_prev) + first;
      for (int i = 0; i < n; ++i) row(n, i, now, next, y + first, sigma[k], g[k], sums);
      const double field = sums[0] / (n * n);
      mean += field / steps, field_square += field * field / steps, mean_square += sums[1] / (n * n) / steps;
    }
    m[k] = mean_square - mean * mean, q[k] = field_square - mean * mean;
  }
}

// A ring in which each cell hears the mean of `radius` cells on either side. Each thread slides a running sum
// along its part, which is quick but lets rounding errors travel.
void ring(long n, long steps, real *x, real *x_prev, real *y, double sigma, double g, long radius) {
#pragma omp parallel
  for (long step = 0; step < steps; ++step) {
    const real *restrict now = step % 2 ? x_prev : x;
    real *restrict next = step % 2 ? x : x_prev;
    long left = -1, right = -1;
    double sum = 0;
#pragma omp for schedule(static)
    for (long first = 0; first < n; first += 512) {
      if (left < 0) {
        left = (first + n - radius) % n, right = (first + radius + 1) % n;
        const long end = left < right ? right : n, wrapped = left < right ? 0 : right;
#pragma omp simd reduction(+ : sum)
        for (long j = left; j < end; ++j) sum += now[j];
#pragma omp simd reduction(+ : sum)
        for (long j = 0; j < wrapped; ++j) sum += now[j];
      }
      const long count = n - first < 512 ? n - first : 512;
      real sums[512];
      for (long j = 0; j < count; ++j) {
        sums[j] = sum, sum += now[right] - now[left];
        left = left + 1 < n ? left + 1 : 0, right = right + 1 < n ? right + 1 : 0;
      }
      const real scale = 2.0 / radius;  // `cell` expects the sum of four
#pragma omp simd
      for (long j = first; j < first + count; ++j)
        next[j] = cell(now[j], next[j], y + j, (sums[j - first] - now[j]) * scale, sigma, g);
    }
  }
}
