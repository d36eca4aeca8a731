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

// Lane i of the result is lane i - by of the value, or zero.
template <int by> struct Moved {
  static constexpr int from(int i) { return i - by >= 0 && i - by < LANES ? i - by : LANES + (i - by + LANES) % LANES; }
};
template <int by> INLINE real moved(real value) { return shuffled<Moved<by>>(value, real{}); }

// Running sums over the lanes, each with its own: upwards if `way` is 1, and downwards if it is -1.
template <int way, int by = 1> INLINE real running_sums(real value) {
  if constexpr (by >= LANES) return value;
  else return running_sums<way, 2 * by>(value + moved<way * by>(value));
}

// Lane sums that add up to the sum of `count` numbers. It reads up to a vector past them.
INLINE real add_span(const scalar* values, long count) {
  real even{}, odd{}, lanes;
  for (int i = 0; i < LANES; ++i) lanes[i] = i;
  long at = 0;
  for (; at + 2 * LANES <= count; at += 2 * LANES) even += load<real>(values + at), odd += load<real>(values + at + LANES);
  if (at + LANES <= count) even += load<real>(values + at), at += LANES;
  if (at < count) odd += lanes < scalar(count - at) ? load<real>(values + at) : real{};
  return even + odd;
}

INLINE scalar add_across(real value) { return running_sums<1>(value)[LANES - 1]; }

// The sums of the rows of a line, and of their pairs, fours and so on, as a binary heap of 2 * rows numbers.
struct RowTree {
  double* nodes;
  long rows;

  void build(const double* row_sums) const {
    __builtin_memcpy(nodes + rows, row_sums, rows * sizeof(double));
    for (long i = rows - 1; i > 0; --i) nodes[i] = nodes[2 * i] + nodes[2 * i + 1];
  }
  INLINE double add(long begin, long end) const {
    double sum = 0;
    for (begin += rows, end += rows; begin < end; begin = (begin + 1) >> 1, end >>= 1)
      sum += (begin & 1 ? nodes[begin] : 0) + (end & 1 ? nodes[end - 1] : 0);
    return sum;
  }
};

constexpr long LONGEST_TILE = 256;

// Positions beyond the ends of the line wrap around, or hold zeros.
template <long radius, bool periodic, bool left, bool right> struct Window {
  const scalar* all;
  long cells, width;  // of the line, and of a row
  RowTree tree;       // read only if FAR

  static constexpr long REACH = radius + 1;
  static constexpr bool FAR = REACH >= 2 * LONGEST_TILE;
  static constexpr long TILE = FAR ? LONGEST_TILE : 1L << (63 - __builtin_clzl(REACH));
  static_assert(TILE >= LANES, "a narrow window is a stencil");

  // The sums of `count` cells from `first` on. It writes up to a tile more.
  __attribute__((noinline)) void add(long first, long count, scalar* sums) const {
    for (long done = 0; done < count; done += LONGEST_TILE) {
      const long begin = first + done, end = begin + LONGEST_TILE;
      if constexpr (FAR) {
        scalar spare[3][TILE];
        const double core = (left ? add_range(end - REACH, begin) : 0) + (right ? add_range(end, begin + REACH) : 0);
        add_tile(span(begin - REACH, TILE, spare[0]), span(begin, TILE, spare[1]), span(begin + REACH, TILE, spare[2]),
                 core, sums + done);
      } else {
        scalar spare[LONGEST_TILE + 2 * REACH + LANES];
        const scalar* own = span(begin - REACH, LONGEST_TILE + 2 * REACH, spare) + REACH;
        for (long at = done; at < smaller(count, done + LONGEST_TILE); at += TILE, own += TILE) {
          const real core = add_span(own + TILE - REACH, left * (REACH - TILE)) + add_span(own + TILE, right * (REACH - TILE));
          add_tile(own - REACH, own, own + REACH, add_across(core), sums + at);
        }
      }
    }
  }

 private:
  template <bool with_a, bool with_b> static INLINE real either(const scalar* a, const scalar* b) {
    return with_a && with_b ? load<real>(a) + load<real>(b) : load<real>(with_a ? a : b);
  }

  static INLINE void add_tile(const scalar* before, const scalar* own, const scalar* after, scalar core, scalar* sums) {
    real later{}, earlier{};
    for (long at = TILE - LANES; at >= 0; at -= LANES) {
      const real running = running_sums<-1>(either<right, left>(own + at, before + at));
      store(sums + at, later + moved<-1>(running));
      later += running[0];
    }
    for (long at = 0; at < TILE; at += LANES) {
      const real running = running_sums<1>(either<left, right>(own + at, after + at));
      store(sums + at, (load<real>(sums + at) + (earlier + moved<1>(running))) + core);
      earlier += running[LANES - 1];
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

  INLINE double add_range(long begin, long end) const {
    if (!periodic) return add_inside(larger(begin, 0), smaller(end, cells));
    double sum = 0;
    long count = end - begin;
    if (count >= cells) sum = count / cells * add_inside(0, cells), count %= cells;
    begin = wrapped(begin, cells);
    sum += add_inside(begin, smaller(begin + count, cells));
    return begin + count > cells ? sum + add_inside(0, begin + count - cells) : sum;
  }

  double add_inside(long begin, long end) const {
    if (begin >= end) return 0;
    const long low = uint32_t(begin + width - 1) / uint32_t(width), high = uint32_t(end) / uint32_t(width);
    if (low >= high) return add_across(add_span(all + begin, end - begin));
    const real fringes = add_span(all + begin, low * width - begin) + add_span(all + high * width, end - high * width);
    return add_across(fringes) + tree.add(low, high);
  }
};
