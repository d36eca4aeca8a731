// Barkley's medium with the 9-point Laplacian on a masked region, by Euler's method, in plain C with OpenMP.
// Cells outside the mask neither send nor receive, and follow their own kinetics. The mask may have any form.
#include <stdlib.h>
#include <string.h>

#define A 0.8
#define B 0.05
#define EPSILON 0.02

static inline double around(const double *restrict p, long pitch) {
  return (4 * (p[-1] + p[1] + (p[-pitch] + p[pitch])) + (p[-pitch - 1] + p[-pitch + 1] + (p[pitch - 1] + p[pitch + 1]))) * (1. / 6);
}

// What cells send has a border of zeros, so the loop has no special cases. `weight` is 0 outside the mask.
void lattice(long n, long steps, double *restrict u, double *restrict v, const double *inside, double g, double dt) {
  const long pitch = n + 8, size = (n + 2) * pitch + 168;
  double *scratch = aligned_alloc(64, 3 * size * sizeof(double));
  memset(scratch, 0, 3 * size * sizeof(double));
  double *even = scratch + pitch + 8, *odd = even + size, *restrict weight = odd + size;
  for (long i = 0; i < n; ++i)
    for (long j = 0; j < n; ++j) odd[i * pitch + j] = inside[i * n + j], even[i * pitch + j] = inside[i * n + j] * u[i * n + j];
  for (long i = 0; i < n; ++i)
    for (long j = 0; j < n; ++j) weight[i * pitch + j] = inside[i * n + j] * around(odd + i * pitch + j, pitch);
#pragma omp parallel firstprivate(g, dt)
  for (long step = 0; step < steps; ++step) {
#pragma omp for schedule(static)
    for (long i = 0; i < n; ++i) {
      const double *restrict sent = (step % 2 ? odd : even) + i * pitch, *restrict w = weight + i * pitch;
      double *restrict next = (step % 2 ? even : odd) + i * pitch, *restrict us = u + i * n, *restrict vs = v + i * n;
#pragma omp simd
      for (long j = 0; j < n; ++j) {
        const double x = us[j], y = vs[j], current = g * (around(sent + j, pitch) - w[j] * x);
        const double after = x + dt * (x * (1 - x) * (x - (y + B) * (1 / A)) * (1 / EPSILON) + (w[j] > 0 ? current : 0));
        us[j] = after, vs[j] = y + dt * (x - y), next[j] = w[j] > 0 ? after : 0;
      }
    }
  }
  free(scratch);
}
