"""Whether the steps of a flow have the tangent of the flow itself.

While stimuli and noise are held, the tangent of a step must carry the velocity to the next velocity. The
*defect* of a step is how far it misses, relative to the speed of the cell. Each variable counts in units of
its own mean speed, so no unit matters.

1. Some steps of the orbit are taken again, and the one with the largest defect is kept.
2. That step is cut into shorter ones, and the worst of those again. The defect of a kink or of the integrator
   shrinks with the step. That of a jump in the derivative stays.
3. A large defect that does shrink means that dt is too long.

The steps that are judged have no arriving spikes, and what a delayed coupling reads is held like a stimulus.
So a switch on a delayed value is sought apart, by moving the pasts while the present stands still.
"""

import copy
import enum
import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from lattice.analysis.lyapunov.doubts import Doubt
from lattice.analysis.lyapunov.units import largest, within
from lattice.backends.sums.graph_arguments import LoopJit, learn_of_loop
from lattice.backends.sums.xla_sums import stepper_of
from lattice.core import checks, history
from lattice.core.arrays import Array, Count, State
from lattice.core.layout import TIMER
from lattice.core.precision import widest
from lattice.core.protocol import Drive, Felt, Setting, Step, Stepper, Surroundings, anatomy
from lattice.core.system import System
from lattice.inputs.delays import PAST

