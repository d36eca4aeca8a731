// Sums of values that are 0 in nearly all cells. Each other cell adds its value to the sums of its targets.
//
// A thread adds to its own cells alone, and takes the sources in their order, so no result depends on the threads.
// Two sums that use one table share a pass, and lie side by side so that an edge takes one addition.
#pragma once
#include "layout.h"

// The sum of a phase that shares a pass with this one, or else this one.
constexpr int partner(int phase, int i) {
  int waiting = -1;
  for (int k = 0; k < SUMS; ++k) {
    if (EXCHANGES[phase][k].kind != FANOUT || EXCHANGES[phase][k].table != EXCHANGES[phase][i].table) continue;
    if (waiting >= 0 && (k == i || waiting == i)) return k == i ? waiting : k;
    waiting = waiting < 0 ? k : -1;
  }
  return i;
}
constexpr bool leads_pass(int phase, int i) { return EXCHANGES[phase][i].kind == FANOUT && partner(phase, i) >= i; }

// The order that takes every other lane.
template <int first> struct Alternate {
  static constexpr int from(int i) { return first + 2 * i; }
};

class Fanouts {
 public:
  Fanouts(const Layout& layout, int threads, bool& failed)
      : layout(layout), threads(threads), room(layout.cells + LANES), pairs(USED * SUMS * room, failed),
        senders(USED * 2 * SUMS * layout.rows * (layout.width + 1), failed), passes(USED * threads * SUMS, failed) {}

  void clear() const {
    if (!USED) return;
    __builtin_memset(pairs.data, 0, SUMS * room * sizeof(Pair));
    for (int i = 0; i < threads * SUMS; ++i) passes[i].added = 0;
  }

  // The sums of the cells from `cell` on.
  template <int phase, int i> static INLINE real read(const scalar* const* sums, long cell) {
    constexpr int other = partner(phase, i);
    const scalar* both = sums[other < i ? other : i] + 2 * cell;
    return shuffled<Alternate<(other < i)>>(load<real>(both), load<real>(both + LANES));
  }
  INLINE const scalar* of(int i) const { return reinterpret_cast<const scalar*>(pairs.data + i * room); }

  // Notes which cells of a row send anything in the two sums of a pass.
  INLINE void list(int i, long level, long row, const scalar* one, const scalar* other) const {
    int32_t* found = senders_in(i, level, row);
    const long count = layout.count(row);
    int32_t number = 0;
    for (long start = 0; start < count; start += 4 * LANES) {
      if (start + 4 * LANES <= count) {
        mask bits{};
        for (long at = start; at < start + 4 * LANES; at += LANES) bits |= mask(load<real>(one + at)) | mask(load<real>(other + at));
        if (!any((bits & ~mask(-real{})) != 0)) continue;
      }
      for (long at = start; at < smaller(start + 4 * LANES, count); at += LANES)
        for (unsigned lanes = bits_of((load<real>(one + at) != 0) | (load<real>(other + at) != 0)); lanes; lanes &= lanes - 1)
          if (const long place = at + __builtin_ctz(lanes); place < count) found[++number] = place;
    }
    found[0] = number;
  }

  // Forms the sums of the cells from `begin` up to `end`.
  template <bool weighted>
  __attribute__((noinline)) void add(int i, long level, const Table table, const scalar* one, const scalar* other,
                                     int rank, long begin, long end) const {
    Pair* __restrict const sums = pairs.data + i * room;
    Pass& pass = passes[rank * SUMS + i];
    pass.clear(sums, begin, end);
    const double share = double(begin) / layout.cells;
    for (long row = 0; row < layout.rows; ++row) {
      const int32_t *found = senders_in(i, level, row), *offsets = table.offsets + row * layout.width;
      for (long k = 1; k <= found[0]; ++k) {
        const long at = found[k], place = row * layout.pitch + at, first = offsets[at], last = offsets[at + 1];
        const Pair value{one[place], other[place]};
        const int32_t* targets = table.sources;
        long e = first + long(share * (last - first));  // right if the targets are spread evenly
        while (e > first && targets[e - 1] >= begin) --e;
        while (e < last && targets[e] < begin) ++e;
        const long start = e;
        if (k < found[0]) {  // the lists of a large graph come from main memory
          const long next = found[k + 1], length = offsets[next + 1] - offsets[next];
          for (long ahead = 0; ahead < smaller(length, 128); ahead += 16) __builtin_prefetch(targets + offsets[next] + long(share * length) + ahead);
        }
        auto add_edge = [&](long e) { sums[targets[e]] += weighted ? table.weights[e] * value : value; };
        for (; e + 4 <= last && targets[e + 3] < end; e += 4) add_edge(e), add_edge(e + 1), add_edge(e + 2), add_edge(e + 3);
        for (; e < last && targets[e] < end; ++e) add_edge(e);
        pass.note(targets + start, e - start);
      }
    }
  }

 private:
  static constexpr bool USED = uses(FANOUT);
  typedef scalar Pair __attribute__((vector_size(2 * sizeof(scalar)), may_alias));

  // The cells that a thread's last pass has added to, if they are few enough to clear one by one.
  struct alignas(64) Pass {
    static constexpr long MOST = 1024;
    long added;
    int32_t cells[MOST];

    INLINE void note(const int32_t* targets, long count) {
      if (added + count <= MOST) __builtin_memcpy(cells + added, targets, count * sizeof *cells);
      added += count;
    }
    INLINE void clear(Pair* sums, long begin, long end) {
      if (added > MOST) __builtin_memset(sums + begin, 0, (end - begin) * sizeof(Pair));
      else for (long k = 0; k < added; ++k) sums[cells[k]] = Pair{};
      added = 0;
    }
  };

  const Layout& layout;
  const long threads, room;
  Memory<Pair> pairs;
  Memory<int32_t> senders;  // for each row their number, and then their places in it
  Memory<Pass> passes;

  INLINE int32_t* senders_in(int i, long level, long row) const {
    return senders.data + (((level & 1) * SUMS + i) * layout.rows + row) * (layout.width + 1);
  }
};
