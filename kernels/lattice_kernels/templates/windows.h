// The sum over all cells within a radius on a line, without the cell itself, at a cost that no radius changes.
//
// Take a tile [begin, end) of at most radius + 1 cells. The window of its cell i has three parts:
//   the sum over j > i in the tile of x[j] + x[j - radius - 1]     (a suffix sum)
//   the sum over j < i in the tile of x[j] + x[j + radius + 1]     (a prefix sum)
//   the core, which all cells of the tile share: [end - radius - 1, begin) and [end, begin + radius + 1)
// A window on one side has half of these terms.
// Nothing is subtracted, so a large value costs no digits in the windows that do not hold it.
#pragma once
#include "team.h"

// The sums of the latest LANES numbers of a sequence that arrives a vector at a time.
class SlidingSum {
 public:
  template <int stage = 0> INLINE real next(real value) {
    if constexpr (1 << stage >= LANES) {
      return value;
    } else {
      const real earlier = shuffled<Slid<LANES - (1 << stage)>>(last[stage], value);
      last[stage] = value;
      return next<stage + 1>(value + earlier);
    }
  }

 private:
  real last[4] = {};  // the sums of 1, 2, 4 and 8 numbers in the vector before
};

INLINE real lane_numbers() {
  real lanes;
  for (int i = 0; i < LANES; ++i) lanes[i] = i;
  return lanes;
}

// Lane sums that add up to the sum of `count` numbers. It reads up to a vector past them.
INLINE real add_span(const scalar* values, long count) {
  real even{}, odd{};
  long at = 0;
  for (; at + 2 * LANES <= count; at += 2 * LANES) even += load<real>(values + at), odd += load<real>(values + at + LANES);
  if (at + LANES <= count) even += load<real>(values + at), at += LANES;
  if (at < count) odd += lane_numbers() < scalar(count - at) ? load<real>(values + at) : real{};
  return even + odd;
}

INLINE scalar add_across(real value) { return SlidingSum().next(value)[LANES - 1]; }

// The sums of the rows of a line, and of groups of them. A long run of rows is mostly whole groups.
struct RowSums {
  const scalar* rows;
  scalar* groups;
  int shift;  // a group has 2^shift rows

  void add_groups(long count) const {
    for (long i = 0; i < count >> shift; ++i) groups[i] = add_across(add_span(rows + (i << shift), 1 << shift));
  }
  INLINE real add(long begin, long end) const {
    if ((end - begin) >> shift < 3) return add_span(rows + begin, end - begin);
    const long low = (begin >> shift) + 1, high = end >> shift;
    return add_span(rows + begin, (low << shift) - begin) + add_span(rows + (high << shift), end - (high << shift)) +
           add_span(groups + low, high - low);
  }
};

constexpr long LONGEST_TILE = 256;

