"""Onsets of bursts, from the maxima of a slow variable."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.analysis.series.samples import as_samples, sampling_interval
from lattice.core import checks
from lattice.core.arrays import Parameter, library_of
from lattice.recorders.events import Events, events_at
from lattice.tracing.compile_cache import jit

_OF_OWN_SWING, _OF_WIDEST_SWING, _OF_SIZE = 0.3, 0.05, 1e-6
_NOISE_SPAN = 9  # standard deviations; 100,000 samples of white noise span about as many

_Pair = tuple[jax.Array, jax.Array]


def slow_maxima(
    series: ArrayLike, *, dt: Parameter | None = None, prominence: Parameter | None = None
) -> Events:
    """The maxima of a slow variable as `Events`, for `kuramoto_order` and the like. It is traceable.

    A maximum counts if the series rises to it, and then falls from it, by more than `prominence`. So the
    ripples that spikes and noise leave are passed over. Sample k has the time (k + 1) `dt`, as in a `Trace`.

    Args:
        series: An array (time, *cells), with ten or more samples to a burst. If bursts begin at the minima,
            as for z of `HindmarshRose`, pass its negative.
        dt: The time between samples: by default that of a pandas or xarray object, or else 1.
        prominence: One number, or one per cell. By default 0.3 of the cell's swing, from its 5th to its 95th
            percentile; but at least 0.05 of the widest swing of any cell, and above the cell's white noise.
    """
    values = as_samples("series", series, 3)
    interval = sampling_interval(series, dt)
    if checks.is_traced(values):
        values = jax.lax.stop_gradient(values)
    if prominence is not None:
        checks.per_cell(
            "prominence", prominence := checks.positive("prominence", prominence), values.shape[1:]
        )
        return events_at(_is_maximum(values, prominence), interval)

    xp = library_of(values)
    low, high = xp.percentile(values, np.array([5, 95]), axis=0)
    swing = high - low
    # For white noise, the median size of the second difference is 0.6745 sqrt(6) standard deviations.
    noise = _NOISE_SPAN * xp.median(abs(xp.diff(values, 2, axis=0)), axis=0) / (0.6745 * 6**0.5)
    least = xp.maximum(_OF_WIDEST_SWING * swing.max(), _OF_SIZE * abs(high))
    prominence = xp.maximum(xp.maximum(_OF_OWN_SWING * swing, least), noise)
    events = events_at(_is_maximum(values, prominence), interval)
    if not checks.is_traced(events) and np.any((noise > 0.7 * swing) & (swing > 0.5 * swing.max())):
        warnings.warn(
            "series changes so much from sample to sample that maxima may be missed; record the slow "
            "variable more often, smooth it, or give prominence=",
            stacklevel=2,
        )
    return events


@jit
def _is_maximum(values: jax.Array, prominence: Parameter) -> jax.Array:
    """Follow each cell down to a trough and up to a peak, and turn when it has come back by `prominence`."""
    cells = values.shape[1:]

    def follow(held: _Pair, value: jax.Array) -> tuple[_Pair, _Pair]:
        rising, extreme = held
        beyond = jnp.where(rising, value - extreme, extreme - value)
        turns = beyond < -prominence
        moves = turns | (beyond > 0)
        return (rising ^ turns, jnp.where(moves, value, extreme)), (moves & (rising ^ turns), turns & rising)

    def look_back(wanted: jax.Array, marks: _Pair) -> _Pair:
        """The peak is the last new high before the fall that confirms it."""
        new_high, confirms = marks
        return confirms | (wanted & ~new_high), wanted & new_high

    _, marks = jax.lax.scan(follow, (jnp.zeros(cells, bool), values[0]), values)
    return jax.lax.scan(look_back, jnp.zeros(cells, bool), marks, reverse=True)[1]
