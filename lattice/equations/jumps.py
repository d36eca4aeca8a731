"""Spikes that arrive within a step of a flow, and make variables jump.

The step has been taken without them. A jump is added at its end, together with what it would have done since
it came: the change of slope times the rest of the step. That is a smooth function of the time of arrival, so
derivatives include the shift of each spike.

A synapse whose tau is shorter than the step was 0 to the integrator. Here it stands still, at the level that
brings its exact charge, and at the end it takes its exact value.
"""

import functools
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from lattice.core.arrays import State
from lattice.core.jumps import Jump, if_arrived, sharp
from lattice.core.layout import TIMER
from lattice.core.protocol import Drive, Setting, Step
from lattice.equations.refractory import Refractory
from lattice.equations.resets import Instant, Kicks, moved, rarely
from lattice.tracing.dependencies import is_affine

if TYPE_CHECKING:
    from lattice.equations.model import Flow, ResetFlow

_LATEST = 2.0  # in steps: the longest rest that counts. Each cell of an avalanche adds a step to it


class Arrivals:
    """The jumps of one step from `start`, applied to the `step` that the cells took without them."""

    def __init__(
        self,
        cell: "Flow",
        start: State,
        step: Step,
        jumps: Mapping[str, Jump],
        drive: Drive,
        setting: Setting,
    ) -> None:
        self.cell, self.step, self.drive, self.setting = cell, step, drive, setting
        self.dt, self.first = jnp.asarray(setting.dt, setting.dtype), cell.variables[0]
        self.end = {name: setting.fill(name, x) for name, x in step.state.items() if name != TIMER}
        self.timer = Refractory.of(cell, step.state, self.dt)
        self.free_for = self._free_for()
        self.jumps = self._accepted(jumps)
        self.brief = {name: rarely(decay.is_brief) for name, decay in drive.decays.items()}
        self.exact = {name: decay.end(start[name], jumps[name]) for name, decay in drive.decays.items()}
        for name, decay in drive.decays.items():
            both = zip(decay.levelled(start[name], jumps[name]), jumps[name])
            self.jumps[name] = Jump(*(jnp.where(self.brief[name], level, plain) for level, plain in both))
        together = functools.reduce(Jump.plus, self.jumps.values())
        self.arrived, rest = rarely(sharp(together.bulk) > 0), together.rest
        self.rest = jnp.where(sharp(rest) > _LATEST, _LATEST, rest)
        self.instant = Instant(self._rule, self.end)  # after `arrived`, so that it can be skipped

    def into_smooth_cells(self) -> Step:
        """The step with the jumps."""
        return self.step._replace(state=self._completed(self._jumped()))

    def into_reset_cells(self, cell: "ResetFlow") -> Step:
        """The step with the jumps, where a cell that one takes over its threshold fires at that instant."""
        step, state, timer = self.step, self._jumped(), self.timer
        assert step.fired is not None and step.rest is not None
        now = cell._under(self.drive.at(self.end, 1.0)) if self.drive.moves_parameters else cell
        slopes = self.instant.slope(state)
        rise, beyond = self.dt * slopes[self.first], state[self.first] - now.spike_level()
        # It may have been above the threshold from the arrival on, or have risen through it afterwards.
        at_once = beyond >= self.rest * rise
        felt = functools.reduce(operator.or_, [sharp(jump.size) != 0 for jump in self.jumps.values()])
        reached = felt & (beyond >= 0)
        if self.first in self.jumps:  # only a jump upwards can have taken it over, if it ends below
            reached |= at_once & (sharp(self.jumps[self.first].size) > 0)
        fired = rarely(self.arrived & (~step.fired & (sharp(self.free_for) > 0) & reached))
        later = fired & ~at_once
        rest = jnp.where(later, beyond / jnp.where(later, rise, 1), self.rest)

        restart = now._restart(moved(state, slopes, -rest * self.dt))
        restart = {name: self.setting.fill(name, x) for name, x in restart.items()}
        landed = moved(restart, timer.after_reset(self.instant.slope(restart), rest), rest * self.dt)
        state = self._completed({name: jnp.where(fired, landed[name], state[name]) for name in state})
        return Step(
            state | timer.restarted(fired, rest), step.fired | fired, jnp.where(fired, rest, step.rest)
        )

    def _rule(self, state: State) -> State:
        """The equations at the end of the step, without the decay of brief synapses."""
        undone = {name: jnp.where(x.is_brief, x.rate / self.dt, 0) for name, x in self.drive.decays.items()}
        return _shifted(self.cell._rule(state, self.drive, 1.0), {k: x * state[k] for k, x in undone.items()})

    def _free_for(self) -> jax.Array:
        """For how many steps, up to the end of this one, the first variable has been free to move."""
        if TIMER in self.step.state:
            return self.timer.free_for()
        if self.step.fired is None or self.step.rest is None:
            return jnp.asarray(_LATEST, self.dt.dtype)
        return jnp.where(self.step.fired, self.step.rest, _LATEST)

    def _accepted(self, jumps: Mapping[str, Jump]) -> dict[str, Jump]:
        """Jumps of the first variable are lost if they come before its reset, or while it is held."""
        if not self.cell._resets or self.first not in jumps:
            return dict(jumps)
        own = jumps[self.first]
        kept = sharp(jnp.minimum(own.rest, 1)) <= sharp(self.free_for + self.timer.tie)
        return {**jumps, self.first: own.each(lambda x: jnp.where(kept, x, 0))}

    def _jumped(self) -> State:
        """Each cell's state with its own jumps, while the other cells are taken to stay as they were."""
        sizes = {name: jump.size for name, jump in self.jumps.items()}
        moments = {name: jump.moment for name, jump in self.jumps.items()}
        after = _shifted(self.end, sizes)
        if is_affine(jax.make_jaxpr(functools.partial(self._change, self.end))(sizes)):
            mean = self._change(self.end, moments)
        else:  # exact for one spike, and linear in how the times of several differ from their mean
            whole = self._change(self.end, sizes)
            spread = self._change(self.end, {name: moments[name] - self.rest * sizes[name] for name in sizes})
            mean = {name: self.rest * whole[name] + spread[name] for name in whole}
        if self.setting.integrator != "euler":  # the change goes on to act, for half of the rest on average
            onward = self._change(after, {name: self.dt * self.rest / 2 * x for name, x in mean.items()})
            mean = _shifted(mean, onward)
        jumped = moved(after, mean, self.dt)
        return {name: if_arrived(self.arrived, jumped[name], self.end[name]) for name in jumped}

    def _change(self, state: State, shifts: State) -> State:
        """How the slopes change with these shifts. That of a cell that is held does not."""
        before, after = self.instant.slope(state), self.instant.slope(_shifted(state, shifts))
        change = {name: after[name] - before[name] for name in state}
        if self.cell._resets:
            free = sharp(self.free_for) > 0
            partly = (sharp(self.free_for) < sharp(self.rest)) & free
            share = jnp.where(partly, self.free_for / jnp.where(partly, self.rest, 1), free)
            change[self.first] = share * change[self.first]
        return change

    def _completed(self, state: State) -> State:
        state = self._passed_on(state)
        return state | {name: jnp.where(self.brief[name], x, state[name]) for name, x in self.exact.items()}

    def _passed_on(self, state: State) -> State:
        """The state after other cells have felt the jumps too, through couplings that are not spikes."""
        if not self.instant.rule.is_coupled:
            return state
        before, after = self.instant.sent(self.end), self.instant.sent(state)
        jumps = {slot: after[slot] - before[slot] for slot in before}
        kicked = Kicks(self.instant, state, jumps, self.rest).apply(self.dt)
        return kicked | {
            self.first: jnp.where(sharp(self.free_for) > 0, kicked[self.first], state[self.first])
        }


def _shifted(state: State, shifts: State) -> State:
    return state | {name: state[name] + shift for name, shift in shifts.items()}
