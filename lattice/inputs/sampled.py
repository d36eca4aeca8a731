"""A current that is read from an array."""

from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State
from lattice.core.component import TABLE
from lattice.core.precision import widest
from lattice.core.protocol import Setting
from lattice.inputs.base import Course, Signal, Source, Steady
from lattice.inputs.stimuli import clamp, in_steps, snapped


class Sampled(Source):
    """A current read from an array, and zero before and after it.

    In each step a flow gets the mean of the held samples over that step, so no charge is lost if they are
    closer than its `dt`. The same goes for joined samples that are closer than half of it.

    Args:
        values: With shape (time,) or (time, *cells). Sample k belongs to the time `start` + k `dt`.
        dt: The time between samples: by default one step of the run.
        start: The time of the first sample.
        interpolate: Whether to join the samples by straight lines. Otherwise each is held until the next.
            The last one is held for `dt` in both cases.
        cells: Which cells receive it.
    """

    values: Array = field(metadata=TABLE)
    dt: Parameter | None = field(default=None, metadata=TABLE)
    _: KW_ONLY
    start: Parameter = field(default=0.0, metadata=TABLE)
    interpolate: bool = False

    def _check(self) -> None:
        super()._check()
        if not np.ndim(self.values) or not np.size(self.values):
            raise ValueError(
                f"values must have the shape (time,) or (time, *cells), got shape {np.shape(self.values)}"
            )
        checks.single("start", self.start)
        if self.dt is not None:
            checks.positive("dt", checks.single("dt", self.dt))

    def _shape(self) -> tuple[int, ...]:
        return np.shape(self.values)[1:]

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Table(self, setting)


class _Table(Signal):
    """The samples as a function of *position*: 0 at the first sample, and 1 at the second."""

    def __init__(self, source: Sampled, setting: Setting) -> None:
        self.values, self.joined, self.setting = jnp.asarray(source.values), source.interpolate, setting
        self.start = in_steps(source.start, setting)
        self.spacing = jnp.ones((), widest()) if source.dt is None else in_steps(source.dt, setting)
        self.totals = None
        if source.dt is not None and setting.integrator:  # a step may span whole samples
            # The barrier keeps XLA from adding up a constant recording as it compiles, which takes minutes.
            values = jax.lax.optimization_barrier(self.values).astype(setting.dtype)
            self.totals = jax.lax.cond(
                self.spacing < 1, self._running_totals, lambda values: (jnp.zeros_like(values),) * 2, values
            )

    def during(self, own: State, count: jax.Array) -> Course:
        begin, middle, end = (self.position(count, fraction) for fraction in (0.0, 0.5, 1.0))
        if not self.setting.integrator:
            inside = (middle >= 0) & (middle < len(self.values))
            return Steady(jnp.where(inside, self.at(begin if self.joined else middle), 0))
        if not self.joined:
            return Steady(self.mean(begin, end))
        resolved = (begin >= 0) & (end <= len(self.values)) & (self.spacing > 0.499)
        return _Joined(self, count, resolved, self.mean(begin, end))

    def position(self, count: jax.Array, fraction: float) -> jax.Array:
        return snapped((jnp.asarray(count).astype(widest()) + fraction - self.start) / self.spacing)

    def at(self, position: jax.Array) -> jax.Array:
        """The current, which beyond the ends is that of the nearest sample."""
        position = jnp.clip(position, 0, len(self.values) - 1)
        index = position.astype(widest(int))
        return self._within(index, position - index)

    def mean(self, begin: jax.Array, end: jax.Array) -> jax.Array:
        """The mean current between two positions: a part of one sample, whole ones, and a part of another."""
        low, high = clamp(begin, len(self.values)), clamp(end, len(self.values))
        first, last = (jnp.minimum(x.astype(widest(int)), len(self.values) - 1) for x in (low, high))
        head, tail = jnp.where(last > first, first + 1, high), jnp.where(last > first, last, high)

        def part(index: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
            share = ((right - left) / (end - begin)).astype(self.setting.dtype)
            return share * self._within(index, (left + right) / 2 - index)

        mean = part(first, low, head) + part(last, tail, high)
        if self.totals is None:
            return mean
        between = sum(totals[jnp.maximum(last - 1, first)] - totals[first] for totals in self.totals)
        return mean + (between / (end - begin)).astype(self.setting.dtype)

    def _within(self, index: jax.Array, beyond: jax.Array) -> jax.Array:
        current = self.values[index].astype(self.setting.dtype)
        if not self.joined:
            return current
        following = self.values[jnp.minimum(index + 1, len(self.values) - 1)].astype(self.setting.dtype)
        return current + (following - current) * beyond.astype(self.setting.dtype)

    def _running_totals(self, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The integral up to the end of each sample, and what rounding took from it as it grew."""
        if self.joined:
            values = (values + jnp.concatenate([values[1:], values[-1:]])) / 2
        totals = jnp.cumsum(values, axis=0)
        return totals, jnp.cumsum(values - jnp.diff(totals, axis=0, prepend=0), axis=0)


@dataclass(frozen=True)
class _Joined(Course):
    table: _Table
    count: jax.Array
    resolved: jax.Array  # whether the stages of the integrator see every sample
    mean: jax.Array

    def at(self, fraction: float) -> jax.Array:
        return jnp.where(self.resolved, self.table.at(self.table.position(self.count, fraction)), self.mean)
