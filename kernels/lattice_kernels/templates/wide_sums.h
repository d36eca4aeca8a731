// The sums of rows.h that reach far across a grid: windows on a line, and wide kernels.
#pragma once
#include "convolution.h"
#include "direct_sums.h"
#include "layout.h"
#include "windows.h"

// Whoever writes a row adds it up, and each thread adds up groups of those sums for itself.
class WindowSums {
 public:
  // The line is cut into so many laps, and each thread takes the same stripe of each. If the radius is near a
  // whole number of laps, the ends of a thread's windows lie in its own stripes, and so in its own cache.
  const long laps;

  WindowSums(const Layout& layout, int threads, bool& failed)
      : laps(best_laps(layout)), layout(layout), shift(larger(6, (64 - __builtin_clzl(layout.rows)) / 2)),
        room((layout.rows >> shift) + 2 * LANES), row_sums(uses(WINDOW) ? 2 * SUMS * layout.rows + LANES : 0, failed),
        group_sums(uses(WINDOW) ? threads * SUMS * room : 0, failed) {}

  template <int phase, int i> INLINE void add_row(const scalar* all, long level, long row) const {
    if constexpr (Of<phase, i>::FAR)
      sums_of_rows(level, i)[row] = add_across(add_span(all + row * layout.pitch, layout.count(row)));
  }
  template <int phase, int i> INLINE void open_level(long level, int rank) const {
    if constexpr (Of<phase, i>::FAR) sums_for(level, i, rank).add_groups(layout.rows);
  }
  template <int phase, int i> INLINE void sum_row(const scalar* all, long level, long row, int rank, scalar* sums) const {
    const Of<phase, i> window{all, layout.cells, layout.width, sums_for(level, i, rank)};
    window.add(row * layout.width, layout.count(row), sums);
  }

 private:
  template <int phase, int i>
  using Of = Window<EXCHANGES[phase][i].reach.cells[2], EXCHANGES[phase][i].reach.periodic[2],
                    EXCHANGES[phase][i].reach.before, EXCHANGES[phase][i].reach.after>;
  const Layout& layout;
  const int shift;  // groups have about the square root of the number of rows
  const long room;  // for one thread's sums of groups
  Memory<scalar> row_sums, group_sums;

  static long best_laps(const Layout& layout) {
    long radius = 0, best = 1, least = layout.cells;
    for (const Exchange& exchange : EXCHANGES[0])
      if (exchange.kind == WINDOW) radius = larger(radius, exchange.reach.cells[2]);
    for (long laps = 1; radius && 2 * laps * layout.width < least; ++laps) {
      const long off = radius * laps % layout.cells;
      const long foreign = smaller(off, layout.cells - off) + 2 * laps * layout.width;  // cells read from others
      if (foreign < least) best = laps, least = foreign;
    }
    return best;
  }

  INLINE scalar* sums_of_rows(long level, int i) const { return row_sums.data + ((level & 1) * SUMS + i) * layout.rows; }
  INLINE RowSums sums_for(long level, int i, int rank) const {
    return {sums_of_rows(level, i), group_sums.data + (rank * SUMS + i) * room, shift};
  }
};

constexpr bool may_transform() {
  for (auto& phase : EXCHANGES)
    for (auto& exchange : phase)
      if (exchange.kind == CORRELATION && !exchange.reach.direct) return true;
  return false;
}

// Each kernel of weights has one method, which all phases share. The whole team calls its functions.
class KernelSums {
 public:
  KernelSums(const Call& call, const Layout& layout, int threads, bool& failed)
      : span(layout.span()), sums(uses(CORRELATION) ? SUMS * span : 0, failed) {
    if constexpr (uses(CORRELATION)) {
      for (auto& phase : EXCHANGES)
        for (auto& exchange : phase)
          if (exchange.kind == CORRELATION && !direct[exchange.table]) {
            direct[exchange.table] = new DirectSum(exchange.reach, call.extent, layout.pitch, threads, failed);
            if constexpr (may_transform())
              if (!exchange.reach.direct)
                by_fourier[exchange.table] = new Convolution<!GRID>(exchange.reach, call.extent, layout.pitch, threads, failed);
          }
      if (!failed) __builtin_memset(sums.data, 0, SUMS * span * sizeof(scalar));  // for lanes past the end
    }
  }
  ~KernelSums() {
    if constexpr (uses(CORRELATION))
      for (int i = 0; i < TABLES; ++i) delete direct[i], delete by_fourier[i];
  }

  INLINE void set_weights(const Table* tables, Team& team, int rank) {
    if constexpr (uses(CORRELATION))
      for (int i = 0; i < TABLES; ++i) {
        if (!direct[i]) continue;
        if (rank == 0) transforms[i] = by_fourier[i] && !direct[i]->are_equal(tables[i].weights);
        team.wait();
        if (!transforms[i]) direct[i]->set_weights(tables[i].weights, team, rank);
        else if constexpr (may_transform()) by_fourier[i]->set_weights(tables[i].weights, team, rank);
      }
  }
  // Returns the size below which a sum is only rounding.
  template <int phase, int i> INLINE scalar form(const scalar* all, Team& team, int rank) const {
    constexpr int table = EXCHANGES[phase][i].table;
    if constexpr (!EXCHANGES[phase][i].reach.direct)
      if (transforms[table]) return by_fourier[table]->apply(all, of(i), team, rank);
    direct[table]->apply(all, of(i), team, rank);
    return 0;
  }
  INLINE scalar* of(int i) const { return sums.data + i * span; }

 private:
  const long span;
  Memory<scalar> sums;
  DirectSum* direct[TABLES + 1] = {};
  Convolution<!GRID>* by_fourier[TABLES + 1] = {};
  bool transforms[TABLES + 1] = {};
};
