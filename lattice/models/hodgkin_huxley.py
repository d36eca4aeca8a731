"""The Hodgkin-Huxley neuron."""

import jax
import jax.numpy as jnp

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.exprel import over_exprel
from lattice.equations.model import Flow


class HodgkinHuxley(Flow):
    """The squid's giant axon (Hodgkin and Huxley, 1952), in mV from rest, ms and uA/cm^2.

        C dV/dt = g_Na m^3 h (E_Na - V) + g_K n^4 (E_K - V) + g_L (E_L - V) + I + current
        dq/dt = alpha_q(V) (1 - q) - beta_q(V) q        for each gate q of m, h and n

    A random start has V within 1 mV of rest, and the gates at their steady values for V = 0.

    Args:
        I: A constant applied current.
        C: The capacitance of the membrane, in uF/cm^2.
        g_Na: The largest sodium conductance, in mS/cm^2.
        g_K: The largest potassium conductance.
        g_L: The leak conductance.
        E_Na: The reversal potential of sodium.
        E_K: The reversal potential of potassium.
        E_L: The reversal potential of the leak.
    """

    variables = ("V", "m", "h", "n")
    I: Parameter = 0.0
    C: Parameter = 1.0
    g_Na: Parameter = 120.0
    g_K: Parameter = 36.0
    g_L: Parameter = 0.3
    E_Na: Parameter = 115.0
    E_K: Parameter = -12.0
    E_L: Parameter = 10.6

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        V, m, h, n = state["V"], state["m"], state["h"], state["n"]
        ionic = (
            self.g_Na * m**3 * h * (self.E_Na - V)
            + self.g_K * n**4 * (self.E_K - V)
            + self.g_L * (self.E_L - V)
        )
        gates = {q: alpha * (1 - state[q]) - beta * state[q] for q, (alpha, beta) in _rates(V).items()}
        return {"V": (ionic + self.I + current) / self.C, **gates}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        gates = {q: alpha / (alpha + beta) for q, (alpha, beta) in _rates(0.0).items()}
        return {"V": uniform(-1.0, 1.0), **gates}

    def spike_level(self) -> Parameter:
        return 50.0

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(10 * noise / self.C, 25.0)  # the troughs of the fastest firing are lower still

    def _check(self) -> None:
        super()._check()
        checks.positive("C", self.C)


def _rates(V: Parameter) -> dict[str, tuple[jax.Array, jax.Array]]:
    """The opening and closing rates (alpha, beta) of each gate."""
    return {
        "m": (over_exprel((25 - V) / 10), 4 * jnp.exp(-V / 18)),
        "h": (0.07 * jnp.exp(-V / 20), jax.nn.sigmoid((V - 30) / 10)),
        "n": (0.1 * over_exprel((10 - V) / 10), 0.125 * jnp.exp(-V / 80)),
    }
