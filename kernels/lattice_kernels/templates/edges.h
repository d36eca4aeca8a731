// Sums over edges of a function of both ends, as described in edges.py.
//
// The function is `term(source)`, where `source(i)` is what the cell at the far end offers in buffer i. It has
// the values of the near end in scope, and `source(~n)` is what the edge hears in the series n of lags.h.
// Lanes without an edge are left out by choice, as their term may be NaN.
#pragma once
#include "dense.h"

// For the loop of rows.h, where lanes are neighbouring targets.
struct RowEdges {
  const Table* tables;
  const scalar* offered[SUMS + 1];
  long cells, width, pitch;
  const long* extent;
  const scalar* const (*lagged)[2];  // the results of each series of lags.h

  // For the `count` targets from cell `first` on. `aligned` says that this is a multiple of LANES.
  template <Kind kind, int table, bool weighted, bool aligned, class F>
  INLINE real sum(long first, long count, F term) const {
    if constexpr (kind == SPARSE) return over_listed<weighted>(tables[table], first, count, term);
    else if constexpr (kind == DENSE) return over_matrix<aligned>(tables[table].weights, first, term);
    else if constexpr (kind == CORRELATION) return over_kernel<table>(first, term);
    else return over_others(first, term);
  }

 private:
  // Each lane walks its own list of inputs.
  template <bool weighted, class F> INLINE real over_listed(const Table& table, long first, long count, F term) const {
    i32 starts{}, degrees{};
    long most = 0;
    for (int lane = 0; lane < smaller(count, LANES); ++lane) {
      starts[lane] = table.offsets[first + lane], degrees[lane] = table.offsets[first + lane + 1] - starts[lane];
      most = larger(most, degrees[lane]);
    }
    real sum{};
    for (int k = 0; k < most; ++k) {
      const i32 listed = degrees > k, edges = (starts + k) & listed, sources = pick<i32>(table.sources, edges);
      const real value = term([&](int i) { return i < 0 ? pick<real>(lagged[~i][0], edges) : pick<real>(offered[i], sources); });
      sum += choose(to<mask>(listed), weighted ? pick<real>(table.weights, edges) * value : value, real{});
    }
    return sum;
  }

  template <bool aligned, class F> INLINE real over_matrix(const scalar* matrix, long first, F term) const {
    long columns[LANES];
    for (int lane = 0; lane < LANES; ++lane) columns[lane] = place_in_panels(smaller(first + lane, cells - 1), cells);
    return over_all([&](long source, auto offers) {
      real weights;
      if constexpr (aligned) weights = load<real>(matrix + columns[0] + source * PANEL);
      else for (int lane = 0; lane < LANES; ++lane) weights[lane] = matrix[columns[lane] + source * PANEL];
      return choose(weights != 0, weights * term(offers), real{});
    });
  }

  // A weight of 0 is no edge.
  template <int table, class F> INLINE real over_kernel(long first, F term) const {
    constexpr Reach reach = TABLE_REACHES[table];
    const long length = extent[2], x = first % length, y = first / length % extent[1], z = first / length / extent[1];
    const scalar* weights = tables[table].weights + reach.cells[2];
    real sum{};
    for (long a = z - reach.cells[0]; a <= z + reach.cells[0]; ++a)
      for (long b = y - reach.cells[1]; b <= y + reach.cells[1]; ++b, weights += 2 * reach.cells[2] + 1) {
        const long plane = wrapped(a, extent[0]), row = wrapped(b, extent[1]), start = (plane * extent[1] + row) * pitch;
        if ((plane != a && !reach.periodic[0]) || (row != b && !reach.periodic[1])) continue;
        for (long c = -reach.cells[2]; c <= reach.cells[2]; ++c) {
          if (weights[c] == 0) continue;
          const long from = reach.periodic[2] ? wrapped(x + c, length) : x + c;
          real sources[SUMS + 1];
          mask exists = ~mask{};
          if (from >= 0 && from + LANES <= length) {
            for (int i = 0; i < SUMS; ++i) sources[i] = offered[i] ? load<real>(offered[i] + start + from) : real{};
          } else {
            i32 places;
            for (int lane = 0; lane < LANES; ++lane) {
              places[lane] = wrapped(from + lane, length);
              if (!reach.periodic[2] && places[lane] != from + lane) exists[lane] = 0;
            }
            for (int i = 0; i < SUMS; ++i) sources[i] = offered[i] ? pick<real>(offered[i] + start, places) : real{};
          }
          sum += choose(exists, weights[c] * term([&](int i) { return sources[i]; }), real{});
        }
      }
    return sum;
  }

  template <class F> INLINE real over_others(long first, F term) const {
    mask targets;
    for (int lane = 0; lane < LANES; ++lane) targets[lane] = first + lane;
    return over_all([&](long source, auto offers) { return choose(targets != splat<mask>(source), term(offers), real{}); });
  }

  // Adds row by row, which keeps the rounding of a long sum small.
  template <class F> INLINE real over_all(F from) const {
    real sum{};
    for (long first = 0, start = 0; first < cells; first += width, start += pitch) {
      real part{};
      for (long at = 0, count = smaller(width, cells - first); at < count; ++at)
        part += from(first + at, [&](int i) { return splat<real>(offered[i][start + at]); });
      sum += part;
    }
    return sum;
  }

  template <class V> static INLINE V pick(const Lane<V>* values, i32 places) {
    V picked;
    for (int lane = 0; lane < LANES; ++lane) picked[lane] = values[places[lane]];
    return picked;
  }
};

// For the loop of lanes.h, where lanes are members of an ensemble. That loop takes no matrices.
template <Kind kind, int table, bool weighted, class Io, class F> INLINE real over_edges_of_cell(const Io& io, F term) {
  auto from = [&](long source) { return term([&](int i) { return io.in[i][source * io.depth]; }); };
  real sum{};
  if constexpr (kind == SPARSE) {
    const Table& inputs = io.tables[table];
    for (long e = inputs.offsets[io.cell]; e < inputs.offsets[io.cell + 1]; ++e)
      sum += weighted ? io.weights[table][e * io.depth] * from(inputs.sources[e]) : from(inputs.sources[e]);
  } else {
    for (long source = 0; source < io.cells; ++source)
      if (source != io.cell) sum += from(source);
  }
  return sum;
}
