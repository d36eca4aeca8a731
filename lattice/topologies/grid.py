"""Regular lattices with nearest neighbours."""

from collections.abc import Sequence
from dataclasses import field

import numpy as np

from lattice.core import checks
from lattice.core.component import STATIC
from lattice.core.operators import Offsets
from lattice.topologies.base import Topology
from lattice.topologies.graph import check_memory


class Grid(Topology):
    """Made by `grid`, `chain` and `ring`."""

    sides: tuple[int, ...] = field(metadata=STATIC)
    periodic: bool = True
    directed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def n_edges(self) -> int:
        borders = (
            0 if self.periodic else self.n // self.sides[axis] for axis, _ in self._operator().shifts()
        )
        return sum(self.n - border for border in borders)

    @property
    def edges(self) -> np.ndarray:
        check_memory(self.n_edges + self.n)  # the numbers of the cells take as much as one edge each
        cells = np.arange(self.n).reshape(self.shape)
        padded = np.pad(cells, 1, mode="wrap") if self.periodic else np.pad(cells, 1, constant_values=-1)
        pairs, end = np.empty((self.n_edges, 2), int), 0
        for sources in self._operator().neighbours_in(padded):
            inside = sources >= 0
            start, end = end, end + int(np.count_nonzero(inside))
            pairs[start:end, 0] = sources[inside]
            pairs[start:end, 1] = cells[inside]
        return pairs

    def _operator(self) -> Offsets:
        return Offsets(self.sides, self.periodic, self.directed)

    def __repr__(self) -> str:
        if self.directed:
            return f"{'ring' if self.periodic else 'chain'}({self.n}, directed=True)"
        return f"grid({self.sides}, boundary={'periodic' if self.periodic else 'no-flux'!r})"


def grid(shape: int | Sequence[int], boundary: str = "periodic") -> Topology:
    """A lattice of one, two or three dimensions in which each cell hears its nearest neighbours.

    Args:
        shape: The length of each side.
        boundary: "periodic" joins opposite edges, so every cell has two inputs per axis: on a side of 2 both
            are the other cell, and on a side of 1 both are the cell itself. With "no-flux", cells at an edge
            have fewer inputs.
    """
    given = np.atleast_1d(np.asarray(shape, object))
    if not 1 <= len(given) <= 3:
        raise ValueError(f"the shape of a grid must have 1, 2 or 3 sides, got {shape}")
    sides = tuple(checks.whole("each side of a grid's shape", side, 1) for side in given)
    return Grid(sides, checks.one_of("boundary", boundary, ("periodic", "no-flux")) == "periodic")


def chain(n: int, directed: bool = False) -> Topology:
    """`n` cells in a line with open ends. If `directed`, cell i feeds cell i + 1 only."""
    return Grid((checks.whole("n", n, 1),), False, bool(directed))


def ring(n: int, directed: bool = False) -> Topology:
    """`n` cells in a circle. If `directed`, cell i feeds cell i + 1 only."""
    return Grid((checks.whole("n", n, 1),), True, bool(directed))
