// Where the cells of one system lie in the buffers of rows.h, and the ghost cells that stencils read.
#pragma once
#include "call.h"

// A grid of two or three axes keeps its rows, with room for ghost cells at both ends. All else is one
// line of cells, cut into rows that follow each other without a gap.
constexpr bool GRID = (uses(STENCIL) || has_table(CORRELATION)) && AXES > 1;
constexpr long CUT = 256;

// The farthest that any stencil reads along an axis.
constexpr long stencil_reach(int axis) {
  long most = 0;
  for (auto& phase : EXCHANGES)
    for (auto& exchange : phase)
      if (exchange.kind == STENCIL && exchange.reach.cells[axis] > most) most = exchange.reach.cells[axis];
  return most;
}
constexpr long GHOSTS = stencil_reach(2);
constexpr long MARGIN = (GHOSTS / LANES + 1) * LANES;  // before the first row of a buffer

// Rows are grouped into slabs, so thick that a stencil reads no farther than the slabs beside its own.
struct Layout {
  long cells, width, rows, blocks, pitch, plane, slab, slabs;

  explicit Layout(const Call& call) : cells(call.cells) {
    width = GRID ? call.extent[2] : cut(cells);
    rows = divide_up(cells, width);
    blocks = divide_up(width, LANES);
    pitch = (blocks + (GRID ? larger(1, divide_up(2 * GHOSTS, LANES)) : 0)) * LANES;
    plane = GRID ? call.extent[1] : rows;
    constexpr long THICKNESS = stencil_reach(AXES == 3 ? 0 : 1);
    slab = larger(1, THICKNESS) * (GRID && AXES == 3 ? plane : 1);
    slabs = rows / slab;
  }
  INLINE long count(long row) const { return GRID ? width : smaller(width, cells - row * width); }
  INLINE long place(long cell) const { return GRID ? cell / width * pitch + cell % width : cell; }
  // The last slab takes the rows that are left over.
  INLINE long first_row(long slab_number) const { return slab_number == slabs ? rows : slab_number * slab; }
  // Of a buffer, with an extra row that stays zero. Buffers lie a third of a page out of step, since a load
  // waits for an earlier store to the same place in another page.
  INLINE long span() const {
    constexpr long PAGE = 4096 / sizeof(scalar), SHIFT = 21 * 64 / sizeof(scalar);
    return divide_up((rows + 2) * pitch + 3 * MARGIN, PAGE) * PAGE + SHIFT;
  }

  // The row at an offset from this one, or the row of zeros.
  template <int phase, int k> INLINE const scalar* beside(const scalar* all, long row) const {
    constexpr Beside offset = BESIDE[phase][k];
    constexpr Reach reach = EXCHANGES[phase][offset.sum].reach;
    bool outside = false;
    if constexpr (offset.rows != 0) {
      const long moved = (AXES == 3 ? row % plane : row) + offset.rows;
      const bool beyond = offset.rows < 0 ? moved < 0 : moved >= plane;
      row += offset.rows + (!beyond ? 0 : offset.rows < 0 ? plane : -plane);
      outside |= beyond && !reach.periodic[1];
    }
    if constexpr (offset.planes != 0) {
      row += offset.planes * plane;
      const bool beyond = offset.planes < 0 ? row < 0 : row >= rows;
      row += !beyond ? 0 : offset.planes < 0 ? rows : -rows;
      outside |= beyond && !reach.periodic[0];
    }
    return all + (outside ? rows + 1 : row) * pitch;
  }

  // On a grid, whoever writes a row sets its ghost cells. On a line, the rows that read them do.
  template <int ghosts, bool periodic> INLINE void set_ghosts(scalar* all, long row) const {
    scalar* line = GRID ? all + row * pitch : all;
    const long length = GRID ? width : cells;
    if (GRID || row == 0)
      for (long i = -ghosts; i < 0; ++i) line[i] = periodic ? line[length + i] : 0;
    if (GRID || row == rows - 1)
      for (long i = 0; i < ghosts; ++i) line[length + i] = periodic ? line[i] : 0;
  }

 private:
  // No row of a line, the last included, is shorter than a stencil's reach.
  static long cut(long cells) {
    long width = larger(CUT, MARGIN);
    while (width < cells && cells % width > 0 && cells % width < GHOSTS) width += LANES;
    return smaller(width, cells);
  }
};
