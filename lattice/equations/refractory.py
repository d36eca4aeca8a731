"""The time after a reset during which a cell's first variable is held."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.layout import TIMER

if TYPE_CHECKING:
    from lattice.equations.model import Flow

_TIE = 1e-6


class Refractory:
    """One step of cells that are never held. `of` gives the right kind.

    Attributes:
        tie: In steps. A spike that comes at the instant of a release, to this rounding, comes after it.
    """

    tie: Parameter = _TIE

    @staticmethod
    def of(cell: "Flow", state: State, dt: jax.Array) -> "Refractory":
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

    def free_for(self) -> jax.Array:
        """For how many steps each cell has been released, up to 1. It is negative in those that are held."""
        raise NotImplementedError

    def counted_down(self, fired: jax.Array, rest: jax.Array) -> State:
        """The timer a step later."""
        return {}

    def restarted(self, fired: jax.Array, rest: jax.Array) -> State:
        """The timer as it is, except in the cells that fired."""
        return {}


class _Timed(Refractory):
    def __init__(self, first: str, duration: Parameter, left: jax.Array, dt: jax.Array) -> None:
        self.first, self.duration, self.left, self.dt = first, duration, left, dt
        self.tick = _tick(duration, dt)
        self.tie = jnp.maximum(_TIE, 8 * jnp.finfo(dt.dtype).eps * (duration / dt + 1))
        # A time of exactly 0 still has a derivative, which this step must take up.
        self.held = jnp.where(left < self.tick, jnp.where(left >= 0, left / self.tick, 0), 1)

    def slowed(self, slopes: State) -> State:
        return slopes | {self.first: (1 - self.held) * slopes[self.first]}

    def crossing(self, fired: jax.Array, share: jax.Array) -> tuple[jax.Array, jax.Array]:
        return fired & (self.held < 1), self.held + (1 - self.held) * share

    def after_reset(self, slopes: State, rest: jax.Array) -> State:
        return slopes | {self.first: (1 - _share(self.duration, rest * self.dt)) * slopes[self.first]}

    def unless_held(self, state: State, held: State, timer: State) -> State:
        return state | {self.first: jnp.where(timer[TIMER] >= 0, held[self.first], state[self.first])}

    def free_for(self) -> jax.Array:
        return -self.left / self.tick

    def counted_down(self, fired: jax.Array, rest: jax.Array) -> State:
        left = jnp.where(self.left >= 0, self.left - self.tick, -self.tick)
        return {TIMER: jnp.where(fired, self._wound_up(rest), left)}

    def restarted(self, fired: jax.Array, rest: jax.Array) -> State:
        return {TIMER: jnp.where(fired, self._wound_up(rest), self.left)}

    def _wound_up(self, rest: jax.Array) -> jax.Array:
        return self.duration * (self.tick / self.dt) - rest * self.tick


def _tick(duration: Parameter, dt: jax.Array) -> jax.Array:
    """What the timer counts for a step: dt, rounded so that it is subtracted without any further rounding.

    Those roundings would all have one sign, and in float32 would add up to a step within 5000 steps.
    """
    step, longest = jax.lax.stop_gradient((dt, duration + dt))
    last_digit = jnp.nextafter(longest, jnp.inf) - longest
    change = jnp.round(step / last_digit) * last_digit - step
    return dt + jnp.where(jnp.abs(change) < 0.01 * step, change, 0)


def _share(part: Parameter, whole: jax.Array) -> jax.Array:
    """`part / whole` within [0, 1], for a part that is not negative."""
    inside = part < whole
    return jnp.where(inside, part / jnp.where(inside, whole, 1), 1)
