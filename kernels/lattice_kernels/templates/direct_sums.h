// The sum over a wide kernel of weights without a transform, so that only a cell's own inputs enter its sum.
//
// A column of the kernel is its weights at one offset along the last axis. One that holds all the weights of
// another is that one's sum and a few more terms. So a disc costs as much as its rim, and nothing is subtracted.
// If few cells send anything, as with spikes, each of them adds the kernel to its targets instead.
#pragma once
#include "team.h"

class DirectSum {
 public:
  DirectSum(const Reach& reach, const long* extent, long pitch, int threads, bool& failed)
      : z(reach, extent, 0), y(reach, extent, 1), x(reach, extent, 2), pitch(pitch), height(z.side * y.side),
        line((divide_up(x.padded(), CHUNK) + 2) * CHUNK + LANES), room(TILE + x.side + 2 * CHUNK),
        wide(z.padded() * y.padded() * line, failed), columns(threads * room, failed), flipped(height * x.side, failed),
        terms((height + 1) * x.side, failed), passes(2 * x.side, failed), heights(x.side, failed), senders(threads, failed) {}

  // Whether all weights but the zeros are equal.
  bool are_equal(const scalar* weights) const {
    scalar common = 0;
    for (long i = 0; i < height * x.side; ++i) {
      if (common == 0) common = weights[i];
      if (weights[i] != 0 && weights[i] != common) return false;
    }
    return true;
  }

  // All of the team call it, with the weights in C order.
  __attribute__((noinline)) void set_weights(const scalar* weights, Team& team, int rank) {
    if (rank == 0) {
      for (long i = 0, last = height * x.side - 1; i <= last; ++i) flipped[i] = weights[last - i];
      __builtin_memset(wide.data, 0, z.padded() * y.padded() * line * sizeof(scalar));
      __builtin_memset(columns.data, 0, team.size * room * sizeof(scalar));
      plan(weights);
    }
    team.wait();
  }

  // All of the team call it. The sums are laid out as the values are.
  __attribute__((noinline)) void apply(const scalar* values, scalar* sums, Team& team, int rank) {
    senders[rank] = pad(values, team.size, rank);
    team.wait();
    long sending = 0;
    for (int i = 0; i < team.size; ++i) sending += senders[i];
    const long across = divide_up(x.cells, TILE), tiles = z.cells * y.cells * across;
    const long begin = tiles * rank / team.size, end = tiles * (rank + 1) / team.size;
    if (PUSH_COST * sending * height * (x.side + LANES) < z.cells * y.cells * x.cells * term_count) {
      const auto first_cell = [&](long tile) { return tile / across * x.cells + tile % across * TILE; };
      push(first_cell(begin), first_cell(end), sums);
    } else {
      for (long i = begin; i < end; ++i) pull(i / across, i % across * TILE, columns.data + rank * room, sums);
    }
    team.wait();
  }

 private:
  static constexpr long CHUNK = 4 * LANES, TILE = 512, PUSH_COST = 4;

  struct Axis {
    long cells, reach, side;
    bool periodic;

    Axis(const Reach& all, const long* extent, int i)
        : cells(extent[i]), reach(all.cells[i]), side(2 * reach + 1), periodic(all.periodic[i]) {}
    long padded() const { return cells + 2 * reach; }
    // The cell whose value lies at a position of the padded axis, or -1 for a zero.
    long cell(long position) const {
      const long found = wrapped(position - reach, cells);
      return periodic || found == position - reach ? found : -1;
    }
  };
  struct Term { long offset; scalar weight; };
  enum Route { START_COLUMN, EXTEND_COLUMN, COLUMN_TO_SUMS, VALUES_TO_SUMS };
  struct Pass { Route route; long begin, end; };  // some of the terms

  const Axis z, y, x;
  const long pitch, height, line, room;  // a row of `wide` is `line` long, and each thread's column `room`
  Memory<scalar> wide, columns, flipped;
  Memory<Term> terms;
  Memory<Pass> passes;
  Memory<long> heights, senders;
  long term_count, pass_count;

  void add_term(Route route, long offset, scalar weight) {
    if (!pass_count || passes[pass_count - 1].route != route) passes[pass_count++] = {route, term_count, term_count};
    terms[term_count++] = {offset, weight};
    passes[pass_count - 1].end = term_count;
  }

