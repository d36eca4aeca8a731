// A periodic lattice of Hindmarsh-Rose cells with gap junctions, by RK4, in plain C with OpenMP.
// Each stage is one vectorised pass that updates the running sum of slopes and the next stage's state.
#include <stdlib.h>

typedef struct { double *x, *y, *z; } State;
typedef struct { double I, g, dt; } Constants;

static inline __attribute__((always_inline)) void cell(int stage, long k, double around, const double *restrict vx,
                                                       double *restrict next_x, State now, State mid, State sum, Constants c) {
  const double x = vx[k], y = stage ? mid.y[k] : now.y[k], z = stage ? mid.z[k] : now.z[k], square = x * x;
  const double dx = y + square * (3 - x) - z + c.I + c.g * (around - 4 * x);
  const double dy = 1 - 5 * square - y, dz = 0.005 * (4 * (x + 1.6) - z);
  if (stage == 3) {
    now.x[k] += c.dt / 6 * (sum.x[k] + dx), now.y[k] += c.dt / 6 * (sum.y[k] + dy), now.z[k] += c.dt / 6 * (sum.z[k] + dz);
    return;
  }
  if (stage == 0) sum.x[k] = dx, sum.y[k] = dy, sum.z[k] = dz;
  else sum.x[k] += 2 * dx, sum.y[k] += 2 * dy, sum.z[k] += 2 * dz;
  const double h = stage == 2 ? c.dt : c.dt / 2;
  next_x[k] = now.x[k] + h * dx, mid.y[k] = now.y[k] + h * dy, mid.z[k] = now.z[k] + h * dz;
}

static inline __attribute__((always_inline)) void row(int stage, long n, long i, const double *x, double *next_x,
                                                      State now, State mid, State sum, Constants c) {
  const long first = i * n, last = first + n - 1, up = i ? -n : (n - 1) * n, down = i + 1 < n ? n : (1 - n) * n;
  cell(stage, first, x[last] + x[first + 1] + (x[first + up] + x[first + down]), x, next_x, now, mid, sum, c);
#pragma omp simd
  for (long k = first + 1; k < last; ++k)
    cell(stage, k, x[k - 1] + x[k + 1] + (x[k + up] + x[k + down]), x, next_x, now, mid, sum, c);
  cell(stage, last, x[last - 1] + x[first] + (x[last + up] + x[last + down]), x, next_x, now, mid, sum, c);
}

#define STAGE(stage, from, to)        \
  _Pragma("omp for schedule(static)") \
  for (long i = 0; i < n; ++i) row(stage, n, i, from, to, now, mid, sum, c);

void lattice(long n, long steps, double *x, double *y, double *z, double I, double g, double dt) {
  const long size = n * n + 40;  // the odd gap keeps the arrays out of each other's cache sets
  double *scratch = aligned_alloc(64, 7 * size * sizeof(double)), *other = scratch + 6 * size;
#pragma omp parallel
  {
    const State now = {x, y, z}, mid = {scratch, scratch + size, scratch + 2 * size};
    const State sum = {scratch + 3 * size, scratch + 4 * size, scratch + 5 * size};
    const Constants c = {I, g, dt};
    for (long step = 0; step < steps; ++step) {
      STAGE(0, x, mid.x)
      STAGE(1, mid.x, other)
      STAGE(2, other, mid.x)
      STAGE(3, mid.x, other)
    }
  }
  free(scratch);
}
