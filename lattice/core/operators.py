"""A topology as a linear operator: from what cells emit to the weighted sum that each receives.

An operator only describes itself. Each back end knows how to apply each kind, and hands out a `Sum`.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Array, Parameter, Shape, State
from lattice.core.correlation import Kernel, correlation
from lattice.core.precision import widest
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

    def of_rare(self, emitted: jax.Array) -> jax.Array:
        """The same sum, of values that are 0 in nearly all cells, such as spikes."""
        return self(emitted)

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        """The weighted sums over each cell's inputs of `function(values of the input, values of the cell)`.

        The function is elementwise, and broadcasts. All other arrays have the shape of the cells.
        """
        raise NotImplementedError(f"{type(self).__name__} takes no function of an edge")

    @property
    @abstractmethod
    def strength(self) -> Parameter:
        """The sum of the weights of each cell's inputs within the mask, worked out before the time loop."""


Fixed = float | Mapping[str, float]  # the values of the cells beyond an end of an axis


@dataclass(frozen=True, eq=False)
class Offsets(Operator):
    """A kernel of weights on a grid, as in `scipy.ndimage.correlate`.

    A `Sum` wraps each periodic axis, as often as the kernel needs, and reads zeros beyond the others. To
    choose a method it has `nearest`, and the kernel's `static`, `support`, `terms` and `window`.

    Attributes:
        shape: Of the cells.
        kernel: The weights.
        periodic: For each axis.
        fixed: For each axis, the values beyond its lower and its upper end, or None. It may be empty.
        inside: The mask.
        direct: Whether no sum may be formed by a Fourier transform.
    """

    shape: Shape
    kernel: Kernel
    periodic: tuple[bool, ...]
    fixed: tuple[tuple[Fixed | None, Fixed | None], ...] = ()
    inside: np.ndarray | None = None
    direct: bool = False

    @property
    def mask(self) -> np.ndarray | None:
        return self.inside

    @property
    def nearest(self) -> Literal["both", "before"] | None:
        """Which sides a cell hears, if it hears just its nearest neighbours, with static weights of 1."""
        kernel, axes = self.kernel, len(self.shape)
        if not kernel.static or kernel.reach != (1,) * axes:
            return None
        steps = np.indices(kernel.weights.shape) - 1
        both = np.abs(steps).sum(axis=0) == 1
        if np.array_equal(kernel.weights, both):
            return "both"
        return "before" if np.array_equal(kernel.weights, both & (steps.sum(axis=0) < 0)) else None

    @property
    def strength(self) -> Parameter:
        """`Sum.strength`, for any back end."""
        return self._from_cells(self.kernel)

    @property
    def in_degree(self) -> int | Array:
        links = Kernel((self.kernel.weights != 0).astype(widest()), self.kernel.static)
        count = self._from_cells(links) + sum(self._from_beyond(links, *end) for end in self._fixed_ends())
        return round(count) if isinstance(count, float) else jnp.round(count)

    @property
    def borders(self) -> tuple[Border, ...]:
        merged: list[Border] = []
        for axis, end in self._fixed_ends():
            weights, values = self._from_beyond(self.kernel, axis, end), self.fixed[axis][end]
            assert values is not None
            weights += sum(border.weights for border in merged if border.values == values)
            merged = [border for border in merged if border.values != values] + [Border(weights, values)]
        return tuple(merged)

    def _fixed_ends(self) -> list[tuple[int, int]]:
        return [
            (axis, end) for axis, ends in enumerate(self.fixed) for end in (0, 1) if ends[end] is not None
        ]

    def _from_cells(self, kernel: Kernel) -> Parameter:
        """The sum of the weights that fall on cells within the mask."""
        if self.inside is not None:
            inside = jax.lax.optimization_barrier(jnp.asarray(self.inside)).astype(widest())
            return correlation(kernel, self.shape, self.periodic, widest(), self.direct)(inside)
        if all(self.periodic):
            return float(kernel.weights.sum()) if kernel.static else kernel.weights.sum(dtype=widest())
        return self._within(kernel, [(0, n) for n in self.shape])

    def _from_beyond(self, kernel: Kernel, axis: int, end: int) -> jax.Array:
        """The sum of those that fall beyond an end. A corner between fixed ends goes with the later axis."""
        spans = [(0, n) for n in self.shape]
        for other, (n, reach) in enumerate(zip(self.shape[: axis + 1], kernel.reach)):
            lower, upper = (values is not None for values in self.fixed[other])
            if other < axis:
                spans[other] = (-reach * lower, n + reach * upper)
            else:
                spans[other] = (n, n + reach) if end else (-reach, 0)
        return self._within(kernel, spans)

    def _within(self, kernel: Kernel, spans: list[tuple[int, int]]) -> jax.Array:
        """The sum of those that fall in a box of positions, which is endless along periodic axes."""
        # The barrier keeps XLA from working out a constant for each cell as it compiles, which is slow.
        total = jax.lax.optimization_barrier(jnp.asarray(kernel.weights, widest()))
        for axis, (span, reach) in enumerate(zip(spans, kernel.reach)):
            if self.periodic[axis]:
                total = total.sum(axis, keepdims=True)
            else:
                running = jnp.cumulative_sum(total, axis=axis, include_initial=True)
                cells = jnp.arange(self.shape[axis])
                low, high = (jnp.take(running, end + reach - cells, axis, mode="clip") for end in span)
                total = high - low
        return jnp.broadcast_to(total, self.shape)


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