// Positions beyond the ends of the line wrap around, or hold zeros.
template <long radius, bool periodic, bool left, bool right> struct Window {
  const scalar* all;
  long cells, width;  // of the line, and of a row
  RowSums rows;       // read only if FAR

  static constexpr long REACH = radius + 1;
  static constexpr bool FAR = REACH >= 2 * LONGEST_TILE;
  static constexpr long TILE = FAR ? LONGEST_TILE : 1L << (63 - __builtin_clzl(REACH));
  static constexpr long AHEAD = 2 * TILE;
  static_assert(TILE >= LANES, "a narrow window is a stencil");

  // The sums of `count` cells from `first` on. It writes up to a tile more.
  __attribute__((noinline)) void add(long first, long count, scalar* sums) const {
    for (long done = 0; done < count; done += LONGEST_TILE) {
      const long begin = first + done, end = begin + LONGEST_TILE;
      if constexpr (FAR) {
        scalar spare[3][TILE + 1];
        real core{};
        if (left) core += add_range(end - REACH, begin);
        if (right) core += add_range(end, begin + REACH);
        add_tile(span(begin - REACH, TILE, spare[0]), span(begin - 1, TILE + 1, spare[1]) + 1,
                 span(begin + radius, TILE, spare[2]) + 1, core, sums + done);
      } else {
        scalar spare[LONGEST_TILE + 2 * REACH + LANES];
        const scalar* own = span(begin - REACH, LONGEST_TILE + 2 * REACH, spare) + REACH;
        for (long at = done; at < smaller(count, done + LONGEST_TILE); at += TILE, own += TILE) {
          const real core = add_span(own + TILE - REACH, left * (REACH - TILE)) + add_span(own + TILE, right * (REACH - TILE));
          add_tile(own - REACH, own, own + REACH, core, sums + at);
        }
      }
    }
  }

 private:
  template <bool with_a, bool with_b> static INLINE real either(const scalar* a, const scalar* b) {
    return with_a && with_b ? load<real>(a) + load<real>(b) : load<real>(with_a ? a : b);
  }

  // Each lane keeps its own prefix and suffix sums, of every LANES-th term. Any LANES neighbours among those hold
  // each term once, and the core too, so one sliding sum finishes all three parts.
  static INLINE void add_tile(const scalar* before, const scalar* own, const scalar* after, real core, scalar* sums) {
    real suffixes[TILE / LANES], suffix = core, prefix{};
    for (long at = TILE - LANES; at >= 0; at -= LANES)
      suffixes[at / LANES] = suffix, suffix += either<right, left>(own + at, before + at);
    SlidingSum sliding;
    sliding.next(suffix);
    for (long at = 0; at < TILE; at += LANES) {
      if constexpr (FAR) {  // the processor foresees these reads poorly, as they go back and forth
        if (left) __builtin_prefetch(before + at + AHEAD);
        if (right) __builtin_prefetch(after + at + AHEAD);
        __builtin_prefetch(own + at + AHEAD);
      }
      const real terms = either<left, right>(own + at - 1, after + at - 1);
      prefix += at > 0 ? terms : lane_numbers() > 0 ? terms : real{};
      store(sums + at, sliding.next(prefix + suffixes[at / LANES]));
    }
  }

  // Where `count` values from `begin` on lie side by side: in the line, or else copied to `spare`.
  INLINE const scalar* span(long begin, long count, scalar* spare) const {
    if (periodic) begin = wrapped(begin, cells);
    if (begin >= 0 && begin + count <= cells) return all + begin;
    if (periodic) {
      for (long at = 0, piece; at < count; at += piece, begin = 0)
        __builtin_memcpy(spare + at, all + begin, (piece = smaller(count - at, cells - begin)) * sizeof(scalar));
    } else {
      __builtin_memset(spare, 0, count * sizeof(scalar));
      const long low = larger(begin, 0), high = smaller(begin + count, cells);
      if (low < high) __builtin_memcpy(spare + low - begin, all + low, (high - low) * sizeof(scalar));
    }
    return spare;
  }

  // Like `add_span`, these two give lane sums.
  INLINE real add_range(long begin, long end) const {
    if (!periodic) return add_inside(larger(begin, 0), smaller(end, cells));
    real sum{};
    long count = end - begin;
    if (count >= cells) sum = scalar(count / cells) * add_inside(0, cells), count %= cells;
    begin = wrapped(begin, cells);
    sum += add_inside(begin, smaller(begin + count, cells));
    return begin + count > cells ? sum + add_inside(0, begin + count - cells) : sum;
  }

  real add_inside(long begin, long end) const {
    if (begin >= end) return real{};
    const long low = uint32_t(begin + width - 1) / uint32_t(width), high = uint32_t(end) / uint32_t(width);
    if (low >= high) return add_span(all + begin, end - begin);
    const real fringes = add_span(all + begin, low * width - begin) + add_span(all + high * width, end - high * width);
    return fringes + rows.add(low, high);
  }
};
