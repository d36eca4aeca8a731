"""The Izhikevich neuron."""

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import ResetFlow


class Izhikevich(ResetFlow):
    """A quadratic cell with recovery and a reset (Izhikevich, 2003), in mV and ms.

        dv/dt = 0.04 v^2 + 5 v + 140 - u + I + current
        du/dt = a (b v - u)
        at v = 30:  v becomes c, and u becomes u + d

    Random starts have v in [-70, -60] and u = b v.

    Args:
        I: A constant applied current.
        a: The rate of the recovery variable u.
        b: How strongly u follows the potential v.
        c: The potential after a spike.
        d: The jump of u at each spike.
    """

    variables = ("v", "u")
    I: Parameter = 0.0
    a: Parameter = 0.02
    b: Parameter = 0.2
    c: Parameter = -65.0
    d: Parameter = 2.0

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        v, u = state["v"], state["u"]
        return {"v": 0.04 * v**2 + 5 * v + 140 - u + self.I + current, "u": self.a * (self.b * v - u)}

    def reset(self, state: State) -> dict[str, Parameter]:
        return {"v": self.c, "u": state["u"] + self.d}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        v = uniform(-70.0, -60.0)
        return {"v": v, "u": self.b * v}

    def spike_level(self) -> Parameter:
        return 30.0

    def _check(self) -> None:
        super()._check()
        if not checks.is_traced(self.c) and np.any(self.c >= self.spike_level()):
            raise ValueError(f"c must be below the peak of {self.spike_level()}, got {np.max(self.c)}")
