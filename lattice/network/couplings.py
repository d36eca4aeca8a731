"""Gap junctions and chemical synapses.

All take a topology, a strength `g` (one number, or one per receiving cell), and `normalize`, which
divides each cell's current by its number of inputs.
"""

from typing import Any

import jax

from lattice.core.system import State
from lattice.network.inputs import Coupling


class Electrical(Coupling):
    """Gap junctions: current_i = g * sum over inputs j of w_ij (v_j - v_i). `g` may be negative."""

    def _emit(self, v: jax.Array, own: State) -> jax.Array:
        return v

    def _current(self, v: jax.Array, received: jax.Array, strength: Any) -> jax.Array:
        return received - strength * v
