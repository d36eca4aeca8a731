"""Distances between states of a cell that is reset.

A cell just before its reset and one just after it are a moment apart, though their voltages differ by the
whole jump. Taken at face value, that difference says that an early cell is late, and nudging undoes its
spike. So the jump is taken out, as 2 pi is from a difference of phases.
"""

from collections.abc import Mapping
from typing import cast

import jax.numpy as jnp

from lattice.core.arrays import Array, State
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.equations.model import ResetFlow


def difference(system: System, state: Mapping[str, Array], other: Mapping[str, Array]) -> State:
    """`state` - `other` in the variables of `other`, less a reset where one lies between the two."""
    plain = {name: jnp.asarray(state[name] - values) for name, values in other.items()}
    cell = cast(ResetFlow, anatomy(system).cell)
    if not anatomy(system).resets or (voltage := cell.variables[0]) not in other:
        return plain
    peak = {name: jnp.asarray(values) for name, values in state.items()}
    peak[voltage] = jnp.broadcast_to(cell.spike_level(), peak[voltage].shape)
    jump = {name: peak[name] - values for name, values in cell._restart(peak).items()}
    turns = jnp.where(jnp.abs(plain[voltage]) > jump[voltage] / 2, jnp.sign(plain[voltage]), 0)
    return {name: values - turns * jump[name] for name, values in plain.items()}
