"""Sums whose weights are a full matrix. templates/dense.h multiplies by it."""

from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

PANEL = 32  # as in templates/dense.h

Matrix = TypeVar("Matrix", np.ndarray, jax.Array)


@dataclass(frozen=True)
class Dense:
    """Each cell sums all cells, with weights that `panels` has laid out. A weight of 0 is no edge."""


def panels(matrix: Matrix) -> Matrix:
    """A matrix with a row per target, in the order in which a kernel reads it.

    A panel has the weights of PANEL targets from the first source, then those from the second, and so on.
    """
    library, cells = np if isinstance(matrix, np.ndarray) else jnp, len(matrix)
    padded = library.pad(matrix, [(0, -cells % PANEL), (0, 0)])
    return padded.reshape(-1, PANEL, cells).swapaxes(1, 2).ravel()


def from_panels(weights: jax.Array, cells: int) -> jax.Array:
    """Undo `panels`."""
    return weights.reshape(-1, cells, PANEL).swapaxes(1, 2).reshape(-1, cells)[:cells]
