"""What counts as a spike, and where within its step it lies: for the recorders and for synapses alike."""

from collections.abc import Container
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Parameter, State
from lattice.core.component import cast, is_users
from lattice.core.protocol import Anatomy, Setting, Step
from lattice.equations.model import Model
from lattice.tracing.dependencies import arguments_read


class Detector(NamedTuple):
    """Finds the rises of a variable through `level`. After one, a cell must fall to `rearm` to count again.

    Its memory is the array `armed`: 1 if a cell's next rise counts, and else 0. For a phase it is instead the
    number of the whole turn that the cell passed last. Only another one counts, so noise cannot count a turn
    twice.
    """

    cell: Model
    variable: str
    level: Parameter
    rearm: Parameter

    @property
    def watches_phase(self) -> bool:
        return self.cell._is_phase and self.variable == self.cell.variables[0]

    @property
    def _watches_threshold(self) -> bool:
        return self.cell._resets and self.variable == self.cell.variables[0]

    def armed_at(self, value: jax.Array) -> jax.Array:
        """`armed` for cells of which nothing else is known."""
        if not self.watches_phase:
            return (value <= self.rearm).astype(value.dtype)
        turns = turns_past(self.level, value)
        return jnp.where(self.cell._sense_of_turning() < 0, jnp.ceil(turns), jnp.floor(turns))

    def detect(
        self, armed: jax.Array, value: jax.Array, fired: jax.Array | None
    ) -> tuple[jax.Array, jax.Array]:
        """Which cells spike in the step that ends at `value`, and the new `armed`. Some `fired` a reset."""
        if self.watches_phase:
            turns = turns_past(self.level, value)
            forward, backward = turns >= armed + 1, turns <= armed - 1
            return forward | backward, jnp.where(forward, armed + 1, jnp.where(backward, armed - 1, armed))
        rose = value > self.level
        if self._watches_threshold:  # then it may rise through the level and be reset within one step
            rose |= jnp.asarray(fired) & (self.cell.spike_level() >= self.level)
        return rose & (armed > 0), jnp.where(value <= self.rearm, 1, jnp.where(rose, 0, armed))

    def rest(self, start: jax.Array, step: Step, jumping: Container[str]) -> jax.Array:
        """For the cells of a flow that spike in a step, the share of it that follows.

        Args:
            start: The variable before the step.
            step: What the step gave.
            jumping: The variables that a reset changes.
        """
        end = step.state[self.variable]
        if self.watches_phase:
            sense = jnp.where(end < start, -1, jnp.ones_like(end))
            start, end = sense * turns_past(self.level, start), sense * turns_past(self.level, end)
            return 1 - _share(start, end, jnp.floor(end))
        if step.rest is None or step.fired is None or self.variable not in jumping:
            return 1 - _share(start, end, self.level)
        if not self._watches_threshold:
            return jnp.where(step.fired, step.rest, 1 - _share(start, end, self.level))
        peak = jnp.where(step.fired, self.cell.spike_level(), end)
        return 1 - (1 - step.rest) * _share(start, peak, self.level)


def rearms_for_noise(cell: Model) -> bool:
    """Whether it is a built-in flow that says how far below its own spike level noise obliges it to fall.

    That depth shrinks to 0 with the noise, so that no oscillation is too shallow to count without it.
    """
    author = next(cls for cls in type(cell).__mro__ if "spike_level" in vars(cls))
    return type(cell)._rearm_depth is not Model._rearm_depth and not is_users(author)


def rearm_under(noise: Parameter, cell: Model, dtype: np.dtype) -> Parameter:
    """What such a flow must fall to between two spikes."""
    return cell.spike_level() - cell._rearm_depth(jax.lax.stop_gradient(jnp.asarray(noise, dtype)))


def is_rough(system: Anatomy, variable: str, setting: Setting) -> bool:
    """Whether white noise enters the equation of a variable. If not, it leaves that smooth."""
    cell = cast(system.cell, setting.dtype)
    if variable not in cell.variables:
        return False

    def slopes(noise: jax.Array, state: State) -> list[jax.Array]:
        return [cell._respond(state, felt)[variable] for felt in system.white_inputs(noise)]

    blank = jax.ShapeDtypeStruct(setting.shape, setting.dtype)
    return 0 in arguments_read(jax.make_jaxpr(slopes)(blank, dict.fromkeys(cell.variables, blank)))


def turns_past(level: Parameter, phase: jax.Array) -> jax.Array:
    """How far a phase is beyond a level, in turns."""
    return (phase - level) * (1 / (2 * np.pi))


def _share(start: jax.Array, end: jax.Array, level: Parameter) -> jax.Array:
    """How far along a line it reaches the level. Other cells get 0, since a NaN would reach the gradient."""
    crosses = (start <= level) & (level <= end) & (start < end)
    return jnp.where(crosses, (level - start) / jnp.where(crosses, end - start, 1), 0)
