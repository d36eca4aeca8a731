"""The topology of any graph, stored edge by edge."""

import functools
from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from lattice_kernels import Sparse, neighbour_sum

from lattice.core.cells import digest
from lattice.core.component import STATIC, TABLE
from lattice.core.system import Setting
from lattice.network.gathers import Groups, Lookup
from lattice.network.topology import Topology

MOST_CELLS, MOST_EDGES = 10**8, 10**9  # padded tables are indexed with 32 bits


class Wiring:
    """The edges of a graph as structure: compared by content, with the tables that the back ends need."""

    def __init__(self, n: int, edges: np.ndarray, names: tuple[str, ...] | None = None) -> None:
        self.n, self.names = n, names
        self.edges = np.array(edges, np.int32, order="C")
        self.edges.flags.writeable = False
        self._key = digest(np.array(n), self.edges.ravel(), np.array(names or (), str))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Wiring) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return f"Wiring({self._key})"

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return Wiring, (self.n, self.edges, self.names)

    @functools.cached_property
    def in_degree(self) -> np.ndarray:
        return np.bincount(self.edges[:, 1], minlength=self.n)

    @functools.cached_property
    def inputs(self) -> Groups:
        """The edges, grouped by their target."""
        return Groups(self.edges[:, 1], self.n)

    @functools.cached_property
    def sources(self) -> list[Lookup]:
        """The source of each of the `inputs`."""
        return self.inputs.lookups(self.edges[:, 0], self.n)

    @functools.cached_property
    def by_target(self) -> Lookup:
        """Sorts the edges by their target."""
        return Lookup(np.argsort(self.edges[:, 1], kind="stable"), len(self.edges))

    @functools.cached_property
    def pattern(self) -> Sparse:
        """The edges in the order of `by_target`, for the fused back end."""
        offsets = np.append(0, np.cumsum(self.in_degree)).astype(np.int32)
        return Sparse(offsets, self.edges[self.by_target.index[:, 0], 0])


class Graph(Topology):
    """Made by `graph`, `random_graph` and `read_graph`. `weights` has one value per row of `edges`."""

    _wiring: Wiring = field(metadata=STATIC)
    weights: Any = field(default=None, metadata=TABLE)

    def _check(self) -> None:
        if self.weights is not None and np.shape(self.weights) != (self.n_edges,):
            raise ValueError(
                f"weights must have one value for each of the {self.n_edges} edges, "
                f"got shape {np.shape(self.weights)}"
            )

    @property
    def shape(self) -> tuple[int, ...]:
        return (self._wiring.n,)

    @property
    def names(self) -> tuple[str, ...] | None:
        return self._wiring.names

    @property
    def edges(self) -> np.ndarray:
        return self._wiring.edges

    @property
    def n_edges(self) -> int:
        return len(self.edges)

    def _in_degree(self) -> Any:
        return self._wiring.in_degree

    def _strength(self, setting: Setting) -> Any:
        if self.weights is None:
            return self._in_degree()
        return self._wiring.inputs.total(jnp.asarray(self.weights, setting.dtype))

    def _summation(self, setting: Setting) -> Callable[[jax.Array], jax.Array]:
        wiring = self._wiring
        if not self.n_edges:
            return jnp.zeros_like
        weights = None if self.weights is None else jnp.asarray(self.weights, setting.dtype)
        if setting.fused:
            factors = None if weights is None else wiring.by_target.taker()(weights)
            return lambda values: neighbour_sum(values, wiring.pattern, factors)
        add, takers = wiring.inputs.adder(), [lookup.taker() for lookup in wiring.sources]
        if weights is None:
            return lambda values: add([take(values.ravel()) for take in takers]).reshape(values.shape)
        padded = [lookup.taker()(weights) for lookup in wiring.inputs.entries]

        def weighted(values: jax.Array) -> jax.Array:
            return add([w * take(values.ravel()) for w, take in zip(padded, takers)]).reshape(values.shape)

        # A gradient then keeps a value per cell for each step, not one per edge.
        return jax.checkpoint(weighted, prevent_cse=False)

    def __repr__(self) -> str:
        return f"graph(<{self.n} cells, {self.n_edges} {'weighted ' * (self.weights is not None)}edges>)"


def check_size(cells: float, edges: float = 0) -> None:
    """Refuse a graph that is too large, before any memory is taken for it."""
    for kind, count, most in ("cells", cells, MOST_CELLS), ("edges", edges, MOST_EDGES):
        if count > most:
            raise ValueError(f"a graph may have at most {most:,} {kind}, got {count:,.0f}")
