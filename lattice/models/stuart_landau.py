"""The Stuart-Landau oscillator."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class StuartLandau(Flow):
    """The normal form of a supercritical Hopf bifurcation, for z = x + i y.

        dz/dt = (mu + i omega) z - (1 + i shear) |z|^2 z + current

    For mu > 0 it has a cycle of radius sqrt(mu), which turns at omega - shear mu. With diffusion of both
    variables it is the complex Ginzburg-Landau equation. Random starts are uniform in [-1, 1].

    Args:
        mu: The growth rate of small oscillations. The bifurcation is at 0.
        omega: The angular frequency of small oscillations.
        shear: How much the frequency falls as the amplitude grows.
    """

    variables = ("x", "y")
    mu: Parameter = 1.0
    omega: Parameter = 1.0
    shear: Parameter = 0.0

    def derivative(self, state: State, current: jax.Array) -> State:
        x, y = state["x"], state["y"]
        square = x**2 + y**2
        growth, turning = self.mu - square, self.omega - self.shear * square
        return {"x": growth * x - turning * y + current, "y": growth * y + turning * x}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {name: uniform(-1.0, 1.0) for name in self.variables}

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        # The radius at which noise balances the drift: mu r^2 - r^4 + noise^2 = 0. It is positive for any mu.
        radius = jnp.sqrt(jnp.maximum(self.mu + jnp.sqrt(self.mu**2 + 4 * noise**2), 0) / 2)
        return jnp.minimum(5 * noise, radius / 2)
