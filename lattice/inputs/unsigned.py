"""A wiring with the magnitudes of its weights. Its sums tell when spikes arrive: see `Jump`."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.correlation import Kernel
from lattice.core.jumps import magnitude, sharp
from lattice.core.operators import Edges, Lagged, Offsets, Operator
from lattice.inputs.coupling import Coupling


class Unsigned(NamedTuple):
    operator: Operator
    is_needed: jax.Array  # if not, its sums are the absolute values of those with the signs


def of_one_sign(couplings: Mapping[str, Coupling], known: Collection[str], zeros: bool) -> tuple[str, ...]:
    """The couplings that send spikes with weights of one sign, and so need no sums without the signs.

    Args:
        couplings: By name.
        known: An earlier answer, which stands for weights that JAX traces.
        zeros: Whether weights may be 0. They must not be if a derivative by them may yet be taken.
    """

    def has_one_sign(name: str, weights: Any) -> bool:
        if checks.is_traced(weights) or not getattr(weights, "is_fully_addressable", True):
            return name in known
        lowest, highest = np.asarray(weights).min(initial=np.inf), np.asarray(weights).max(initial=-np.inf)
        return bool(lowest >= 0 or highest <= 0 if zeros else lowest > 0 or highest < 0)

    tables = {name: jax.tree.leaves(part.topology) for name, part in couplings.items() if part._sends_spikes}
    return tuple(name for name, found in tables.items() if len(found) == 1 and has_one_sign(name, *found))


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
