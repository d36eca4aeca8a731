// Sums whose weights are a full matrix, laid out in panels as `panels` in dense.py describes.
//
// Vector lanes are targets, and each adds its sources in their order, so no result depends on the threads.
// A large matrix makes this a matter of memory: all sums of a phase that use it share one pass over it.
#pragma once
#include "call.h"

constexpr long PANEL = 32, PANEL_VECTORS = PANEL / LANES;

// Where the weight from the first source to a target lies. That from the next lies PANEL further on.
INLINE long place_in_panels(long target, long cells) { return target / PANEL * PANEL * cells + target % PANEL; }

// The sums of a phase that use one matrix.
struct Sharers {
  int count = 0, sums[SUMS + 1] = {};

  constexpr Sharers(int phase, int table) {
    for (int i = 0; i < SUMS; ++i)
      if (EXCHANGES[phase][i].kind == DENSE && EXCHANGES[phase][i].table == table) sums[count++] = i;
  }
};

// The dense sums of all cells, which a team works out before it runs a phase.
class Products {
 public:
  // What cells emit lies in rows of `width` values, `pitch` apart.
  Products(long cells, long width, long pitch, bool& failed)
      : cells(cells), width(width), pitch(pitch), panels(divide_up(cells, PANEL)), room((panels + 1) * PANEL),
        results(uses(DENSE) ? SUMS * room : 0, failed) {
    if (uses(DENSE) && !failed) __builtin_memset(results.data, 0, SUMS * room * sizeof(scalar));
  }

  INLINE const scalar* of(int sum) const { return results.data + sum * room; }

  // One thread's share. Passes go to and fro, so that each starts with what the last left in the cache.
  template <int phase>
  void multiply(const Table* tables, const scalar* const* emitted, long level, int rank, int threads) const {
    const long begin = panels * rank / threads, end = panels * (rank + 1) / threads;
    unrolled<TABLES>([&](auto table) {
      if constexpr (Sharers(phase, table).count > 0)
        for (long k = begin; k < end; ++k)
          multiply_panel<phase, table, 0>(tables[table].weights, emitted, level & 1 ? begin + end - 1 - k : k);
    });
  }

 private:
  // As many sums as the registers hold. Any others find the panel in the cache.
  static constexpr int AT_ONCE = sizeof(real) == 64 ? 24 / PANEL_VECTORS : (12 + PANEL_VECTORS - 1) / PANEL_VECTORS;
  const long cells, width, pitch, panels, room;
  Memory<scalar> results;

  template <int phase, int table, int done>
  __attribute__((noinline)) void multiply_panel(const scalar* matrix, const scalar* const* emitted, long panel) const {
    static constexpr Sharers sharers(phase, table);
    constexpr int count = sharers.count - done < AT_ONCE ? sharers.count - done : AT_ONCE;
    const scalar* weights = matrix + place_in_panels(panel * PANEL, cells);
    real sums[count][PANEL_VECTORS] = {};
    for (long first = 0, start = 0; first < cells; first += width, start += pitch)
      for (long at = start, end = start + smaller(width, cells - first); at < end; ++at, weights += PANEL)
        for (int k = 0; k < count; ++k) {
          const real value = splat<real>(emitted[sharers.sums[done + k]][at]);
          for (int v = 0; v < PANEL_VECTORS; ++v) sums[k][v] += load<real>(weights + v * LANES) * value;
        }
    for (int k = 0; k < count; ++k)
      for (int v = 0; v < PANEL_VECTORS; ++v)
        *reinterpret_cast<real*>(results.data + sharers.sums[done + k] * room + panel * PANEL + v * LANES) = sums[k][v];
    if constexpr (done + count < sharers.count) multiply_panel<phase, table, done + count>(matrix, emitted, panel);
  }
};
