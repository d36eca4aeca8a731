"""Spikes that arrive within a step of a flow, and make variables jump.

The step has been taken without them. A jump is added at its end, together with what it would have done since
it
came: the change of slope times the rest of the step. That is a smooth function of the time of arrival, so
derivatives include the shift of each spike.
"""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from lattice.core.arrays import State
from lattice.core.layout import TIMER
from lattice.core.protocol import Drive, Jump, Setting, Step
from lattice.equations.refractory import Refractory
from lattice.equations.resets import Instant, Kicks, moved, rarely
from lattice.tracing.dependencies import is_affine

if TYPE_CHECKING:
    from lattice.equations.model import Flow, ResetFlow

_TIE = 1e-6  # in steps. A spike that comes at the instant of a reset, to rounding, comes after it


class Arrivals:
    """The jumps of one step, applied to the `step` that the cells took without them."""

    def __init__(
        self, cell: "Flow", step: Step, jumps: Sequence[Jump], drive: Drive, setting: Setting
    ) -> None:
        self.cell, self.step, self.drive, self.setting = cell, step, drive, setting
        self.dt, self.first = jnp.asarray(setting.dt, setting.dtype), cell.variables[0]
        self.end = {name: setting.fill(name, x) for name, x in step.state.items() if name != TIMER}
        self.instant = Instant(lambda state: cell._rule(state, drive, 1.0), self.end)
        self.free_for = self._free_for()
        self.jumps = self._accepted(jumps)
        self.arrived, self.rest = _mean_rest(self.jumps)

    def into_smooth_cells(self) -> Step:
        """The step with the jumps."""
        return self.step._replace(state=self._passed_on(self._jumped()))

    def into_reset_cells(self, cell: "ResetFlow") -> Step:
        """The same, where a cell that a jump takes over its threshold fires at that instant."""
        step, state = self.step, self._jumped()
        assert step.fired is not None and step.rest is not None
        now = cell._under(self.drive.at(self.end, 1.0)) if self.drive.moves_parameters else cell
        slopes = self.instant.slope(state)
        rise, beyond = self.dt * slopes[self.first], state[self.first] - now.spike_level()
        # It may have been above the threshold from the arrival on, or have risen through it afterwards.
        at_once = beyond >= self.rest * rise
        fired = rarely(self.arrived & (~step.fired & (self.free_for > 0) & (at_once | (beyond >= 0))))
        later = fired & ~at_once
        rest = jnp.where(later, beyond / jnp.where(later, rise, 1), self.rest)

        restart = now._restart(moved(state, slopes, -rest * self.dt))
        timer = Refractory.of(cell, step.state, self.dt)
        landed = moved(restart, timer.after_reset(self.instant.slope(restart), rest), rest * self.dt)
        state = self._passed_on({name: jnp.where(fired, landed[name], state[name]) for name in state})
        return Step(
            state | timer.restarted(fired, rest), step.fired | fired, jnp.where(fired, rest, step.rest)
        )

    def _free_for(self) -> jax.Array:
        """For how many steps, up to the end of this one, the first variable has been free to move."""
        if TIMER in self.step.state:
            return -self.step.state[TIMER] / self.dt
        if self.step.fired is None or self.step.rest is None:
            return jnp.asarray(jnp.inf, self.dt.dtype)
        return jnp.where(self.step.fired, self.step.rest, jnp.inf)

    def _accepted(self, jumps: Sequence[Jump]) -> list[Jump]:
        """Jumps of the first variable are lost if they come before its reset, or while it is held."""
        if not self.cell._resets or not (own := [jump for jump in jumps if jump.variable == self.first]):
            return list(jumps)
        kept = jnp.minimum(_mean_rest(own)[1], 1) <= self.free_for + _TIE
        own = [
            Jump(self.first, jnp.where(kept, size, 0), jnp.where(kept, moment, 0)) for _, size, moment in own
        ]
        return own + [jump for jump in jumps if jump.variable != self.first]

    def _jumped(self) -> State:
        """Each cell's state with its own jumps, while the other cells are taken to stay as they were."""
        sizes = _by_variable((jump.variable, jump.size) for jump in self.jumps)
        moments = _by_variable((jump.variable, jump.moment) for jump in self.jumps)
        after = _shifted(self.end, sizes)
        if is_affine(jax.make_jaxpr(functools.partial(self._change, self.end))(sizes).jaxpr):
            mean = self._change(self.end, moments)
        else:  # exact for one spike, and linear in how the times of several differ from their mean
            whole = self._change(self.end, sizes)
            spread = self._change(self.end, {name: moments[name] - self.rest * sizes[name] for name in sizes})
            mean = {name: self.rest * whole[name] + spread[name] for name in whole}
        if self.setting.integrator != "euler":  # the change goes on to act, for half of the rest on average
            onward = self._change(after, {name: self.dt * self.rest / 2 * x for name, x in mean.items()})
            mean = _shifted(mean, onward)
        jumped = moved(after, mean, self.dt)
        return {name: jnp.where(self.arrived, jumped[name], self.end[name]) for name in jumped}

    def _change(self, state: State, shifts: State) -> State:
        """How the slopes change with these shifts. That of a cell that is held does not."""
        before, after = self.instant.slope(state), self.instant.slope(_shifted(state, shifts))
        change = {name: after[name] - before[name] for name in state}
        if self.cell._resets:
            partly = (self.free_for < self.rest) & (self.free_for > 0)
            share = jnp.where(partly, self.free_for / jnp.where(partly, self.rest, 1), self.free_for > 0)
            change[self.first] = share * change[self.first]
        return change

    def _passed_on(self, state: State) -> State:
        """The state after other cells have felt the jumps too, through couplings that are not spikes."""
        if not self.instant.rule.is_coupled:
            return state
        before, after = self.instant.sent(self.end), self.instant.sent(state)
        jumps = {slot: after[slot] - before[slot] for slot in before}
        kicked = Kicks(self.instant, state, jumps, self.rest).apply(self.dt)
        return kicked | {self.first: jnp.where(self.free_for > 0, kicked[self.first], state[self.first])}


def _mean_rest(jumps: Sequence[Jump]) -> tuple[jax.Array, jax.Array]:
    """Which cells have a jump, and the share of the step that follows them, weighted by their size."""
    size = functools.reduce(operator.add, [jnp.abs(jump.size) for jump in jumps])
    moment = functools.reduce(operator.add, [jnp.where(j.size < 0, -j.moment, j.moment) for j in jumps])
    arrived = rarely((size > 0) | (moment != 0))
    rest = moment / jnp.where(size > 0, size, 1)
    # Jumps of both signs can give any ratio. A spike that was passed on a step late has a rest of up to 2.
    return arrived, jnp.where(rest < 0, 0, jnp.where(rest > 2, 2, rest))


def _by_variable(terms: Iterable[tuple[str, jax.Array]]) -> State:
    sums: State = {}
    for name, value in terms:
        sums[name] = sums[name] + value if name in sums else value
    return sums


def _shifted(state: State, shifts: State) -> State:
    return state | {name: state[name] + shift for name, shift in shifts.items()}
