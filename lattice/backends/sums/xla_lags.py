"""Sums over edges that each have their own delay, in plain JAX.

Each edge gathers from the ring of its source, and each target gathers its edges. Only the reverse mode
scatters: it adds the cotangents of the edges into the ring.
"""

from abc import abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp

from lattice.backends.sums.edge_functions import EdgeFunction, Ends
from lattice.backends.sums.gathers import Lookup, adder
from lattice.backends.sums.graph_tables import tables_of
from lattice.core.arrays import Parameter, State
from lattice.core.history import Window, arriving, arriving_at_once, stage_share
from lattice.core.operators import Instant, Lagged, LaggedSum
from lattice.core.protocol import Setting


class EdgeLags(LaggedSum):
    """What is the same in any order of the edges. `lags`, `weights` and `present` have a value for each."""

    lags: jax.Array
    points: int
    short: bool
    weights: jax.Array | None
    present: jax.Array | None

    def of_past(self, ring: jax.Array, when: Instant, stage: jax.Array | None = None) -> jax.Array:
        source = {} if stage is None else {"": stage}
        return self.over_pasts(lambda heard, _: heard, {"": ring}, when, source, {})[""]

    def over_pasts(
        self, function: EdgeFunction, rings: State, when: Instant, source: State, target: State
    ) -> State:
        def sums(taps: dict[str, list[jax.Array]], source: State, target: State) -> State:
            heard = {key: self._window(when, rows[0].dtype).combine(rows) for key, rows in taps.items()}
            for key in sorted(rings.keys() & source.keys()):
                share = stage_share(self.lags, source[key].dtype)
                heard[key] += share * self._at_sources(source[key])
            others = {key: values for key, values in source.items() if key not in rings}
            terms = function(*self._ends(heard, others, target))
            return {key: self._total(values) for key, values in terms.items()}

        return _recomputed(sums)({key: self._taps(ring, when) for key, ring in rings.items()}, source, target)

    def _from_ring(self, ring: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        whole, fraction = Window.split(self.lags, ring.dtype, self.short)

        def sums(newer: jax.Array, older: jax.Array) -> tuple[jax.Array, jax.Array]:
            spikes, rests = arriving(newer, older, fraction, self.short)
            return self._total(spikes), self._total(rests)

        return _recomputed(sums)(*(self._read(ring, count, whole + back) for back in (0, 1)))

    def _at_once(self, record: jax.Array) -> tuple[jax.Array, jax.Array]:
        def sums(record: jax.Array) -> tuple[jax.Array, jax.Array]:
            fraction = Window.split(self.lags, record.dtype, self.short)[1]
            spikes, rests = arriving_at_once(self._at_sources(record), fraction)
            return self._total(spikes), self._total(rests)

        return _recomputed(sums)(record)

    def _window(self, when: Instant, dtype: jnp.dtype) -> Window:
        return Window.of_stage(self.lags, when.fraction, self.points, dtype, self.short)

    def _taps(self, ring: jax.Array, when: Instant) -> list[jax.Array]:
        nearest = self._window(when, ring.dtype).nearest
        return [self._read(ring, when.latest, nearest + back) for back in range(self.points)]

    def _read(self, ring: jax.Array, count: jax.Array, ages: jax.Array) -> jax.Array:
        """For each edge, the value of its source so many steps before the step `count`."""
        slots = (count % len(ring)).astype(jnp.int32) - jnp.clip(ages, 0, len(ring) - 1)
        return self._in_slots(ring, jnp.where(slots < 0, slots + len(ring), slots))

    def _total(self, terms: jax.Array) -> jax.Array:
        terms = jnp.broadcast_to(terms, self.lags.shape)
        if self.present is not None:
            terms = jnp.where(self.present, terms, 0)
        return self._by_target(terms if self.weights is None else self.weights * terms)

    @abstractmethod
    def _ends(self, heard: State, source: State, target: State) -> Ends:
        """For each edge, the values of its two cells, and what it has `heard` from the past."""

    @abstractmethod
    def _at_sources(self, values: jax.Array) -> jax.Array:
        """For each edge, the value of its source."""

    @abstractmethod
    def _in_slots(self, ring: jax.Array, slots: jax.Array) -> jax.Array:
        """For each edge, the value of its source in its slot of the ring."""

    @abstractmethod
    def _by_target(self, terms: jax.Array) -> jax.Array:
        """For each cell, the sum over the edges that end in it."""


class GatheredLags(EdgeLags):
    """On one device. All values per edge are in the order of the wiring."""

    def __init__(self, operator: Lagged, setting: Setting) -> None:
        tables, self.short = tables_of(operator.wiring), operator.short
        self.lags, self.points, self.present = operator.lags, operator.points, operator.present
        self.weights = None if operator.weights is None else jnp.asarray(operator.weights, setting.dtype)
        self.shape, self._strength = setting.shape, tables.traced_strength(self.weights)
        self.sources = jax.lax.optimization_barrier(tables.sources)
        self.at_source = Lookup.of(tables.sources, tables.n).taker()
        self.at_target = Lookup.of(tables.targets, tables.n).taker()
        self.add, self.takers = adder(tables.inputs.restore), [each.taker() for each in tables.inputs.entries]

    @property
    def strength(self) -> Parameter:
        return self._strength

    def _ends(self, heard: State, source: State, target: State) -> Ends:
        return Ends(
            heard | {key: self._at_sources(values) for key, values in source.items()},
            {key: self.at_target(values.ravel()) for key, values in target.items()},
        )

    def _at_sources(self, values: jax.Array) -> jax.Array:
        return self.at_source(values.ravel())

    def _in_slots(self, ring: jax.Array, slots: jax.Array) -> jax.Array:
        return ring.reshape(len(ring), -1).at[slots, self.sources].get(mode="promise_in_bounds")

    def _by_target(self, terms: jax.Array) -> jax.Array:
        return self.add([take(terms) for take in self.takers]).reshape(self.shape)


def _recomputed(function: Callable) -> Callable:
    """A gradient keeps only its arguments. Rings are read outside, where xla.py sees how long they are."""
    return jax.checkpoint(function, prevent_cse=False)
