"""The FitzHugh-Nagumo neuron."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class FitzHughNagumo(Flow):
    """An excitable cell in two variables (FitzHugh, 1961; Nagumo, Arimoto and Yoshizawa, 1962).

        dv/dt = v - v^3 / 3 - w + I + current
        dw/dt = phi (v + a - b w)

    With the defaults its rest is unstable for I between 0.331 and 1.419. Random starts have v in [-2, 2]
    and w in [-0.6, 1.4].

    Args:
        I: A constant applied current.
        a: The offset of the nullcline of the recovery variable w.
        b: How strongly w damps itself.
        phi: The rate of w, relative to that of v.
    """

    variables = ("v", "w")
    I: Parameter = 0.0
    a: Parameter = 0.7
    b: Parameter = 0.8
    phi: Parameter = 0.08

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        v, w = state["v"], state["w"]
        return {"v": v - v**3 / 3 - w + self.I + current, "w": self.phi * (v + self.a - self.b * w)}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"v": uniform(-2.0, 2.0), "w": uniform(-0.6, 1.4)}

    def spike_level(self) -> Parameter:
        return 1.0

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(10 * noise, 1.0)  # it lingers at the knee near 1, and has left that branch by 0
