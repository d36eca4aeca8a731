"""Two pulse-coupled Poincaré oscillators."""

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State, Values
from lattice.core.protocol import Drive, Setting, Step, Uniform
from lattice.equations.model import Map


class Pacemakers(Map):
    """A fast and a slow pacemaker that kick each other, as a map from one fast spike to the next.

    `phi` is the slow cell's phase, in turns, as the fast cell fires. With the phase transition curve f:

        p = f(phi + current, s2)
        phi' = p + tau                          if p < 1 - tau
               tau (1 - f((1 - p) / tau, s1))   otherwise, and the slow cell fired

    `Spikes` counts the slow cell's spikes, so its rate is the rotation number.

    Attributes:
        tau: The fast period over the slow one.
        s1: The kick that the fast cell receives.
        s2: The kick that the slow cell receives.
    """

    variables = ("phi",)
    _has_events = True
    tau: Parameter = 0.4
    s1: Parameter = 0.5
    s2: Parameter = 0.4

    @staticmethod
    def phase_transition(phi: Values, s: Values) -> jax.Array:
        """The phase just after a kick `s` at phase `phi`: atan2(sin 2 pi phi, cos 2 pi phi + s) / 2 pi."""
        phi, s = jnp.asarray(phi), jnp.asarray(s)
        phi = jnp.where(phi == 1, phi, phi - jnp.floor(phi))
        turn = jnp.abs(jnp.arctan2(jnp.sin(2 * np.pi * phi), jnp.cos(2 * np.pi * phi) + s)) / (2 * np.pi)
        # A kick keeps a cell on its half of the circle. Going by that, rounding cannot turn 1 into 0.
        return jnp.where(phi > 0.5, 1 - turn, turn)

    @staticmethod
    def phase_resetting(phi: Values, s: Values) -> jax.Array:
        """The advance of a phase in [0, 1] by a kick: `phase_transition(phi, s) - phi`."""
        return Pacemakers.phase_transition(phi, s) - jnp.asarray(phi)

    def update(self, state: State, current: jax.Array) -> State:
        p, fast = self._kicked(state, current)
        return {
            "phi": jnp.where(fast > 1, p + self.tau, self.tau * (1 - self.phase_transition(fast, self.s1)))
        }

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"phi": uniform(0.0, 1.0)}

    def _kicked(self, state: State, current: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slow cell's phase after its kick, and the fast cell's phase when the slow one is due."""
        p = self.phase_transition(state["phi"] + current, self.s2)
        return p, (1 - p) / self.tau

    def _advance(self, state: State, drive: Drive, setting: Setting) -> Step:
        felt = drive.at(state, 0.0)
        return Step(self._respond(state, felt), self._under(felt)._kicked(state, felt.current)[1] <= 1)

    def _check(self) -> None:
        super()._check()
        if not checks.is_traced(checks.positive("tau", self.tau)) and np.any(self.tau > 1):
            raise ValueError(
                f"tau is the fast period over the slow one, so it must be at most 1, got {np.max(self.tau)}"
            )
