"""Gap junctions and chemical synapses.

All take a topology, a strength `g` (one number, or one per receiving cell), and `normalize`, which
divides each cell's current by its number of inputs.
"""

from dataclasses import KW_ONLY

import jax

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.inputs.base import Coupling


class Electrical(Coupling):
    """Gap junctions: current_i = g * sum over inputs j of w_ij (v_j - v_i). `g` may be negative."""

    def _emit(self, v: jax.Array, own: State) -> jax.Array:
        return v

    def _current(self, v: jax.Array, received: jax.Array, strength: jax.Array) -> jax.Array:
        return received - strength * v


class Sigmoidal(Coupling):
    """Instant chemical synapses: current_i = g (reversal - v_i) * sum over inputs j of w_ij T(v_j).

        T(v) = 1 / (1 + exp(-steepness (v - threshold)))

    The defaults are the usual ones for Hindmarsh-Rose cells, which they excite if `g` is positive.
    """

    _: KW_ONLY
    reversal: Parameter = 2.0
    threshold: Parameter = -0.25
    steepness: Parameter = 10.0

    def _emit(self, v: jax.Array, own: State) -> jax.Array:
        return jax.nn.sigmoid(self.steepness * (v - self.threshold))

    def _current(self, v: jax.Array, received: jax.Array, strength: jax.Array) -> jax.Array:
        return (self.reversal - v) * received


class Kinetic(Coupling):
    """Synapses whose channels open and close (Destexhe, Mainen and Sejnowski, 1994).

        dr_j/dt = alpha T(v_j) (1 - r_j) - beta r_j
        T(v) = 1 / (1 + exp(-steepness (v - threshold)))
        current_i = g (reversal - v_i) * sum over inputs j of w_ij r_j

    The open fraction is the variable "<input>.r", and starts at 0. Beside a map it moves by the exact
    solution over one step, with v held. `threshold` and `steepness` default to values for FitzHugh-Nagumo.
    """

    variables = ("r",)
    _: KW_ONLY
    alpha: Parameter
    beta: Parameter
    reversal: Parameter
    threshold: Parameter = 1.0
    steepness: Parameter = 10.0

    def _check(self) -> None:
        super()._check()
        checks.positive("alpha", self.alpha, or_zero=True)
        checks.positive("beta", self.beta)

    def _kinetics(self, v: jax.Array) -> dict[str, tuple[Parameter, Parameter]]:
        opening = self.alpha * jax.nn.sigmoid(self.steepness * (v - self.threshold))
        return {"r": (opening, opening + self.beta)}

    def _emit(self, v: jax.Array, own: State) -> jax.Array:
        return own["r"]

    def _current(self, v: jax.Array, received: jax.Array, strength: jax.Array) -> jax.Array:
        return (self.reversal - v) * received


class AMPA(Kinetic):
    """`Kinetic` with the rates of AMPA receptors, per ms, and voltages that excite a FitzHugh-Nagumo cell."""

    _: KW_ONLY
    alpha: Parameter = 1.1
    beta: Parameter = 0.19
    reversal: Parameter = 1.5


class GABA_A(Kinetic):
    """`Kinetic` with the rates of GABA_A receptors, per ms, and voltages that inhibit FitzHugh-Nagumo."""

    _: KW_ONLY
    alpha: Parameter = 5.0
    beta: Parameter = 0.18
    reversal: Parameter = -2.0
