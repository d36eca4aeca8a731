"""Currents that follow a clock.

All take `cells=`, and any parameter may have one value per cell. Time counts from the start of the first
run, transient included, and in steps for a map. It stays in the widest float whatever the state's type.

A current that jumps is judged once per step, at the midpoint. So an edge on the grid of steps is exact in
spite of rounding, and no Runge-Kutta stage sees the other side of it.
"""

import copy
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State, Values
from lattice.core.cells import CellChoice
from lattice.core.component import PART, STATIC, TABLE, brief
from lattice.core.precision import widest
from lattice.core.protocol import Setting
from lattice.inputs.base import Course, Signal, Source
from lattice.tracing.digests import code_of


class _Timed(Source):
    @abstractmethod
    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        """The current at a time within the step whose midpoint is `middle`."""

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Clocked(self, setting)


@dataclass(frozen=True)
class _Clocked(Signal):
    stimulus: _Timed
    setting: Setting

    def during(self, own: State, count: jax.Array) -> Course:
        return _Readings(self.stimulus, self.setting, count)


@dataclass(frozen=True)
class _Readings(Course):
    stimulus: _Timed
    setting: Setting
    count: jax.Array

    def at(self, fraction: float) -> jax.Array:
        time, middle = self.setting.time(self.count, fraction), self.setting.time(self.count, 0.5)
        return self.stimulus._at(time, middle, self.setting)


def _scaled(amplitude: Parameter, course: jax.Array, setting: Setting) -> jax.Array:
    """The product in the type of the state, so that float32 cells do no work in float64."""
    return jnp.asarray(amplitude, setting.dtype) * jnp.asarray(course).astype(setting.dtype)


def _check_resolved(name: str, duration: Parameter, dt: Parameter) -> None:
    if checks.is_traced((duration, dt)):
        return
    short = np.extract((duration > 0) & (duration < dt * (1 - 1e-6)), duration)
    if short.size:
        raise ValueError(
            f'"{name}.duration" must be at least one step of {dt}, got {short.min()}: the pulse could fall '
            "between two steps; lengthen it or take a smaller dt"
        )


class Constant(_Timed):
    """A steady current."""

    amplitude: Parameter

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        return jnp.asarray(self.amplitude, setting.dtype)


class Pulse(_Timed):
    """A current of `amplitude` from the time `start` on, for `duration`."""

    amplitude: Parameter
    start: Parameter
    duration: Parameter

    def _check(self) -> None:
        super()._check()
        checks.positive("duration", self.duration, or_zero=True)

    def _check_step(self, name: str, dt: Parameter) -> None:
        _check_resolved(name, self.duration, dt)

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        since = middle - self.start
        return _scaled(self.amplitude, (since >= 0) & (since < self.duration), setting)


class PulseTrain(_Timed):
    """A pulse of `amplitude` and `duration` in each `period` from `start` on: `count` of them, or no end."""

    amplitude: Parameter
    period: Parameter
    duration: Parameter
    _: KW_ONLY
    start: Parameter = 0.0
    count: Parameter | None = None

    def _check(self) -> None:
        super()._check()
        checks.positive("period", self.period)
        checks.positive("duration", self.duration, or_zero=True)
        checks.positive("period - duration", self.period - self.duration, or_zero=True)
        if self.count is not None:
            checks.positive("count", self.count, or_zero=True)

    def _check_step(self, name: str, dt: Parameter) -> None:
        _check_resolved(name, self.duration, dt)

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        since = middle - self.start
        number = jnp.floor(since / self.period)
        on = (since >= 0) & (since - number * self.period < self.duration)
        return _scaled(self.amplitude, on if self.count is None else on & (number < self.count), setting)


class Sine(_Timed):
    """The current amplitude * sin(2 pi t / period + phase)."""

    amplitude: Parameter
    period: Parameter
    phase: Parameter = 0.0

    def _check(self) -> None:
        super()._check()
        checks.positive("period", self.period)

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        return _scaled(self.amplitude, jnp.sin(2 * np.pi * time / self.period + self.phase), setting)


class Sampled(_Timed):
    """A current read from an array, and zero before and after it.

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

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        values, spacing = jnp.asarray(self.values), setting.dt if self.dt is None else self.dt
        due = (middle - self.start) / spacing
        position = jnp.clip((time - self.start) / spacing if self.interpolate else due, 0, len(values) - 1)
        index = position.astype(widest(int))
        current = values[index].astype(setting.dtype)
        if self.interpolate:
            following = values[jnp.minimum(index + 1, len(values) - 1)].astype(setting.dtype)
            current += _scaled(following - current, position - index, setting)
        return jnp.where((due >= 0) & (due < len(values)), current, 0)


class Stimulus(_Timed):
    """Any current amplitude * function(t), such as `Stimulus(lambda t: 0.001 * t)`.

    Args:
        function: Written in `jax.numpy`. It takes one time, and returns one number or one per cell. It is
            traced here, once, so later changes to the variables that it reads have no effect.
        amplitude: A factor that `replace`, sweeps and fits can change without compiling again.
        cells: Which cells receive it.
    """

    function: Callable[[jax.Array], Values]
    amplitude: Parameter
    _traced: "_Frozen" = field(metadata=STATIC)
    _captured: dict[int, jax.Array] = field(metadata=PART)  # what it reads from a surrounding vmap or grad

    def __init__(
        self,
        function: Callable[[jax.Array], Values],
        *,
        amplitude: Parameter = 1.0,
        cells: CellChoice | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"Stimulus takes a function of time, got {brief(function)}; see also lt.Sampled")
        try:
            closed = jax.make_jaxpr(lambda t: jnp.asarray(function(t)))(np.zeros((), widest()))
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "the function of a Stimulus must be written in jax.numpy: "
                "use jnp.sin in place of np.sin or math.sin, and jnp.where in place of if"
            ) from error
        if closed.out_avals[0].dtype.kind == "c":
            raise TypeError("the function of a Stimulus must return real numbers, got complex ones")
        captured = {i: value for i, value in enumerate(closed.consts) if checks.is_traced(value)}
        traced = _Frozen(closed)
        amplitude = checks.finite('parameter "amplitude"', amplitude)
        self._set(function=function, amplitude=amplitude, cells=cells, _traced=traced, _captured=captured)
        self._check()

    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self._traced, self._captured, np.zeros((), widest())).shape

    def _at(self, time: jax.Array, middle: jax.Array, setting: Setting) -> jax.Array:
        return _scaled(self.amplitude, self._traced(self._captured, time), setting)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Stimulus({name}, amplitude={brief(self.amplitude)}, cells={self.cells})"


class _Frozen:
    """A function of time as it was when traced. Two that compute the same share their compiled code."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.jaxpr, self.code = closed.jaxpr, code_of(closed)
        # Copies, so that an array that is later changed in place has no effect either.
        self.constants = [None if checks.is_traced(c) else copy.deepcopy(c) for c in closed.consts]

    def __call__(self, captured: dict[int, jax.Array], time: jax.Array) -> jax.Array:
        constants = [captured.get(i, constant) for i, constant in enumerate(self.constants)]
        return jax.core.eval_jaxpr(self.jaxpr, constants, time)[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Frozen) and self.code == other.code

    def __hash__(self) -> int:
        return hash(self.code)
