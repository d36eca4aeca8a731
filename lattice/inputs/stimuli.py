"""Currents that follow a clock.

All take `into=` and `cells=`, and any parameter may have one value per cell. Time counts from the start of
the first run, transient included, and in steps for a map. It stays in the widest float whatever the state's
type.

A current that jumps is constant within a step, so that no Runge-Kutta stage sees the other side of an edge. A
flow gets its mean over the step, and so the exact charge wherever the edges fall. A map gets its value at the
midpoint.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State, Values
from lattice.core.cells import CellChoice
from lattice.core.component import PART, STATIC, brief
from lattice.core.precision import widest
from lattice.core.protocol import Setting
from lattice.inputs.base import Course, Signal, Source
from lattice.inputs.frozen_function import FrozenFunction, trace_in_time


class _Timed(Source):
    @abstractmethod
    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        """The current at this fraction of the step that follows `count` others."""

    def _signal(self, name: str, setting: Setting) -> Signal:
        return _Clocked(self, setting)


@dataclass(frozen=True)
class _Clocked(Signal):
    stimulus: _Timed
    setting: Setting

    def during(self, own: State, count: jax.Array) -> Course:
        return _Readings(self.stimulus, self.setting, jnp.asarray(count))


@dataclass(frozen=True)
class _Readings(Course):
    stimulus: _Timed
    setting: Setting
    count: jax.Array

    def at(self, fraction: float) -> jax.Array:
        return self.stimulus._at(self.count, fraction, self.setting)


def _scaled(amplitude: Parameter, course: jax.Array, setting: Setting) -> jax.Array:
    """The product in the type of the state, so that float32 cells do no work in float64."""
    return jnp.asarray(amplitude, setting.dtype) * jnp.asarray(course).astype(setting.dtype)


def in_steps(time: Parameter, setting: Setting) -> jax.Array:
    """A time in units of the step."""
    return snapped(jnp.asarray(time, widest()) / setting.dt)


def snapped(number: jax.Array) -> jax.Array:
    """The nearest whole number if only rounding lies between, so that an edge on a step is exact."""
    off = jax.lax.stop_gradient(number - jnp.round(number))
    return number - jnp.where(jnp.abs(off) <= 8 * np.finfo(number.dtype).eps * jnp.abs(number), off, 0)


def clamp(number: jax.Array, most: Parameter) -> jax.Array:
    """Within [0, most]. Unlike `jnp.clip`, its derivative at an end is that of one side and not a mixture."""
    return jnp.where(number <= 0, 0, jnp.where(number < most, number, most))


def _check_resolved(name: str, duration: Parameter, dt: Parameter) -> None:
    if checks.is_traced((duration, dt)):
        return
    short = np.extract((duration > 0) & (duration < dt * (1 - 1e-6)), duration)
    if short.size:
        raise ValueError(
            f'"{name}.duration" must be at least one step of {dt}, got {short.min()}: the steps cannot '
            "resolve the pulse; lengthen it or take a smaller dt"
        )


class Constant(_Timed):
    """A steady current.

    Args:
        amplitude: The size of the current: one number, or one per cell.
    """

    amplitude: Parameter

    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        return jnp.asarray(self.amplitude, setting.dtype)


class Pulse(_Timed):
    """A current of `amplitude` from the time `start` on, for `duration`.

    Args:
        amplitude: The size of the current: one number, or one per cell.
        start: When it begins. Time counts from the start of the first run, transient included, and in steps
            for a map.
        duration: How long it lasts: at least one step, or 0.
    """

    amplitude: Parameter
    start: Parameter
    duration: Parameter

    def _check(self) -> None:
        super()._check()
        checks.positive("duration", self.duration, or_zero=True)

    def _check_step(self, name: str, dt: Parameter) -> None:
        _check_resolved(name, self.duration, dt)

    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        start, length = in_steps(self.start, setting), in_steps(self.duration, setting)
        since = count.astype(widest()) - start
        if not setting.integrator:
            return _scaled(self.amplitude, (since + 0.5 >= 0) & (since + 0.5 < length), setting)
        return _scaled(self.amplitude, clamp(since + 1, length) - clamp(since, length), setting)


class PulseTrain(_Timed):
    """Pulses of current that repeat with a period.

    Args:
        amplitude: The size of the current: one number, or one per cell.
        period: The time from the start of one pulse to that of the next.
        duration: How long each pulse lasts.
        start: When the first begins, counted as for `Pulse`.
        count: How many pulses there are. By default they never end.
    """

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

    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        period, length = in_steps(self.period, setting), in_steps(self.duration, setting)
        since = count.astype(widest()) - in_steps(self.start, setting)
        pulses = np.inf if self.count is None else jnp.ceil(self.count)

        def position(steps: jax.Array) -> tuple[jax.Array, jax.Array]:
            """The whole periods that have gone, and how much of the next pulse."""
            gone = jnp.clip(jnp.floor(steps / period), 0, pulses)
            return gone, jnp.where(gone < pulses, clamp(steps - gone * period, length), 0)

        if not setting.integrator:
            gone, within = position(since + 0.5)
            return _scaled(self.amplitude, (since + 0.5 >= 0) & (gone < pulses) & (within < length), setting)
        (gone, within), (gone_after, within_after) = position(since), position(since + 1)
        return _scaled(self.amplitude, (gone_after - gone) * length + (within_after - within), setting)


class Sine(_Timed):
    """The current amplitude * sin(2 pi t / period + phase).

    Args:
        amplitude: The size of the current: one number, or one per cell.
        period: In units of time, or in steps for a map.
        phase: The phase at time 0, in radians.
    """

    amplitude: Parameter
    period: Parameter
    phase: Parameter = 0.0

    def _check(self) -> None:
        super()._check()
        checks.positive("period", self.period)

    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        angle = 2 * np.pi * setting.time(count, fraction) / self.period + self.phase
        return _scaled(self.amplitude, jnp.sin(angle), setting)


class Stimulus(_Timed):
    """Any current amplitude * function(t), such as `Stimulus(lambda t: 0.001 * t)`.

    Args:
        function: Written in `jax.numpy`. It takes one time, and returns one number or one per cell. It is
            traced here, once, so later changes to the variables that it reads have no effect.
        amplitude: A factor that `replace`, sweeps and fits can change without compiling again.
        into: Where it enters: "current" (the default), a variable, or a parameter of the model.
        cells: Which cells receive it.
    """

    function: Callable[[jax.Array], Values]
    amplitude: Parameter
    _traced: FrozenFunction = field(metadata=STATIC)
    _captured: dict[int, jax.Array] = field(metadata=PART)  # what it reads from a surrounding vmap or grad

    def __init__(
        self,
        function: Callable[[jax.Array], Values],
        *,
        amplitude: Parameter = 1.0,
        into: str | None = None,
        cells: CellChoice | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"Stimulus takes a function of time, got {brief(function)}; see also lt.Sampled")
        try:
            closed = trace_in_time(function)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "the function of a Stimulus must be written in jax.numpy: "
                "use jnp.sin in place of np.sin or math.sin, and jnp.where in place of if"
            ) from error
        if closed.out_avals[0].dtype.kind == "c":
            raise TypeError("the function of a Stimulus must return real numbers, got complex ones")
        captured = {i: value for i, value in enumerate(closed.consts) if checks.is_traced(value)}
        traced = FrozenFunction(function, closed)
        amplitude = checks.finite('parameter "amplitude"', amplitude)
        self._set(
            function=function, amplitude=amplitude, cells=cells, into=into, _traced=traced, _captured=captured
        )
        self._check()

    @property
    def _calls_user_code(self) -> bool:
        return False

    def _shape(self) -> tuple[int, ...]:
        return jax.eval_shape(self._traced, self._captured, np.zeros((), widest())).shape

    def _at(self, count: jax.Array, fraction: float, setting: Setting) -> jax.Array:
        return _scaled(self.amplitude, self._traced(self._captured, setting.time(count, fraction)), setting)

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"Stimulus({name}, amplitude={brief(self.amplitude)}, cells={self.cells}, into={self.into!r})"