  // Takes the columns in the order of their numbers of weights.
  void plan(const scalar* weights) {
    const auto weight = [&](long row, long column) { return weights[row * x.side + column]; };
    const auto holds = [&](long column, long other) {
      bool all = column >= 0 && other >= 0 && height > 1;
      for (long row = 0; all && row < height; ++row) all = weight(row, other) == 0 || weight(row, other) == weight(row, column);
      return all;
    };
    const auto after = [&](long column) {
      for (long count = column < 0 ? 1 : heights[column]; count <= height; ++count, column = -1)
        while (++column < x.side)
          if (heights[column] == count) return column;
      return -1L;
    };
    for (long column = 0; column < x.side; ++column) {
      heights[column] = 0;
      for (long row = 0; row < height; ++row) heights[column] += weight(row, column) != 0;
    }
    term_count = pass_count = 0;
    for (long before = -1, column = after(-1), next; column >= 0; before = column, column = next) {
      const bool extends = holds(column, before), shared = holds(next = after(column), column) || extends;
      const Route route = extends ? EXTEND_COLUMN : shared ? START_COLUMN : VALUES_TO_SUMS;
      for (long row = 0; row < height; ++row)
        if (weight(row, column) != 0 && !(extends && weight(row, before) != 0))
          add_term(route, (row / y.side * y.padded() + row % y.side) * line + (shared ? 0 : column), weight(row, column));
      if (shared) add_term(COLUMN_TO_SUMS, column, 1);
    }
  }

  // Copies a thread's share of the values to `wide`, and counts those that are not 0.
  long pad(const scalar* values, int threads, int rank) const {
    const long across = divide_up(x.padded(), TILE), tiles = z.padded() * y.padded() * across;
    long count = 0;
    for (long i = tiles * rank / threads; i < tiles * (rank + 1) / threads; ++i) {
      const long row = i / across, plane = z.cell(row / y.padded()), within = y.cell(row % y.padded());
      if (plane < 0 || within < 0) continue;
      const scalar* __restrict from = values + (plane * y.cells + within) * pitch;
      scalar* __restrict to = wide.data + row * line;
      for (long at = i % across * TILE, end = smaller(at + TILE, x.padded()), length; at < end; at += length) {
        const long cell = wrapped(at - x.reach, x.cells);
        length = smaller(end - at, x.cells - cell);
        if (x.cell(at) >= 0)
          for (long k = 0; k < length; ++k) count += (to[at + k] = from[cell + k]) != 0;
      }
    }
    return count;
  }

  // The sums of a tile of one row.
  void pull(long row, long first, scalar* column, scalar* sums) const {
    const scalar* values = wide.data + (row / y.cells * y.padded() + row % y.cells) * line + first;
    const long count = smaller(TILE, x.cells - first);
    alignas(sizeof(real)) scalar totals[TILE] = {};
    for (const Pass* pass = passes.data; pass < passes.data + pass_count; ++pass) {
      const bool to_column = pass->route == START_COLUMN || pass->route == EXTEND_COLUMN;
      const scalar* from = pass->route == COLUMN_TO_SUMS ? column : values;
      scalar* into = to_column ? column : totals;
      for (long at = 0; at < count + 2 * x.reach * to_column; at += CHUNK) {
        real parts[CHUNK / LANES] = {};
        if (pass->route != START_COLUMN) unrolled<CHUNK / LANES>([&](auto k) { parts[k] = load<real>(into + at + k * LANES); });
        for (const Term* term = terms.data + pass->begin; term < terms.data + pass->end; ++term)
          unrolled<CHUNK / LANES>([&](auto k) { parts[k] += term->weight * load<real>(from + term->offset + at + k * LANES); });
        unrolled<CHUNK / LANES>([&](auto k) { store(into + at + k * LANES, parts[k]); });
      }
    }
    __builtin_memcpy(sums + row * pitch + first, totals, count * sizeof(scalar));
  }

  // The sums of the cells from `begin` up to `end`. The senders are taken in order, whatever the threads.
  void push(long begin, long end, scalar* sums) const {
    for (long row = begin / x.cells; row * x.cells < end; ++row) {
      const long low = larger(begin - row * x.cells, 0), high = smaller(end - row * x.cells, x.cells);
      __builtin_memset(sums + row * pitch + low, 0, (high - low) * sizeof(scalar));
    }
    for (long row = 0; row < z.padded() * y.padded(); ++row)
      for (long at = 0; at < x.padded(); at += LANES)
        if (const real sent = load<real>(wide.data + row * line + at); any(sent != 0))
          for (int lane = 0; lane < LANES; ++lane)
            if (sent[lane] != 0) push_one(sent[lane], row / y.padded(), row % y.padded(), at + lane, begin, end, sums);
  }

  // The value at a position of `wide` reaches the cells up to two reaches before that position.
  void push_one(scalar value, long a, long b, long c, long begin, long end, scalar* sums) const {
    for (long plane = larger(a - 2 * z.reach, 0); plane <= smaller(a, z.cells - 1); ++plane)
      for (long within = larger(b - 2 * y.reach, 0); within <= smaller(b, y.cells - 1); ++within) {
        const long row = plane * y.cells + within, first = c - 2 * x.reach;
        const long low = larger(larger(first, 0), begin - row * x.cells);
        const long high = smaller(smaller(c + 1, x.cells), end - row * x.cells);
        const scalar* __restrict weights = flipped.data + ((plane - a + 2 * z.reach) * y.side + within - b + 2 * y.reach) * x.side;
        scalar* __restrict targets = sums + row * pitch;
        for (long k = low; k < high; ++k) targets[k] += value * weights[k - first];
      }
  }
};
