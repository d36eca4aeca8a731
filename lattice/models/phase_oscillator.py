"""An oscillator reduced to its phase."""

import jax
import numpy as np

from lattice.core.arrays import Parameter, State
from lattice.core.protocol import Uniform
from lattice.equations.model import Flow


class PhaseOscillator(Flow):
    """A phase that turns evenly. With the coupling `Sinusoidal` it is the model of Kuramoto (1975).

        dtheta/dt = omega + current

    The phase is in radians, and is not folded: it grows by 2 pi with each turn. `Spikes` counts the turns, in
    either direction. Random starts are uniform on the circle.

    Args:
        omega: The natural frequency, in radians per unit of time.
    """

    variables = ("theta",)
    _is_phase = True
    omega: Parameter = 1.0

    def derivative(self, state: State, current: jax.Array) -> dict[str, Parameter]:
        return {"theta": self.omega + current}

    def initial(self, uniform: Uniform) -> dict[str, Parameter]:
        return {"theta": uniform(0.0, 2 * np.pi)}

    def _sense_of_turning(self) -> Parameter:
        return self.omega
