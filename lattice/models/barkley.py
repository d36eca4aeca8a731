"""Barkley's excitable medium."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.model import Flow
from lattice.core.protocol import Uniform


class Barkley(Flow):
    """The local kinetics of an excitable medium (Barkley, 1991).

        du/dt = u (1 - u) (u - (v + b) / a) / epsilon + current
        dv/dt = u - v

    It rests at (0, 0), and fires once u exceeds b / a. With diffusion of u, the defaults give a spiral that
    rotates rigidly. Random starts have u in [0, 1] and v in [0, a].
    """

    variables = ("u", "v")
    a: Parameter = 0.8
    b: Parameter = 0.05
    epsilon: Parameter = 0.02

    def derivative(self, state: State, current: jax.Array) -> State:
        u, v = state["u"], state["v"]
        threshold = (v + self.b) * (1 / self.a)  # the reciprocals are taken once for all cells
        return {"u": u * (1 - u) * (u - threshold) * (1 / self.epsilon) + current, "v": u - v}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"u": uniform(0.0, 1.0), "v": uniform(0.0, self.a)}

    def spike_level(self) -> Parameter:
        return 0.5

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(5 * noise, 0.3)  # most of the way to the resting branch, u = 0
