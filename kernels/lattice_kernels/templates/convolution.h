// The sum over a wide kernel of weights, by Fourier transforms on a box (z, y, x) that holds the padded cells.
//
//   1. Strips of columns are transformed along y, with lanes along x. The values are real, so two vectors of
//      columns make one complex sequence, and half of the frequencies are kept.
//   2. With lanes along those frequencies, each group is transformed along x and z, multiplied by the
//      kernel's spectrum, and transformed back.
//   3. The strips are transformed back along y.
// Threads share out strips and groups, each of which is computed the same way by any of them.
//
// A line is wound onto a box whose sides have no common factor. That turns its cyclic convolution into a
// two-dimensional one (Agarwal and Cooley 1977).
#pragma once
#include "fourier.h"

// The errors of a transform stay below this share of the largest sum, plus as much of the largest value times the
// norm of the weights. It is the bound of lattice/core/correlation.py.
constexpr scalar FOURIER_ROUNDING = 16 * (sizeof(scalar) == 8 ? __DBL_EPSILON__ : __FLT_EPSILON__);

INLINE real widened(real sizes, const Complex& values) {
  const real re = absolute(values.re), im = absolute(values.im), larger = re > im ? re : im;
  return larger > sizes ? larger : sizes;
}

// One axis of the cells, within a cyclic axis so long that no weight reaches a cell that it should not.
struct PaddedAxis {
  long cells, reach, length;
  bool periodic;

  PaddedAxis(long cells, long radius, bool periodic)
      : cells(cells), reach(smaller(radius, periodic ? cells / 2 : cells - 1)), periodic(periodic) {
    length = periodic && Fourier::takes(cells) ? cells : least_padded();
    while (!Fourier::takes(length)) ++length;
  }
  long least_padded() const { return cells + (periodic ? 2 : 1) * reach; }

  // The axis holds the cells, the first of them again, zeros, and the last cells. Which of these is it?
  INLINE int part(long position) const {
    return position < cells ? 0 : !periodic || position >= length ? 2 : position < cells + reach ? 1 : position < length - reach ? 2 : 3;
  }

  // The cell whose value lies at a position, or -1 for a zero.
  INLINE long cell(long position) const {
    const int which = part(position);
    return which == 0 ? position : which == 1 ? position - cells : which == 2 ? -1 : position - length + cells;
  }

  // The position of the weight of an offset, or -1 if it reaches no cell.
  long position_of_weight(long offset) const {
    if (periodic) offset = wrapped(offset + reach, cells) - reach;
    if (offset < -reach || offset > reach) return -1;
    return offset > 0 ? length - offset : -offset;
  }
};

// Three axes of values, in rows that lie `pitch` apart. A line has only the last.
struct Padding {
  PaddedAxis z, y, x;
  long pitch;
};

