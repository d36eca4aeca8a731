// The sums of rows.h that reach far across a grid: windows on a line, and wide kernels.
#pragma once
#include "convolution.h"
#include "layout.h"
#include "windows.h"

// Whoever writes a row adds it up, and each thread builds its own tree of those sums for a level.
class WindowSums {
 public:
  WindowSums(const Layout& layout, int threads, bool& failed)
      : layout(layout), row_sums(uses(WINDOW) ? 2 * SUMS * layout.rows : 0, failed),
        trees(uses(WINDOW) ? threads * SUMS * 2 * layout.rows : 0, failed) {}

  template <int phase, int i> INLINE void add_row(const scalar* all, long level, long row) const {
    if constexpr (Of<phase, i>::FAR)
      sums_of_rows(level, i)[row] = add_across(add_span(all + row * layout.pitch, layout.count(row)));
  }
  template <int phase, int i> INLINE void open_level(long level, int rank) const {
    if constexpr (Of<phase, i>::FAR) tree(rank, i).build(sums_of_rows(level, i));
  }
  template <int phase, int i> INLINE void sum_row(const scalar* all, long row, int rank, scalar* sums) const {
    Of<phase, i>{all, layout.cells, layout.width, tree(rank, i)}.add(row * layout.width, layout.count(row), sums);
  }

 private:
  template <int phase, int i>
  using Of = Window<EXCHANGES[phase][i].reach.cells[2], EXCHANGES[phase][i].reach.periodic[2],
                    EXCHANGES[phase][i].reach.before, EXCHANGES[phase][i].reach.after>;
  const Layout& layout;
  Memory<double> row_sums, trees;

  INLINE double* sums_of_rows(long level, int i) const { return row_sums.data + ((level & 1) * SUMS + i) * layout.rows; }
  INLINE RowTree tree(int rank, int i) const { return {trees.data + (rank * SUMS + i) * 2 * layout.rows, layout.rows}; }
};

// Each kernel of weights has one convolution, which all phases share. The whole team calls its methods.
class KernelSums {
 public:
  KernelSums(const Call& call, const Layout& layout, int threads, bool& failed)
      : span(layout.span()), sums(uses(CORRELATION) ? SUMS * span : 0, failed) {
    if constexpr (uses(CORRELATION)) {
      for (auto& phase : EXCHANGES)
        for (auto& exchange : phase)
          if (exchange.kind == CORRELATION && !by_table[exchange.table])
            by_table[exchange.table] = new Convolution<!GRID>(exchange.reach, call.extent, layout.pitch, threads, failed);
      if (!failed) __builtin_memset(sums.data, 0, SUMS * span * sizeof(scalar));  // for lanes past the end
    }
  }
  ~KernelSums() {
    if constexpr (uses(CORRELATION))
      for (auto* convolution : by_table) delete convolution;
  }

  INLINE void set_weights(const Table* tables, Team& team, int rank) const {
    if constexpr (uses(CORRELATION))
      for (int i = 0; i < TABLES; ++i)
        if (by_table[i]) by_table[i]->set_weights(tables[i].weights, team, rank);
  }
  template <int phase, int i> INLINE void form(const scalar* all, Team& team, int rank) const {
    by_table[EXCHANGES[phase][i].table]->apply(all, of(i), team, rank);
  }
  INLINE scalar* of(int i) const { return sums.data + i * span; }

 private:
  const long span;
  Memory<scalar> sums;
  Convolution<!GRID>* by_table[TABLES + 1] = {};
};
