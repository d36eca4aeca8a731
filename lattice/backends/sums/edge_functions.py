"""Sums of a function of the two cells at an edge, in plain JAX, over tables with a row for each target."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lattice.core.arrays import Array, State

EdgeFunction = Callable[[State, State], State]


class Ends(NamedTuple):
    """The values at both ends of some edges. They broadcast against each other."""

    source: State
    target: State


def sum_rows(function: EdgeFunction, ends: Ends, present: Array, weights: Array | None, spare: Ends) -> State:
    """The weighted sum of the function along each row of a table.

    Args:
        function: What travels along an edge.
        ends: Its arguments at each place of the table.
        present: The places that hold an edge.
        weights: One for each place, or None for all 1.
        spare: The ends of any one edge. The empty places take them, since the function may be singular
            where there is no edge, and a term that is left out would still make a gradient NaN.
    """
    filled = jax.tree.map(
        lambda own, other: jnp.where(present, own, jax.lax.stop_gradient(other)), ends, spare
    )
    return {
        key: jnp.where(present, terms if weights is None else weights * terms, 0).sum(1)
        for key, terms in function(*filled).items()
    }


def one_edge(cells: Ends, source: Array | int, target: Array | int) -> Ends:
    """The ends of the edge between two cells, given the values of all."""
    return Ends(
        {key: values.ravel()[source] for key, values in cells.source.items()},
        {key: values.ravel()[target] for key, values in cells.target.items()},
    )


def sum_pairs(
    function: EdgeFunction, cells: Ends, present: Array, weights: Array | None, spare: Ends
) -> State:
    """`sum_rows` for a table with a column for each source."""
    shape = jax.tree.leaves(cells)[0].shape

    def sums(cells: Ends) -> State:
        source = {key: values.reshape(1, -1) for key, values in cells.source.items()}
        target = {key: values.reshape(-1, 1) for key, values in cells.target.items()}
        return sum_rows(function, Ends(source, target), present, weights, spare)

    # A gradient then keeps a value per cell for each step, not one per edge.
    return {
        key: total.reshape(shape) for key, total in jax.checkpoint(sums, prevent_cse=False)(cells).items()
    }
