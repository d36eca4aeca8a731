"""The topology of any graph, stored edge by edge."""

from collections.abc import Sequence
from dataclasses import field

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Shape
from lattice.core.component import STATIC, TABLE
from lattice.core.memory import require_memory
from lattice.core.operators import Edges, Lagged, Operator, Wiring
from lattice.topologies.base import Topology

MOST_CELLS, MOST_EDGES = 10**8, 10**9  # padded tables are indexed with 32 bits
_EDGE_BYTES = 24  # the least at the peak of building a list of edges


class Graph(Topology):
    """Made by `graph`, `random_graph` and `read_graph`. `weights` has one value per row of `edges`."""

    _wiring: Wiring = field(metadata=STATIC)
    weights: Array | None = field(default=None, metadata=TABLE)
    _sides: Shape | None = field(default=None, metadata=STATIC)  # if the cells have more than one axis

    def _check(self) -> None:
        if self.weights is not None and np.shape(self.weights) != (self.n_edges,):
            raise ValueError(
                f"weights must have one value for each of the {self.n_edges} edges, "
                f"got shape {np.shape(self.weights)}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return self._sides or (self._wiring.n,)

    @property
    def names(self) -> tuple[str, ...] | None:
        return self._wiring.names

    @property
    def edges(self) -> np.ndarray:
        return self._wiring.edges

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    def _operator(self) -> Operator:
        return Edges(self._wiring, self.weights)

    def _lagged(self, lags: jax.Array, points: int) -> Lagged:
        return Lagged(self._wiring, self.weights, lags, points)

    def __repr__(self) -> str:
        cells, weighted = " x ".join(map(str, self.shape)), "weighted " * (self.weights is not None)
        return f"graph(<{cells} cells, {self.n_edges} {weighted}edges>)"


def checked_shape(shape: int | Sequence[int]) -> Shape:
    """The `shape=` of a graph, as a tuple."""
    sides = tuple(shape) if isinstance(shape, Sequence | np.ndarray) else (shape,)
    if not sides:
        raise ValueError(f"shape must have at least one axis, such as (rows, columns), got {shape!r}")
    return tuple(checks.whole("each side of shape", side, 1) for side in sides)


def check_size(cells: float, edges: float = 0) -> None:
    """Refuse a graph that is too large, before any memory is taken for it."""
    for kind, count, most in ("cells", cells, MOST_CELLS), ("edges", edges, MOST_EDGES):
        if count > most:
            raise ValueError(f"a graph may have at most {most:,} {kind}, got {count:,.0f}")
    check_memory(edges)


def check_memory(edges: float) -> None:
    """Refuse a list of edges that cannot fit in memory."""
    advice = "use fewer, or run on grid, ring or all_to_all themselves, which store no edges"
    require_memory(f"a list of {edges:,.0f} edges", _EDGE_BYTES * edges, advice)
