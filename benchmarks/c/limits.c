// What all cores together can do at best: divide, and move a Rulkov step's arrays through memory.
enum { WIDTH = 32 };

void divide(long count, double *result) {
  double sum = 0;
#pragma omp parallel reduction(+ : sum)
  {
    double x[WIDTH];
    for (int j = 0; j < WIDTH; ++j) x[j] = 1.1 + 0.01 * j;
#pragma omp for schedule(static)
    for (long i = 0; i < count / WIDTH; ++i) {
#pragma omp simd
      for (int j = 0; j < WIDTH; ++j) x[j] = 1.7 / x[j];
      __asm__ volatile("" : : "r"(x) : "memory");  // or the compiler rearranges the two loops
    }
    for (int j = 0; j < WIDTH; ++j) sum += x[j];
  }
  *result = sum;
}

void stream(long count, const double *restrict x, double *restrict next, double *restrict y) {
#pragma omp parallel for simd schedule(static)
  for (long i = 0; i < count; ++i) next[i] += x[i], y[i] += x[i];
}
