"""The Hindmarsh-Rose neuron."""

import jax
import jax.numpy as jnp

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class HindmarshRose(Flow):
    """A cell that spikes, bursts and is chaotic (Hindmarsh and Rose, 1984).

        dx/dt = y - a x^3 + b x^2 - z + I + current
        dy/dt = c - d x^2 - y
        dz/dt = r (s (x - x_rest) - z)

    With the defaults it is silent below I = 1.3, bursts above, and is chaotic at 3.33. Random starts are
    uniform in [0, 1]. A burst begins with the first spike after a visit to the silent branch.

    Args:
        I: A constant applied current.
        r: The rate of the slow adaptation current z.
        x_rest: The potential at which z relaxes to 0.
        a: The cubic coefficient of the potential x.
        b: The quadratic coefficient of x.
        c: The constant drive of the fast recovery variable y.
        d: How strongly x^2 lowers y.
        s: The strength of the adaptation.
    """

    variables = ("x", "y", "z")
    I: Parameter = 0.0
    r: Parameter = 0.005
    x_rest: Parameter = -1.6
    a: Parameter = 1.0
    b: Parameter = 3.0
    c: Parameter = 1.0
    d: Parameter = 5.0
    s: Parameter = 4.0

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        x, y, z = state["x"], state["y"], state["z"]
        return {
            "x": y + (self.b - self.a * x) * x**2 - z + self.I + current,
            "y": self.c - self.d * x**2 - y,
            "z": self.r * (self.s * (x - self.x_rest) - z),
        }

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {name: uniform(0.0, 1.0) for name in self.variables}

    def spike_level(self) -> Parameter:
        return 0.5

    def _rearm_depth(self, noise: jax.Array) -> jax.Array:
        return jnp.minimum(5 * noise, 0.75)  # the troughs within a burst are lower still

    def burst_levels(self) -> tuple[Parameter, Parameter]:
        fold = 2 * (self.b - self.d) / (3 * self.a)  # where the silent branch of the fast flow ends
        return self.spike_level(), 0.85 * fold  # short pauses turn back before they reach it
