"""Sums over edges that each have their own delay, as markers that `lattice_kernels` compiles."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import lattice_kernels as kernels
import numpy as np

from lattice.backends.sums.edge_functions import EdgeFunction
from lattice.backends.sums.graph_tables import tables_of
from lattice.core.arrays import Array, Parameter, State
from lattice.core.history import Window, arriving, arriving_at_once, stage_share
from lattice.core.operators import Instant, Lagged, LaggedSum
from lattice.core.protocol import Setting


class _Listing:
    """The edges in the order in which a kernel reads them: by the cell at one end."""

    def __init__(
        self, operator: Lagged, order: Array, near: np.ndarray, far: np.ndarray, dtype: np.dtype
    ) -> None:
        n, counted = operator.wiring.n, np.bincount(near, minlength=operator.wiring.n)
        self.edges = kernels.Sparse(np.append(0, np.cumsum(counted)), far[order])
        if operator.present is not None:  # the rows that are no edges go to the end, where no offset reaches
            owners = jnp.where(operator.present[order], near[order], n)
            order = jnp.asarray(order)[jnp.argsort(owners, stable=True)]
            self.edges = kernels.Sparse(
                jnp.searchsorted(jnp.sort(owners), jnp.arange(n + 1)), jnp.asarray(far)[order]
            )
        order = jax.lax.optimization_barrier(order)
        self.lags = operator.lags[order]
        weights = operator.weights
        self.weights = jnp.ones(len(order), dtype) if weights is None else jnp.asarray(weights, dtype)[order]


class MarkedLags(LaggedSum):
    """Variables are read by the targets of the edges. Spikes are pushed by their sources."""

    def __init__(self, operator: Lagged, setting: Setting) -> None:
        tables, self.points, self.is_flow = (
            tables_of(operator.wiring),
            operator.points,
            bool(setting.integrator),
        )
        weights = None if operator.weights is None else jnp.asarray(operator.weights, setting.dtype)
        self._strength = tables.traced_strength(weights)
        by_target = tables.by_target.index[:, 0], tables.targets, tables.sources, setting.dtype
        if operator.rare:
            order = np.lexsort((tables.targets, tables.sources)).astype(np.int32)
            listing = _Listing(operator, order, tables.sources, tables.targets, setting.dtype)
        else:
            listing = _Listing(operator, *by_target)
        self.listing, self.rare, self.short = listing, operator.rare, operator.short
        if self.short:  # they are few, or none, and only they are visited at each stage
            under = (operator.lags < 1) & (True if operator.present is None else operator.present)
            self.shortest = _Listing(dataclasses.replace(operator, present=under), *by_target)
        self.summed = kernels.Lags("SUMMED", listing.edges, self.points)
        self.each = kernels.Lags("EACH", listing.edges, self.points, 1)
        self.shared = kernels.Lags("PUSHED", listing.edges, 2, 1, _shared_between_steps)
        self.arriving = kernels.Lags(
            "PUSHED", listing.edges, 2, 2, functools.partial(_arriving, short=self.short)
        )

    def of_past(self, ring: jax.Array, when: Instant, stage: jax.Array | None = None) -> jax.Array:
        if self.rare:
            return self._pushed(self.shared, ring, when.latest, 0)[0]
        # A line between two steps never reaches past the present, so a step starts as the one before ended.
        behind = self.is_flow and self.points == 2 and when.fraction == 0
        ages, factors = self._taps(1.0 if behind else when.fraction, ring.dtype)
        slot = when.latest % len(ring)
        total = kernels.lagged_sum(ring, slot, self.summed, ages, factors * self.listing.weights, behind)
        if stage is None:
            return total
        shares = stage_share(self.shortest.lags, ring.dtype) * self.shortest.weights
        return total + kernels.scaled_sum(stage, self.shortest.edges, shares)

    def over_pasts(
        self, function: EdgeFunction, rings: State, when: Instant, source: State, target: State
    ) -> State:
        edges, weights = self.listing.edges, self.listing.weights

        def sums(rings: State, source: State, target: State) -> State:
            sent = {key: kernels.at_source(values) for key, values in source.items() if key not in rings}
            for key, ring in rings.items():
                taps = self._taps(when.fraction, ring.dtype)
                sent[key] = kernels.lagged_at_source(ring, when.latest % len(ring), self.each, *taps)
                if key in source:
                    shares = stage_share(self.listing.lags, ring.dtype)
                    sent[key] += kernels.scaled_at_source(source[key], edges, shares)
            return {
                key: kernels.edge_sum(terms, edges, weights) for key, terms in function(sent, target).items()
            }

        return jax.checkpoint(sums, prevent_cse=False)(rings, source, target)  # see fused_sums._over_edges

    def _from_ring(self, ring: jax.Array, count: jax.Array) -> tuple[jax.Array, jax.Array]:
        spikes, rests = self._pushed(self.arriving, ring, count - 1, 1)
        return spikes, rests

    def _at_once(self, record: jax.Array) -> tuple[jax.Array, jax.Array]:
        edges, fraction = self.shortest.edges, Window.split(self.shortest.lags, record.dtype, self.short)[1]
        # A kernel knows the number of an edge only as a factor. It matters only where the source has fired.
        fraction = kernels.scaled_at_source((record > 0).astype(record.dtype), edges, fraction)
        spikes, rests = (
            kernels.edge_sum(terms, edges, self.shortest.weights)
            for terms in arriving_at_once(kernels.at_source(record), fraction)
        )
        return spikes, rests

    @property
    def strength(self) -> Parameter:
        return self._strength

    def _taps(self, fraction: float, dtype: np.dtype) -> tuple[jax.Array, jax.Array]:
        window = Window.of_stage(self.listing.lags, fraction, self.points, dtype, self.short)
        return window.nearest, jnp.stack(window.weights)

    def _pushed(self, lags: kernels.Lags, ring: jax.Array, latest: jax.Array, gone: int) -> list[jax.Array]:
        """Of each lag, so many steps have `gone` since the latest row."""
        whole, fraction = Window.split(self.listing.lags, ring.dtype, self.short)
        return kernels.pushed_sums(
            ring, latest % len(ring), lags, whole - gone, fraction, self.listing.weights
        )


def _arriving(record: Sequence[jax.Array], fraction: jax.Array, short: bool) -> list[list[jax.Array]]:
    """What one record gives when it is the newer of the two that an edge reads, and when it is the older."""
    none = jnp.zeros_like(fraction)
    return [list(arriving(*pair, fraction, short)) for pair in ((record[0], none), (none, record[0]))]


def _shared_between_steps(record: Sequence[jax.Array], fraction: jax.Array) -> list[list[jax.Array]]:
    return [[weight * record[0]] for weight in Window.at(fraction, 2, fraction.dtype).weights]
