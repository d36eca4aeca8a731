"""The integrate-and-fire neuron."""

import jax

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import ResetFlow


class IntegrateAndFire(ResetFlow):
    """A leaky integrator with a threshold, or with g = 0 a perfect one.

        C dV/dt = -g (V - V_rest) + I + current
        at V = V_threshold:  V becomes V_reset

    Random starts lie between the reset and the threshold.

    Args:
        I: A constant applied current.
        g: The leak conductance. The membrane's time constant is C / g.
        C: The capacitance of the membrane.
        V_rest: The resting potential.
        V_threshold: The potential at which the cell fires.
        V_reset: The potential after a spike.
    """

    variables = ("V",)
    I: Parameter = 0.0
    g: Parameter = 1.0
    C: Parameter = 1.0
    V_rest: Parameter = 0.0
    V_threshold: Parameter = 1.0
    V_reset: Parameter = 0.0

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        return {"V": (-self.g * (state["V"] - self.V_rest) + self.I + current) / self.C}

    def reset(self, state: State) -> dict[str, Parameter]:
        return {"V": self.V_reset}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"V": uniform(self.V_reset, self.V_threshold)}

    def spike_level(self) -> Parameter:
        return self.V_threshold

    def _check(self) -> None:
        super()._check()
        checks.positive("C", self.C)
        checks.positive("V_threshold - V_reset", self.V_threshold - self.V_reset)
