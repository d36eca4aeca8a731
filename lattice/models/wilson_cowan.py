"""The Wilson-Cowan rate model."""

import jax
import jax.numpy as jnp
from jax.nn import sigmoid

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class WilsonCowan(Flow):
    """The activities of an excitatory and an inhibitory population (Wilson and Cowan, 1972).

        tau_e dE/dt = -E + (k_e - r_e E) S_e(c1 E - c2 I + P + current)
        tau_i dI/dt = -I + (k_i - r_i I) S_i(c3 E - c4 I + Q)
        S(x) = 1 / (1 + exp(-a (x - theta))) - 1 / (1 + exp(a theta)),   k = S(infinity)

    The defaults have two stable states for P between -0.40 and 0.30. Random starts are uniform in [0, 0.5].

    Args:
        P: The external input to the excitatory population E.
        Q: The external input to the inhibitory population I.
        c1: The weight from E to E.
        c2: The weight from I to E.
        c3: The weight from E to I.
        c4: The weight from I to I.
        a_e: The steepness of the response function S_e.
        a_i: The steepness of S_i.
        theta_e: The threshold of S_e.
        theta_i: The threshold of S_i.
        r_e: The refractory factor of E.
        r_i: The refractory factor of I.
        tau_e: The time constant of E.
        tau_i: The time constant of I.
    """

    variables = ("E", "I")
    P: Parameter = 0.0
    Q: Parameter = 0.0
    c1: Parameter = 12.0
    c2: Parameter = 4.0
    c3: Parameter = 13.0
    c4: Parameter = 11.0
    a_e: Parameter = 1.2
    a_i: Parameter = 1.0
    theta_e: Parameter = 2.8
    theta_i: Parameter = 4.0
    r_e: Parameter = 1.0
    r_i: Parameter = 1.0
    tau_e: Parameter = 1.0
    tau_i: Parameter = 1.0

    def derivative(self, state: State, current: jax.Array) -> State:
        E, I = state["E"], state["I"]
        to_e, to_i = self.c1 * E - self.c2 * I + self.P + current, self.c3 * E - self.c4 * I + self.Q
        return {
            "E": _change(E, to_e, self.a_e, self.theta_e, self.r_e) / self.tau_e,
            "I": _change(I, to_i, self.a_i, self.theta_i, self.r_i) / self.tau_i,
        }

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {name: uniform(0.0, 0.5) for name in self.variables}

    def spike_level(self) -> Parameter:
        return 0.2

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(noise / 2, 0.04)  # its cycles are shallow

    def _check(self) -> None:
        super()._check()
        checks.positive("tau_e", self.tau_e)
        checks.positive("tau_i", self.tau_i)


def _change(activity: jax.Array, x: jax.Array, a: Parameter, theta: Parameter, r: Parameter) -> jax.Array:
    at_zero = sigmoid(-a * theta)
    return -activity + (1 - at_zero - r * activity) * (sigmoid(a * (x - theta)) - at_zero)