@dataclass(frozen=True, eq=False)
class Lagged(Operator):
    """Edges that each hear their source as it was some time ago. A back end hands out a `LaggedSum`.

    Attributes:
        wiring: The edges.
        weights: One for each, or None for all 1.
        lags: For each edge, in steps.
        points: The steps from which a value between steps is interpolated.
        present: Which rows of the wiring are edges, if that is known only at run time.
        rare: Whether they read a record of spikes, which is 0 in nearly all cells.
        short: Whether some may be under one step of a flow, and so read within the step that is being taken.
    """

    wiring: Wiring
    weights: Array | None
    lags: jax.Array
    points: int
    present: jax.Array | None = None
    rare: bool = False
    short: bool = False

    @property
    def in_degree(self) -> np.ndarray:
        return self.wiring.in_degree


class Instant(NamedTuple):
    """A fraction of a step after the `latest` step that a ring holds."""

    latest: jax.Array
    fraction: float


class LaggedSum(Sum):
    """A `Lagged` that a back end has made ready for a run. It reads rings: see history.py."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        raise TypeError("edges with delays read a past, and not the present")

    @abstractmethod
    def of_past(self, ring: jax.Array, when: Instant, stage: jax.Array | None = None) -> jax.Array:
        """The weighted sum of the values that each cell's inputs had, each its own lag before.

        Lags that may be `short` need the values at that `stage` too.
        """

    @abstractmethod
    def over_pasts(
        self,
        function: Callable[[State, State], State],
        rings: State,
        when: Instant,
        source: State,
        target: State,
    ) -> State:
        """As `over_edges`. Among the values of the input are also those that it had in the `rings`.

        For lags that may be `short`, `source` has the values of those at the stage.
        """

    @abstractmethod
    def _from_ring(self, ring: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weighted sums of `history.arriving`."""

    @abstractmethod
    def _at_once(self, record: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The weighted sums of `history.arriving_at_once`."""

    def arrivals(
        self, ring: jax.Array, count: jax.Array, newest: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """The weighted sums of the spikes that arrive in the step that follows `count`, and of their rests.

        Lags that may be `short` read the `newest` record too, which is that of this step.
        """
        spikes, rests = self._from_ring(ring, count)
        if newest is None:
            return spikes, rests
        more_spikes, more_rests = self._at_once(newest)
        return spikes + more_spikes, rests + more_rests
