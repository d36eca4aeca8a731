"""Barkley's excitable medium."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow

_TOP = 1 + 1e-6  # so that rounding cannot change the stability of the fixed point (1, 1)


class Barkley(Flow):
    """The local kinetics of an excitable medium (Barkley, 1991).

        du/dt = u (1 - u) (u - (v + b) / a) / epsilon + current
        dv/dt = u - v

    It rests at (0, 0), and fires once u exceeds b / a. With diffusion of u, the defaults give a spiral that
    rotates rigidly. Random starts have u in [0, 1] and v in [0, a].

    Only an input can carry u out of [0, 1]. There it would follow the threshold (v + b) / a to infinity, so
    the threshold takes v as at most a / 2 while u > 1, and as at least 0 while u < 0.

    Args:
        a: Sets the length of an excitation, which grows with it.
        b: Sets the threshold b / a.
        epsilon: The time scale of u, relative to that of v.
    """

    variables = ("u", "v")
    a: Parameter = 0.8
    b: Parameter = 0.05
    epsilon: Parameter = 0.02

    def derivative(self, state: State, current: jax.Array) -> State:
        u, v = state["u"], state["v"]
        held = jnp.where(u > _TOP, jnp.minimum(v, self.a / 2), jnp.where(u < 0, jnp.maximum(v, 0), v))
        threshold = (held + self.b) * (1 / self.a)  # the reciprocals are taken once for all cells
        return {"u": u * (1 - u) * (u - threshold) * (1 / self.epsilon) + current, "v": u - v}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"u": uniform(0.0, 1.0), "v": uniform(0.0, self.a)}

    def spike_level(self) -> Parameter:
        return 0.5

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(5 * noise, 0.3)  # most of the way to the resting branch, u = 0
