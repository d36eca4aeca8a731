"""The package's couplings: gap junctions, chemical synapses, and the coupling of phases.

Each takes the arguments of `Coupling`. Below, v is the `variable` that it reads, and the current is what it
adds to its target.
"""

from dataclasses import KW_ONLY

import jax
import jax.numpy as jnp

from lattice.core import checks
from lattice.core.arrays import Parameter, State
from lattice.inputs.coupling import Coupling


class Electrical(Coupling):
    """Gap junctions, or diffusive coupling. `g` may be negative.

    With v the `variable` that it reads, and w the weights of the topology:

        current_i = g * sum over inputs j of w_ij (v_j - v_i)
    """

    def emit(self, state: State) -> dict[str, Parameter]:
        return {"v": self._read(state), "weight": 1}

    def receive(self, state: State, total: State) -> jax.Array:
        return total["v"] - total["weight"] * self._read(state)


class Additive(Coupling):
    """The weighted sum of what the sources hold, with no term of the cell's own.

    With v the `variable` that it reads, and w the weights of the topology:

        current_i = g * sum over inputs j of w_ij v_j
    """

    def emit(self, state: State) -> jax.Array:
        return self._read(state)


class Sinusoidal(Coupling):
    """The coupling of phases, after Kuramoto and Sakaguchi.

        current_i = g * sum over inputs j of w_ij sin(v_j - v_i - lag)

    Args:
        lag: The phase lag, in radians.
    """

    _: KW_ONLY
    lag: Parameter = 0.0

    def emit(self, state: State) -> State:
        return {"sin": jnp.sin(self._read(state)), "cos": jnp.cos(self._read(state))}

    def receive(self, state: State, total: State) -> jax.Array:
        own = self.emit(state)
        sine = total["sin"] * own["cos"] - total["cos"] * own["sin"]
        cosine = total["cos"] * own["cos"] + total["sin"] * own["sin"]
        return sine * jnp.cos(self.lag) - cosine * jnp.sin(self.lag)


class Sigmoidal(Coupling):
    """Chemical synapses that act at once.

        current_i = g (reversal - v_i) * sum over inputs j of w_ij T(v_j)
        T(v) = 1 / (1 + exp(-steepness (v - threshold)))

    The defaults are the usual ones for Hindmarsh-Rose cells, which they excite if `g` is positive.

    Args:
        reversal: The reversal potential. The synapse excites a cell whose potential is below it.
        threshold: The potential of the source at which the release T is half of its maximum.
        steepness: How sharply T rises at the threshold.
    """

    _: KW_ONLY
    reversal: Parameter = 2.0
    threshold: Parameter = -0.25
    steepness: Parameter = 10.0

    def emit(self, state: State) -> jax.Array:
        return jax.nn.sigmoid(self.steepness * (self._read(state) - self.threshold))

    def receive(self, state: State, total: jax.Array) -> jax.Array:
        return (self.reversal - self._read(state)) * total


class Kinetic(Coupling):
    """Synapses whose channels open and close (Destexhe, Mainen and Sejnowski, 1994).

        dr_j/dt = alpha T(v_j) (1 - r_j) - beta r_j
        T(v) = 1 / (1 + exp(-steepness (v - threshold)))
        current_i = g (reversal - v_i) * sum over inputs j of w_ij r_j

    The open fraction is the variable "<input>.r", and starts at 0. Beside a map it moves by the exact
    solution over one step, with v held. `threshold` and `steepness` default to values for FitzHugh-Nagumo.

    Args:
        alpha: The rate at which channels open under full release.
        beta: The rate at which they close.
        reversal: The reversal potential. The synapse excites a cell whose potential is below it.
        threshold: The potential of the source at which the release T is half of its maximum.
        steepness: How sharply T rises at the threshold.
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

    def emit(self, state: State) -> jax.Array:
        return state["r"]

    def receive(self, state: State, total: jax.Array) -> jax.Array:
        return (self.reversal - self._read(state)) * total

    def derivative(self, state: State, total: jax.Array) -> State:
        opening, rate = self._rates(state)
        return {"r": opening - rate * state["r"]}

    def update(self, state: State, total: jax.Array) -> State:
        _, rate = self._rates(state)
        return {"r": state["r"] - self.derivative(state, total)["r"] * jnp.expm1(-rate) / rate}

    def _rates(self, state: State) -> tuple[jax.Array, jax.Array]:
        """That of opening, and that at which r relaxes."""
        opening = jax.nn.sigmoid(self.steepness * (self._read(state) - self.threshold)) * self.alpha
        return opening, opening + self.beta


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