template <bool LINE> class Convolution {
 public:
  Convolution(const Reach& reach, const long* extent, long pitch, int threads, bool& failed)
      : reach(reach), padding{axis(extent, 0), axis(extent, 1), axis(extent, 2), pitch}, box(fit_box()),
        strips(divide_up(box.x, STRIP)), groups(divide_up(box.y / 2 + 1, LANES)), row(strips * STRIP + 1),
        along_z(box.z, failed), along_y(box.y, failed), along_x(box.x, failed), waves(groups * box.z * row, failed),
        spectrum(groups * box.z * row, failed), columns(threads * box.y, failed),
        kernel(box.z * box.y * box.x, failed), sizes(threads, failed) {}

  // All of the team call it, with the weights in C order.
  __attribute__((noinline)) void set_weights(const scalar* weights, Team& team, int rank) {
    if (rank == 0) place_weights(weights);
    team.wait();
    const auto whole = [](const PaddedAxis& axis) { return PaddedAxis(axis.length, 0, true); };
    const Padding none{whole(padding.z), whole(padding.y), whole(padding.x), padding.x.length};
    forward_strips(kernel.data, none, spectrum.data, team, rank);
    for (long group = groups * rank / team.size; group < groups * (rank + 1) / team.size; ++group)
      forward_group(spectrum.data + group * box.z * row);
    team.wait();
  }

  // All of the team call it. The sums are laid out as the values are. Returns a bound on their rounding errors.
  __attribute__((noinline)) scalar apply(const scalar* values, scalar* sums, Team& team, int rank) {
    const real largest_values = forward_strips(values, padding, waves.data, team, rank);
    for (long group = groups * rank / team.size; group < groups * (rank + 1) / team.size; ++group) {
      Complex *mine = waves.data + group * box.z * row, *factors = spectrum.data + group * box.z * row;
      forward_group(mine);
      for (long z = 0; z < box.z; ++z)
        for (long x = z * row; x < z * row + box.x; ++x) mine[x] = mine[x] * factors[x];
      if (box.z > 1)
        for (long x = 0; x < box.x; ++x) along_z.backward(mine + x, row);
      for (long z = 0; z < padding.z.cells; ++z) along_x.backward(mine + z * row);
    }
    team.wait();
    const long wanted = LINE ? strips : divide_up(padding.x.cells, STRIP), all = padding.z.cells * wanted;
    real largest_sums{};
    for (long i = all * rank / team.size; i < all * (rank + 1) / team.size; ++i)
      backward_strip(i / wanted, i % wanted * STRIP, columns.data + rank * box.y, sums, largest_sums);
    sizes[rank] = {largest_values, largest_sums};
    team.wait();
    scalar value = 0, sum = 0;
    for (int i = 0; i < team.size; ++i)
      for (int lane = 0; lane < LANES; ++lane) value = maximum(value, sizes[i].values[lane]), sum = maximum(sum, sizes[i].sums[lane]);
    return FOURIER_ROUNDING * sum + FOURIER_ROUNDING * norm * value;
  }

 private:
  static constexpr long STRIP = 2 * LANES;
  struct Box { long z, y, x; };
  struct Sizes { real values, sums; };
  const Reach reach;
  Padding padding;
  const Box box;
  const long strips, groups, row;  // a row of waves is one longer than needed, to spread the cache's sets
  const Fourier along_z, along_y, along_x;
  Memory<Complex> waves, spectrum;  // by group, z and x
  Memory<Complex> columns;          // a strip for each thread
  Memory<scalar> kernel;
  Memory<Sizes> sizes;  // the largest that each thread has met
  scalar norm;          // of the weights

  PaddedAxis axis(const long* extent, int i) const { return {extent[i], reach.cells[i], reach.periodic[i]}; }

  // For a line, it also settles the padded length.
  Box fit_box() {
    PaddedAxis& line = padding.x;
    if (!LINE) return {padding.z.length, padding.y.length, line.length};
    Box best{};
    long least = 0;
    for (long threes = 1; threes < 3 * line.least_padded(); threes *= 3)
      for (long x = threes; x < 5 * line.least_padded(); x *= 5) {
        long y = 1;
        while (x * y < line.least_padded() && !(line.periodic && x * y == line.cells)) y *= 2;
        const long cost = (divide_up(y / 2 + 1, LANES) + 1) * (divide_up(x, STRIP) + 1);
        if (!least || cost < least) best = {1, y, x}, least = cost;
      }
    line.length = best.y * best.x;
    return best;
  }

  void place_weights(const scalar* weights) {
    const long size = box.z * box.y * box.x;
    const int* far = reach.cells;
    double squares = 0;
    for (long i = 0; i < (2L * far[0] + 1) * (2 * far[1] + 1) * (2 * far[2] + 1); ++i) squares += double(weights[i]) * weights[i];
    norm = __builtin_sqrt(squares);
    __builtin_memset(kernel.data, 0, size * sizeof(scalar));
    for (long a = -far[0]; a <= far[0]; ++a)
      for (long b = -far[1]; b <= far[1]; ++b) {
        const long z = padding.z.position_of_weight(a), y = padding.y.position_of_weight(b);
        for (long c = -far[2]; c <= far[2]; ++c, ++weights)
          if (const long x = padding.x.position_of_weight(c); x >= 0 && y >= 0 && z >= 0)
            kernel[(z * box.y + y) * box.x + x] += *weights / (4.0 * size);  // each `forward_strip` doubles
      }
  }

  // Calls visit(column of the strip, position on the line) for row y of the strip that starts at x.
  template <class F> INLINE void along_winding(long y, long x, F visit) const {
    const long length = padding.x.length;
    long position = y * box.x + x * box.y;
    for (long i = 0; i < smaller(STRIP, box.x - x); ++i, position += box.y)
      visit(i, position -= position >= length ? length : 0);
  }

  INLINE void read_row(const scalar* values, const Padding& from, long z, long y, long x, Complex& into) const {
    scalar* strip = reinterpret_cast<scalar*>(&into);
    into.re = into.im = real{};
    if constexpr (LINE) {
      along_winding(y, x, [&](long i, long position) {
        if (const long cell = from.x.cell(position); cell >= 0) strip[i] = values[cell];
      });
    } else if (from.z.cell(z) >= 0 && from.y.cell(y) >= 0) {
      values += (from.z.cell(z) * from.y.cells + from.y.cell(y)) * from.pitch;
      if (const long first = from.x.cell(x); first >= 0 && from.x.part(x) == from.x.part(x + STRIP - 1)) {
        into.re = load<real>(values + first), into.im = load<real>(values + first + LANES);
      } else if (from.x.periodic || first >= 0) {
        for (long i = 0; i < STRIP; ++i)
          if (const long cell = from.x.cell(x + i); cell >= 0) strip[i] = values[cell];
      }
    }
  }

  // Returns the largest size that it has read in each lane.
  __attribute__((noinline)) real forward_strips(const scalar* values, const Padding& from, Complex* into, Team& team,
                                                int rank) {
    const long all = box.z * strips;
    real largest{};
    for (long i = all * rank / team.size; i < all * (rank + 1) / team.size; ++i)
      forward_strip(values, from, i / strips, i % strips * STRIP, columns.data + rank * box.y, into, largest);
    team.wait();
    return largest;
  }

  INLINE long mirror(long frequency) const { return along_y.place(frequency ? box.y - frequency : 0); }

  // If c is the transform of a + i b, then c(k) + conj(c(-k)) is twice that of a, and the difference 2i times b's.
  INLINE void forward_strip(const scalar* values, const Padding from, long z, long x, Complex* strip, Complex* into,
                            real& largest) const {
    for (long y = 0; y < box.y; ++y) read_row(values, from, z, y, x, strip[y]), largest = widened(largest, strip[y]);
    along_y.forward(strip);
    for (long group = 0; group < groups; ++group) {
      Complex* out = into + (group * box.z + z) * row + x;
      real parts[4][LANES];
      for (int lane = 0; lane < LANES; ++lane) {
        const long k = smaller(group * LANES + lane, box.y / 2);
        const Complex &c = strip[along_y.place(k)], &m = strip[mirror(k)];
        parts[0][lane] = c.re + m.re, parts[1][lane] = c.im - m.im;
        parts[2][lane] = c.im + m.im, parts[3][lane] = m.re - c.re;
      }
      for (int part = 0; part < 4; ++part) {
        transpose(parts[part]);
        for (int i = 0; i < LANES; ++i) (part % 2 ? out[part / 2 * LANES + i].im : out[part / 2 * LANES + i].re) = parts[part][i];
      }
    }
  }

  void forward_group(Complex* group) const {
    for (long z = 0; z < box.z; ++z) along_x.forward(group + z * row);
    if (box.z > 1)
      for (long x = 0; x < box.x; ++x) along_z.forward(group + x, row);
  }

  INLINE void backward_strip(long z, long x, Complex* strip, scalar* sums, real& largest) const {
    for (long group = 0; group < groups; ++group) {
      const Complex* in = waves.data + (group * box.z + z) * row + x;
      real parts[4][LANES];
      for (int part = 0; part < 4; ++part) {
        for (int i = 0; i < LANES; ++i) parts[part][i] = part % 2 ? in[part / 2 * LANES + i].im : in[part / 2 * LANES + i].re;
        transpose(parts[part]);
      }
      for (long lane = 0, k = group * LANES; lane < LANES && k <= box.y / 2; ++lane, ++k) {
        strip[mirror(k)] = {parts[0][lane] + parts[3][lane], parts[2][lane] - parts[1][lane]};
        strip[along_y.place(k)] = {parts[0][lane] - parts[3][lane], parts[2][lane] + parts[1][lane]};
      }
    }
    along_y.backward(strip);
    for (long y = 0; y < (LINE ? box.y : padding.y.cells); ++y) {
      largest = widened(largest, strip[y]);
      if constexpr (LINE) {
        along_winding(y, x, [&](long i, long position) {
          if (position < padding.x.cells) sums[position] = reinterpret_cast<scalar*>(strip + y)[i];
        });
      } else {
        scalar* out = sums + (z * padding.y.cells + y) * padding.pitch + x;
        store(out, strip[y].re);
        if (x + LANES < padding.x.cells) store(out + LANES, strip[y].im);
      }
    }
  }
};