_JUMP = 0.005  # the least defect that counts as a jump
_COARSE = 0.2  # the least that counts as too long a step
_COARSE_AT_RESET = 0.5  # smaller errors in the time of a spike change sign, and cancel
_SLOW = 0.1  # a cell counts as moving at no less than this share of the mean speed
_CUTS = 16  # shorter steps in a step
_HALVINGS = 12  # of a step of the past, after which only a jump is left
_ROUNDINGS = 16  # a change of so many roundings of a variable is no motion
_SHARE = 100  # one step in so many is checked
_SHARE_IF_BUILT_IN = 1000
_THOROUGH = 5000  # of equations with a switch, so many steps are all checked
_SWITCHES = {"lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "atan2", "argmax", "argmin"}


class Fault(enum.IntEnum):
    """What the check found. Checkpoints keep the numbers."""

    NONE = 0
    COARSE = 1
    JUMP = 2


class Place(NamedTuple):
    """A point of an orbit."""

    state: State
    step: Array


@dataclass(frozen=True)
class VelocityCheck:
    """Which steps of a run are checked.

    Attributes:
        built_in: Whether all parts are the package's own. They have no jump, so only dt can be at fault.
        switches: Whether the equations compare or round the state, so that any single step may hold a jump.
        start: The state that the run began with. Its size tells motion from rounding near a rest at zero.
    """

    system: System
    setting: Setting
    start: State
    built_in: bool
    switches: bool

    @staticmethod
    def of(system: System, setting: Setting, start: State) -> "VelocityCheck | None":
        """None for a map, and for equations that JAX cannot differentiate."""
        if not anatomy(system).continuous:
            return None
        if all(type(part).__module__.startswith("lattice.") for _, part in anatomy(system).parts):
            return VelocityCheck(system, setting, start, built_in=True, switches=False)
        switches = learn_of_loop(_has_switch, "xla", system, setting, start)
        return None if switches is None else VelocityCheck(system, setting, start, False, switches)

    def fault(self, begin: Place, oddest: Place, done: int, pieces: int, steps: int) -> jax.Array:
        """The `Fault` of `pieces` times `steps` steps from `begin`, which follow `done` checked ones.

        A rare event shows in the growth of its piece, so the sample starts with the `oddest` piece.
        """
        total = pieces * steps
        sample = max(-(-total // _SHARE), steps if pieces >= 16 else 1)
        if self.built_in:
            sample = min(sample, max(total // _SHARE_IF_BUILT_IN, 100 if pieces >= 16 else 1))
        windows = [(oddest, sample)]
        if self.switches and done < _THOROUGH:
            windows.append((begin, min(total, _THOROUGH - done)))
        faults = [_examine(self.system, self.setting, self.start, *window) for window in windows]
        if self.switches and any(name.startswith(PAST) for name in self.start):
            faults += [_examine_pasts(self.system, self.setting, self.start, *window) for window in windows]
        return functools.reduce(jnp.maximum, faults)

    def doubts(self, fault: Fault | jax.Array, can_skip: bool) -> list[Doubt]:
        """What a `Fault` means. `can_skip` says whether the user's call takes `check=False`."""
        found = jnp.asarray(fault) if checks.is_traced(fault) else np.asarray(fault)
        dt = "dt" if checks.is_traced(self.setting.dt) else f"dt = {float(self.setting.dt):g}"
        way_out = "use a smaller dt"
        if anatomy(self.system).resets:
            way_out += ". If an upstroke runs away, lower spike_level() to where the steps still follow it"
        elif can_skip:
            way_out += ". If the steps themselves are your model, pass check=False for their exponents"
        return [
            Doubt(found == Fault.COARSE.value, f"the flow changes too fast for {dt}", way_out),
            Doubt(
                found == Fault.JUMP.value,
                "the derivative jumps with the state, and a fixed step does not see the crossing shift",
                "smooth the switch (a sign, a comparison, the end of a refractory time) so that it takes "
                "several steps, as by tanh, or write the jump as the reset of an lt.ResetFlow",
            ),
        ]


def _has_switch(system: System, setting: Setting, state: State) -> bool | None:
    def slope(dynamic: State, held: State, step: jax.Array) -> State:
        return stepper_of(system, setting).rule(held | dynamic, step)

    dynamic, step = anatomy(system).layout(setting.shape).dynamic.select(state), jnp.zeros((), widest(int))
    try:
        jax.eval_shape(lambda: jax.jvp(lambda moving: slope(moving, state, step), (dynamic,), (dynamic,)))
    except (ValueError, TypeError, NotImplementedError):
        return None
    jaxpr = jax.make_jaxpr(slope)(dynamic, state, step)
    varying = set(map(id, jaxpr.invars[: len(dynamic)]))
    for equation in jaxpr.eqns:
        if not varying.isdisjoint(map(id, equation.invars)):
            if any(map(_is_switch, _with_nested(equation))):
                return True
            varying.update(map(id, equation.outvars))
    return False


def _with_nested(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    yield equation
    inner: Jaxpr
    for inner in jaxprs_in_params(equation.params):
        for nested in inner.eqns:
            yield from _with_nested(nested)


def _is_switch(equation: JaxprEqn) -> bool:
    def is_float(variables: list) -> bool:
        return jnp.issubdtype(variables[0].aval.dtype, jnp.floating)

    if equation.primitive.name == "convert_element_type":
        return is_float(equation.invars) and not is_float(equation.outvars)
    return equation.primitive.name in _SWITCHES and is_float(equation.invars)


@dataclass(frozen=True)
class _Held(Surroundings, Drive):
    """The inputs of one step, with stimuli and noise kept at their values in its middle."""

    drive: Drive

    def during(self, state: State, count: jax.Array) -> Drive:
        return self

    def at(self, state: State, fraction: float) -> Felt:
        return self.drive.at(state, 0.5)

    @property
    def moves_parameters(self) -> bool:
        return self.drive.moves_parameters

    def held(self) -> State:
        return self.drive.held()


class _Worst(NamedTuple):
    """Of some steps."""

    defect: jax.Array  # the largest, away from resets
    place: Place  # where that step began
    at_reset: jax.Array  # the largest defect of a cell that was reset


class _Level(NamedTuple):
    """In the search, level 0 has whole steps, and each further one has them `_CUTS` times shorter."""

    number: jax.Array
    place: Place
    defects: jax.Array  # the largest at each level
    at_reset: jax.Array


@LoopJit
def _examine(system: System, setting: Setting, start: State, place: Place, count: Count) -> jax.Array:
    """The `Fault` of `count` steps from a place."""
    system, setting, start, place = jax.lax.stop_gradient((system, setting, start, place))
    steps = _Steps(stepper_of(system, setting), anatomy(system).mask, start, place, count)
    zero = jnp.zeros((), setting.dtype)

    def descend(level: _Level) -> _Level:
        whole = level.number == 0
        # Shorter steps may reach a switch a little later, so they go on for twice as long.
        worst = steps.worst(level.place, jnp.where(whole, count, 2 * _CUTS), level.number)
        defects = level.defects.at[level.number].set(worst.defect)
        return _Level(
            level.number + 1, worst.place, defects, jnp.where(whole, worst.at_reset, level.at_reset)
        )

    def is_open(level: _Level) -> jax.Array:
        return (level.number == 0) | ((level.number < 3) & (level.defects[level.number - 1] > _JUMP))

    end = jax.lax.while_loop(is_open, descend, _Level(jnp.asarray(0), place, jnp.stack([zero] * 3), zero))
    jump = (end.defects[2] > _JUMP) & (end.defects[2] > end.defects[:2].max() / 3)
    jump &= end.at_reset <= _COARSE_AT_RESET  # an upstroke that runs away is too fast for the short steps too
    coarse = (end.defects[0] > _COARSE) | (end.at_reset > _COARSE_AT_RESET)
    return jnp.where(jump, Fault.JUMP.value, jnp.where(coarse, Fault.COARSE.value, Fault.NONE.value))


@LoopJit
def _examine_pasts(system: System, setting: Setting, start: State, place: Place, count: Count) -> jax.Array:
    """Whether the derivative jumps with a delayed value, within `count` steps from a place."""
    system, setting, start, place = jax.lax.stop_gradient((system, setting, start, place))
    steps = _Steps(stepper_of(system, setting), anatomy(system).mask, start, place, count)
    zero = jnp.zeros((), setting.dtype)

    def take(_: jax.Array, held: tuple[Place, Place, jax.Array]) -> tuple[Place, Place, jax.Array]:
        here, worst, most = held
        bend = steps.bend(here, zero, zero + 1)
        worst = jax.tree.map(functools.partial(jnp.where, bend > most), here, worst)
        after = steps.stepper.step(here.state, jnp.asarray(here.step)).state
        return Place(after, here.step + 1), worst, jnp.fmax(bend, most)

    _, worst, _ = jax.lax.fori_loop(0, count, take, (place, place, zero))

    def halve(_: int, held: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        lows, width = held[0] + jnp.arange(2, dtype=zero.dtype) * held[1] / 2, held[1] / 2
        bends = jax.lax.map(lambda low: steps.bend(worst, low, width), lows)
        return lows[bends.argmax()], width, bends.max()

    *_, left = jax.lax.fori_loop(0, _HALVINGS, halve, (zero, zero + 1, zero))
    return jnp.where(left > _JUMP, Fault.JUMP.value, Fault.NONE.value)


def _velocity(stepper: Stepper, state: State, step: jax.Array) -> State:
    """In a refractory cell the timer runs, and the first variable stands still."""
    slopes, first = stepper.rule(state, step), stepper.cell.variables[0]
    if TIMER not in state:
        return slopes
    held = state[TIMER] > 0
    return slopes | {first: jnp.where(held, 0, slopes[first]), TIMER: -held.astype(state[TIMER].dtype)}


class _Steps:
    """Steps with their defects, near a stretch of an orbit whose mean speeds are the units."""

    def __init__(
        self, stepper: Stepper, inside: np.ndarray | None, start: State, place: Place, count: Count
    ) -> None:
        self.stepper, self.inside, self.names = stepper, inside, stepper.layout.dynamic.names
        self.dt = jnp.asarray(stepper.setting.dt, stepper.setting.dtype)
        sizes = jnp.maximum(largest(start, self.names, inside), largest(place.state, self.names, inside))
        self.rounding = dict(zip(self.names, _ROUNDINGS * jnp.finfo(sizes.dtype).eps * sizes))
        self.speeds = self._mean_speeds(place, count)

    def _mean_speeds(self, place: Place, count: Count) -> State:
        """Of each variable in the cell where it is fastest, from the steps without a reset."""

        def add(index: jax.Array, held: tuple[State, State]) -> tuple[State, State]:
            state, paths = held
            after = self.stepper.step(state, index + place.step)
            moves = {name: jnp.abs(after.state[name] - state[name]) for name in paths}
            if after.fired is not None:
                moves = {name: jnp.where(after.fired, 0, move) for name, move in moves.items()}
            return after.state, {name: paths[name] + moves[name] for name in paths}

        paths = {name: jnp.zeros_like(place.state[name]) for name in self.names}
        _, paths = jax.lax.fori_loop(0, count, add, (place.state, paths))
        means = largest(paths, self.names, self.inside) / jnp.asarray(count, self.dt.dtype)
        return {name: (mean + self.rounding[name]) / self.dt for name, mean in zip(self.names, means)}

    def worst(self, place: Place, count: jax.Array, level: jax.Array) -> _Worst:
        """Take `count` steps. Those shorter than dt all feel the inputs of the step in which they begin."""
        dt = self.dt / (_CUTS**level).astype(self.dt.dtype)

        def take(_: jax.Array, held: tuple[Place, _Worst]) -> tuple[Place, _Worst]:
            here, worst = held
            after, defect, at_reset = self._step(here, dt)
            whole = self._whole_step(here, after)
            short = here.state | {name: after[name] for name in self.stepper.stepped}
            after = jax.tree.map(functools.partial(jnp.where, level == 0), whole, short)
            kept = jax.tree.map(
                lambda new, old: jnp.where(defect > worst.defect, new, old), here, worst.place
            )
            worst = _Worst(jnp.fmax(defect, worst.defect), kept, jnp.fmax(at_reset, worst.at_reset))
            return Place(after, here.step + (level == 0)), worst

        zero = jnp.zeros_like(dt)
        return jax.lax.fori_loop(0, count, take, (place, _Worst(zero, place, zero)))[1]

    def bend(self, place: Place, low: jax.Array, width: jax.Array) -> jax.Array:
        """The second difference of the velocity, as the pasts move on from `low` steps by `width` more."""
        state, step = place.state, jnp.asarray(place.step)
        rings = {
            PAST + name: history.write(state[PAST + name], step, state[name])
            for name in self.names
            if PAST + name in state
        }

        def velocity(share: jax.Array) -> State:
            moved = {name: x + share * (jnp.roll(x, -1, axis=0) - x) for name, x in rings.items()}
            return self.stepper.rule(state | moved, step)

        found = jax.lax.map(velocity, low + width * jnp.arange(3, dtype=low.dtype) / 2)
        bends = {
            n: jnp.abs(jnp.diff(found[n], 2, axis=0)[0]) - self.rounding[n] / self.dt for n in self.names
        }
        return within(self.inside, self._norm(bends)).max()

    def _whole_step(self, place: Place, judged: State) -> State:
        """The next point of the orbit: the end of the `judged` step, unless that left out spikes."""
        step = jnp.asarray(place.step)
        if not self.stepper.surroundings.during(place.state, step).jumps(Step(judged, jnp.asarray(False))):
            return judged
        return self.stepper.step(place.state, step).state

    def _step(self, place: Place, dt: jax.Array) -> tuple[State, jax.Array, jax.Array]:
        """The next state, and the largest defect among the cells that were not reset, and that were."""
        state, step = place.state, jnp.asarray(place.step)
        stepper = copy.copy(self.stepper)
        stepper.surroundings = _Held(self.stepper.surroundings.during(state, step))
        stepper.setting = replace(stepper.setting, dt=dt)
        before = _velocity(stepper, state, step)
        after, pushed = jax.jvp(
            lambda moving: stepper.step(state | moving, step), ({n: state[n] for n in before},), (before,)
        )
        later = _velocity(stepper, state | after.state, step)
        fired = jnp.asarray(False) if after.fired is None else within(self.inside, after.fired)
        misses, speeds = {}, {}
        for name in self.names:
            a, b, carried = before[name], later[name], pushed.state[name]
            # Stages on both sides of a switch can hold a cell still, with the same velocity at both ends.
            mean = (after.state[name] - state[name]) / dt
            # A phase outgrows the size that it had at first, and its rounding grows with it.
            blur = jnp.maximum(self.rounding[name], _ROUNDINGS * jnp.finfo(dt.dtype).eps * abs(state[name]))
            stray = jnp.maximum(mean - jnp.maximum(a, b), jnp.minimum(a, b) - mean) - blur / dt
            misses[name] = jnp.maximum(
                jnp.abs(carried - b) - blur / self.dt, jnp.where(fired.any(), 0, stray)
            )
            speeds[name] = jnp.maximum(jnp.abs(b), jnp.abs(jnp.where(fired, carried, a)))
        defects = within(self.inside, self._norm(misses) / jnp.maximum(self._norm(speeds), _SLOW))
        if after.rest is not None:
            # A cell may be slow after a reset, so its defect counts only as far as the spike is mistimed:
            # a start that is further along the orbit leaves just that much more of the step.
            defects = jnp.where(fired, jnp.fmin(defects, jnp.abs(pushed.rest * dt - 1)), defects)
            # A cell that starts above its threshold is reset with no crossing.
            defects = jnp.where(within(self.inside, after.rest == 1).any(), 0, defects)
        if TIMER in state:  # a release is an event within the step too, with the errors of one
            fired = fired | ((state[TIMER] > 0) & (after.state[TIMER] <= 0))
        return state | after.state, jnp.where(fired, 0, defects).max(), jnp.where(fired, defects, 0).max()

    def _norm(self, velocity: State) -> jax.Array:
        """For each cell, the largest of its variables in units of their mean speeds."""
        shares = [jnp.where(unit > 0, velocity[name] / unit, 0) for name, unit in self.speeds.items()]
        return jnp.stack(shares).max(axis=0)
