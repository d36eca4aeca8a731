"""A topology as a linear operator: from what cells emit to the weighted sum that each receives.

An operator only describes itself. Each back end knows how to apply each kind, and hands out a `Sum`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from lattice.core.arrays import Array, Parameter, Shape, State
from lattice.tracing.digests import digest


class Border(NamedTuple):
    """Inputs from beyond the edge of a grid, where cells are held at fixed values."""

    weights: Array  # the sum of the weights by which each cell hears them
    values: float | Mapping[str, float]  # of all the cell's variables, or of some by name


class Operator(ABC):
    """Who feeds whom, and how strongly."""

    @property
    @abstractmethod
    def in_degree(self) -> int | Array:
        """The number of inputs of each cell, those beyond a border too: one number if all have the same."""

    @property
    def mask(self) -> np.ndarray | None:
        """The cells that take part, or None for all. The others are made to emit 0, and read no sum."""
        return None

    @property
    def borders(self) -> tuple[Border, ...]:
        """Inputs that are no cells. A `Sum` leaves them out, also from its `strength`."""
        return ()


class Sum(ABC):
    """An operator that a back end has made ready for a run."""

    @abstractmethod
    def __call__(self, emitted: jax.Array) -> jax.Array:
        """The weighted sum over each cell's inputs. Both arrays have the shape of the cells."""

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        """The weighted sums over each cell's inputs of `function(values of the input, values of the cell)`.

        The function is elementwise, and broadcasts. All other arrays have the shape of the cells.
        """
        raise NotImplementedError(f"{type(self).__name__} takes no function of an edge")

    @property
    @abstractmethod
    def strength(self) -> Parameter:
        """The sum of the weights of each cell's inputs within the mask, worked out before the time loop."""


@dataclass(frozen=True)
class Offsets(Operator):
    """The nearest neighbours on a grid. If `directed`, only the one before each cell."""

    shape: Shape
    periodic: bool
    directed: bool

    def shifts(self) -> Iterator[tuple[int, int]]:
        """The axis and the offset of each neighbour."""
        for axis in reversed(range(len(self.shape))):
            yield from [(axis, -1)] if self.directed else [(axis, -1), (axis, 1)]

    def neighbours_in(self, padded: Array) -> Iterator[Array]:
        """Each neighbour's value, from an array with a border of one cell."""
        for axis, offset in self.shifts():
            starts = [1 + offset * (other == axis) for other in range(padded.ndim)]
            yield padded[tuple(slice(start, start + n - 2) for start, n in zip(starts, padded.shape))]

    @property
    def in_degree(self) -> int | Array:
        if self.periodic:
            return len(list(self.shifts()))
        return sum(self.neighbours_in(np.pad(np.ones(self.shape, np.int8), 1)))


@dataclass(frozen=True)
class Everyone(Operator):
    """Each of `n` cells hears all the others."""

    n: int

    @property
    def in_degree(self) -> int:
        return self.n - 1


class Wiring:
    """The edges of a graph as structure, compared by content. Each row is (source, target)."""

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

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Wiring, (self.n, self.edges, self.names)

    @functools.cached_property
    def in_degree(self) -> np.ndarray:
        return np.bincount(self.edges[:, 1], minlength=self.n)


@dataclass(frozen=True, eq=False)
class Edges(Operator):
    """Any wiring, with one weight per edge or None for all 1."""

    wiring: Wiring
    weights: Array | None

    @property
    def in_degree(self) -> np.ndarray:
        return self.wiring.in_degree
