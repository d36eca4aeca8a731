// The complex Ginzburg-Landau equation on a periodic lattice, by Euler's method, in plain C with OpenMP:
//   dz/dt = z - (1 + i shear) |z|^2 z + g (1 + i dispersion) (sum of the four neighbours - 4 z)
typedef struct { double shear, g, dispersion, dt; } Constants;

static inline __attribute__((always_inline)) void cell(long k, long left, long right, long up, long down,
                                                       const double *restrict xs, const double *restrict ys,
                                                       double *restrict next_x, double *restrict next_y, Constants c) {
  const double x = xs[k], y = ys[k], square = x * x + y * y, growth = 1 - square, turning = -c.shear * square;
  const double lx = xs[left] + xs[right] + (xs[k + up] + xs[k + down]) - 4 * x;
  const double ly = ys[left] + ys[right] + (ys[k + up] + ys[k + down]) - 4 * y;
  next_x[k] = x + c.dt * (growth * x - turning * y + c.g * (lx - c.dispersion * ly));
  next_y[k] = y + c.dt * (growth * y + turning * x + c.g * (ly + c.dispersion * lx));
}

// After an even number of steps, the state is in x and y again.
void lattice(long n, long steps, double *x, double *y, double *other_x, double *other_y, double shear, double g,
             double dispersion, double dt) {
#pragma omp parallel
  for (long step = 0; step < steps; ++step) {
    const Constants c = {shear, g, dispersion, dt};
    const double *xs = step % 2 ? other_x : x, *ys = step % 2 ? other_y : y;
    double *next_x = step % 2 ? x : other_x, *next_y = step % 2 ? y : other_y;
#pragma omp for schedule(static)
    for (long i = 0; i < n; ++i) {
      const long first = i * n, last = first + n - 1, up = i ? -n : (n - 1) * n, down = i + 1 < n ? n : (1 - n) * n;
      // Whole aligned vectors first. The two ends read the wrong row's cell, and are then done again.
#pragma omp simd
      for (long k = first + (i == 0); k <= last - (i == n - 1); ++k) cell(k, k - 1, k + 1, up, down, xs, ys, next_x, next_y, c);
      cell(first, last, first + 1, up, down, xs, ys, next_x, next_y, c);
      cell(last, last - 1, first, up, down, xs, ys, next_x, next_y, c);
    }
  }
}
