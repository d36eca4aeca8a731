"""The adaptive exponential integrate-and-fire neuron."""

import jax
import jax.numpy as jnp

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import ResetFlow

# The largest exponent, which keeps float32 finite. From there, infinity is 1e-13 membrane times away.
_STEEPEST = 30.0


class AdaptiveExponential(ResetFlow):
    """The model of Brette and Gerstner (2005), with their cell. Units are ms, mV, pA, nS and pF.

        C dV/dt = -g_L (V - E_L) + g_L Delta_T exp((V - V_T) / Delta_T) - w + I + current
        tau_w dw/dt = a (V - E_L) - w
        at V = V_spike:  V becomes V_reset, and w grows by b

    The upstroke reaches infinity in a finite time, and no fixed step follows it far. So the default `V_spike`
    is V_T + 5 Delta_T of this cell, 0.07 ms before that. A higher one, such as the paper's 20, runs without
    overflow, but each spike is then timed only to about a step.

    Args:
        I: A constant applied current.
        C: The capacitance of the membrane.
        g_L: The leak conductance.
        E_L: The reversal potential of the leak.
        V_T: The potential at which the exponential current takes over.
        Delta_T: The slope factor: the smaller it is, the sharper the onset of a spike.
        tau_w: The time constant of the adaptation current w.
        a: The conductance of subthreshold adaptation.
        b: The jump of w at each spike.
        V_reset: The potential after a spike.
        V_spike: The potential at which a spike is counted.
    """

    variables = ("V", "w")
    I: Parameter = 0.0
    C: Parameter = 281.0
    g_L: Parameter = 30.0
    E_L: Parameter = -70.6
    V_T: Parameter = -50.4
    Delta_T: Parameter = 2.0
    tau_w: Parameter = 144.0
    a: Parameter = 4.0
    b: Parameter = 80.5
    V_reset: Parameter = -70.6
    V_spike: Parameter = -40.4

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        # Stages of the integrator overshoot the spike, where the exponential would overflow.
        V, w = jnp.minimum(state["V"], self.V_spike), state["w"]
        upstroke = self.Delta_T * jnp.exp(jnp.minimum((V - self.V_T) / self.Delta_T, _STEEPEST))
        return {
            "V": (self.g_L * (self.E_L - V + upstroke) - w + self.I + current) / self.C,
            "w": (self.a * (V - self.E_L) - w) / self.tau_w,
        }

    def reset(self, state: State) -> dict[str, Parameter]:
        return {"V": self.V_reset, "w": state["w"] + self.b}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"V": uniform(self.E_L, self.V_T), "w": 0.0}

    def spike_level(self) -> Parameter:
        return self.V_spike

    def _check(self) -> None:
        super()._check()
        for name in ("C", "Delta_T", "tau_w"):
            checks.positive(name, getattr(self, name))
        checks.positive("V_spike - V_reset", self.V_spike - self.V_reset)
