"""The types of arrays, and small functions on pytrees of them."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.precision import widest

Array = np.ndarray | jax.Array  # results are NumPy's where their values are known, and JAX's where traced
Parameter = float | Array  # a number, or an array with one value per cell
Count = int | np.integer | Array  # one whole number, such as a step count, which may be traced
Values = Parameter | Sequence[float] | Sequence[Sequence[float]]  # numbers, as a user may write them
Shape = tuple[int, ...]
State = dict[str, jax.Array]
Tree = TypeVar("Tree")  # any pytree, where a function returns one of the same structure


def library_of(tree: object) -> ModuleType:
    """NumPy for values that are known, which needs no compilation, and `jax.numpy` for traced ones."""
    return jnp if checks.is_traced(tree) else np


def as_arrays(tree: Tree) -> Tree:
    """Turn Python's numbers into arrays, and move NumPy's arrays to the device once."""

    def convert(leaf: Parameter) -> Array:
        if isinstance(leaf, jax.Array):
            return leaf
        return jnp.asarray(leaf) if np.ndim(leaf) else np.asarray(leaf, widest())

    return jax.tree.map(convert, tree)


def blanks(tree: Tree) -> Tree:
    """The shapes and types of some arrays, without their values."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), tree)


def pick(tree: Tree, cells: np.ndarray | None) -> Tree:
    """The chosen cells of each array, by flat index. None chooses all."""
    return tree if cells is None else jax.tree.map(lambda array: _at_flat_indices(array, cells), tree)


def _at_flat_indices(array: Array, cells: np.ndarray) -> Array:
    """To flatten rows that several devices share unevenly, the compiler would gather them."""
    return array[np.unravel_index(cells, array.shape)] if array.ndim > 1 else array.reshape(-1)[cells]


def is_finite(tree: object) -> jax.Array:
    """Whether all values are."""
    return functools.reduce(jnp.logical_and, [jnp.isfinite(x).all() for x in jax.tree.leaves(tree)])
