"""A wiring with the magnitudes of its weights. Its sums tell when spikes arrive: see `Jump`."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.correlation import Kernel
from lattice.core.jumps import magnitude, sharp
from lattice.core.operators import Edges, Lagged, Offsets, Operator


class Unsigned(NamedTuple):
    operator: Operator
    is_needed: jax.Array  # if not, its sums are the absolute values of those with the signs


def without_signs(operator: Any, dtype: np.dtype) -> Unsigned | None:
    """None if it is known beforehand that no weight is negative or can be differentiated at 0."""
    if isinstance(operator, Offsets):
        if operator.kernel.static and np.all(operator.kernel.weights >= 0):
            return None
        weights = jnp.asarray(operator.kernel.weights, dtype)
        return Unsigned(replace(operator, kernel=Kernel(magnitude(weights), static=False)), jnp.array(True))
    if hasattr(operator, "tables"):  # edges with lags, which several devices share
        found = without_signs(operator.tables, dtype)
        return found and found._replace(operator=replace(operator, tables=found.operator))
    if getattr(operator, "weights", None) is None:
        return None
    given = jax.tree.map(lambda x: jnp.asarray(x, dtype), operator.weights)
    lowest = jnp.min(jnp.array([sharp(x).min(initial=np.inf) for x in jax.tree.leaves(given)]))
    highest = jnp.max(jnp.array([sharp(x).max(initial=-np.inf) for x in jax.tree.leaves(given)]))
    if isinstance(operator, Edges | Lagged):
        return Unsigned(replace(operator, weights=magnitude(given)), (lowest <= 0) & (highest >= 0))
    # The tables of a back end are padded with zeros, and are not used where weights are differentiated.
    return Unsigned(replace(operator, weights=jax.tree.map(jnp.abs, given)), (lowest < 0) & (highest > 0))
