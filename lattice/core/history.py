"""The past of a variable: its values at the latest steps, with shape (slots, *cells).

Users and saved runs have it in order of time, and its last row is one step before the present. Within a run
it is a ring, in which the values after `count` steps lie in the slot `count % slots`. So a step writes one
row, and moves none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice.core.arrays import Count, State
from lattice.core.jumps import sharp
from lattice.core.layout import Layout


def to_rings(state: State, layout: Layout, count: Count) -> State:
    """A state after `count` steps as a run keeps it."""
    return state | {name: _roll(state[name], count) for name in layout.pasts.names}


def in_order_of_time(state: State, layout: Layout, count: Count) -> State:
    """Undo `to_rings`."""
    return state | {name: _roll(state[name], -count) for name in layout.pasts.names}


@jax.jit
def _roll(rows: jax.Array, by: Count) -> jax.Array:
    return jnp.roll(rows, by % len(rows), axis=0)


def write(ring: jax.Array, count: jax.Array, values: jax.Array) -> jax.Array:
    """The ring with these values for the step `count`, in place of its oldest."""
    return jax.lax.dynamic_update_index_in_dim(ring, values, count % len(ring), 0)


def read(ring: jax.Array, count: jax.Array) -> jax.Array:
    """The values for the step `count`, which must be among the latest."""
    return jax.lax.dynamic_index_in_dim(ring, count % len(ring), 0, keepdims=False)


class Window(NamedTuple):
    """The steps from which a value between steps is interpolated. All of it is elementwise in the lag."""

    nearest: jax.Array  # how many steps ago the latest of them was
    weights: list[jax.Array]  # of that one, and of each one before it

    @staticmethod
    def at(lag: jax.Array, points: int, dtype: jnp.dtype) -> "Window":
        """Lagrange's polynomial through so many steps, around `lag` steps ago, and none in the future."""
        nearest = jnp.floor(jax.lax.stop_gradient(lag)) - (points // 2 - 1)
        nearest = jnp.where(nearest > 0, nearest, 0)
        offset, weights = (lag - nearest).astype(dtype), []
        for own in range(points):
            weight = jnp.ones_like(offset)
            for other in set(range(points)) - {own}:
                weight = weight * (offset - other) / (own - other)
            weights.append(weight)
        return Window(nearest.astype(jnp.int32), weights)

    @staticmethod
    def of_stage(lag: jax.Array, fraction: float, points: int, dtype: jnp.dtype, short: bool) -> "Window":
        """What a stage at this fraction of a step takes from the past.

        If the lag may be `short`, add `stage_share` times the stage's own value. The weights leave out that
        share of what the polynomial predicts for the stage.
        """
        window = Window.at(lag - fraction, points, dtype)
        if not short:
            return window
        share, predicted = stage_share(lag, dtype), Window.at(jnp.asarray(-fraction), points, dtype)
        return window._replace(weights=[a - share * b for a, b in zip(window.weights, predicted.weights)])

    @staticmethod
    def split(lag: jax.Array, dtype: jnp.dtype, short: bool = False) -> tuple[jax.Array, jax.Array]:
        """The whole steps of a lag, and what it has beyond them. A `short` one is a step less a fraction."""
        whole = jnp.floor(jax.lax.stop_gradient(lag))
        whole = jnp.maximum(whole, 1) if short else whole
        return whole.astype(jnp.int32), (lag - whole).astype(dtype)

    def combine(self, values: Sequence[jax.Array]) -> jax.Array:
        """The interpolated value, from those at the steps, the latest first."""
        terms = [weight * value for weight, value in zip(self.weights, values)]
        return sum(terms[1:], terms[0])

    def read(self, ring: jax.Array, count: jax.Array) -> jax.Array:
        """For one lag, the interpolated values in a ring whose latest step is `count`."""
        return self.combine([read(ring, count - self.nearest - back) for back in range(len(self.weights))])


def stage_share(lag: jax.Array, dtype: jnp.dtype) -> jax.Array:
    """The weight of a stage's own value in what is heard: 1 without a lag, and 0 from one step on.

    A stage is only a rough guess of the state. Its errors cancel as they do without a delay, and so the
    integrator keeps its order, because this weight is the same at all stages.
    """
    return jnp.where(sharp(lag) < 1, 1 - lag, 0).astype(dtype)


def arriving(
    newer: jax.Array, older: jax.Array, fraction: jax.Array, short: bool = False
) -> tuple[jax.Array, jax.Array]:
    """The spikes of earlier steps that arrive in this one, and the sum of the shares of it that follow them.

    A record of spikes has 1 + the rest of the step where a cell fired, and 0 elsewhere. It is negative where
    a jump made the cell fire, too late for `arriving_at_once`, if a delay is under a step.

    Args:
        newer: The record of as many steps ago as the delay has whole ones.
        older: That of the step before.
        fraction: What the delay has beyond its whole steps. It takes some spikes into the next step.
        short: Whether the delay may be under a step, which makes the fraction negative.
    """
    signed, newer, older = sharp(newer), jnp.abs(newer), jnp.abs(older)
    soon, late = newer >= 1 + fraction, (older > 0) & (older < 1 + fraction)
    if short:
        soon &= (sharp(fraction) >= 0) | ((signed != 0) & (signed < 2 + sharp(fraction)))
    count = soon.astype(newer.dtype) + late.astype(newer.dtype)
    return count, jnp.where(soon, newer - 1 - fraction, 0) + jnp.where(late, older - fraction, 0)


def arriving_at_once(record: jax.Array, fraction: jax.Array) -> tuple[jax.Array, jax.Array]:
    """As `arriving`, for the record of this very step."""
    comes = (sharp(fraction) < 0) & (record >= 2 + fraction)
    return comes.astype(record.dtype), jnp.where(comes, record - 2 - fraction, 0)
