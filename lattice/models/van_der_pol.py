"""The van der Pol oscillator."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class VanDerPol(Flow):
    """The relaxation oscillator of van der Pol (1926). A current acts as a force.

        dx/dt = y
        dy/dt = mu (1 - x^2) y - x + current

    Random starts are uniform in [-2, 2].

    Args:
        mu: The strength of the nonlinear damping. Large values give relaxation oscillations.
    """

    variables = ("x", "y")
    mu: Parameter = 1.0

    def derivative(self, state: State, current: jax.Array) -> State:
        x, y = state["x"], state["y"]
        return {"x": y, "y": self.mu * (1 - x**2) * y - x + current}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {name: uniform(-2.0, 2.0) for name in self.variables}

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(5 * noise, 0.5)  # a quarter of the amplitude
