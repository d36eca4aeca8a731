"""The time after a reset during which a cell's first variable is held."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.layout import TIMER

if TYPE_CHECKING:
    from lattice.equations.model import ResetFlow


class Refractory:
    """One step of cells that are never held. `of` gives the right kind."""

    @staticmethod
    def of(cell: "ResetFlow", state: State, dt: jax.Array) -> "Refractory":
        duration = cell._refractory_time()
        return Refractory() if duration is None else _Timed(cell.variables[0], duration, state[TIMER], dt)

    def slowed(self, slopes: State) -> State:
        """The slopes over the step, with the first variable's averaged over the time that it is held."""
        return slopes

    def crossing(self, fired: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Which cells fire, and at what share of the step, given those of the slowed path."""
        return fired, share

    def after_reset(self, slopes: State, rest: jax.Array) -> State:
        """As `slowed`, for the rest of the step after a reset."""
        return slopes

    def unless_held(self, state: State, held: State, timer: State) -> State:
        """The state, but with the first variable of `held` in cells that are held as the step ends."""
        return state

    def counted_down(self, fired: jax.Array, rest: jax.Array) -> State:
        """The timer a step later."""
        return {}

    def restarted(self, fired: jax.Array, rest: jax.Array) -> State:
        """The timer as it is, except in the cells that fired."""
        return {}


class _Timed(Refractory):
    def __init__(self, first: str, duration: Parameter, left: jax.Array, dt: jax.Array) -> None:
        self.first, self.duration, self.left, self.dt = first, duration, left, dt
        self.held = jnp.where(left < dt, jnp.where(left > 0, left / dt, 0), 1)

    def slowed(self, slopes: State) -> State:
        return slopes | {self.first: (1 - self.held) * slopes[self.first]}

    def crossing(self, fired: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        return fired & (self.held < 1), self.held + (1 - self.held) * share

    def after_reset(self, slopes: State, rest: jax.Array) -> State:
        return slopes | {self.first: (1 - _share(self.duration, rest * self.dt)) * slopes[self.first]}

    def unless_held(self, state: State, held: State, timer: State) -> State:
        return state | {self.first: jnp.where(timer[TIMER] >= 0, held[self.first], state[self.first])}

    def counted_down(self, fired: jax.Array, rest: jax.Array) -> State:
        left = jnp.where(self.left > 0, self.left - self.dt, -self.dt)
        return {TIMER: jnp.where(fired, self.duration - rest * self.dt, left)}

    def restarted(self, fired: jax.Array, rest: jax.Array) -> State:
        return {TIMER: jnp.where(fired, self.duration - rest * self.dt, self.left)}


def _share(part: Parameter, whole: jax.Array) -> jax.Array:
    """`part / whole` within [0, 1]."""
    inside = (part > 0) & (part < whole)
    return jnp.where(inside, part / jnp.where(inside, whole, 1), part > 0)
