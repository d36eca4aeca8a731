"""The way back in time, in the coordinates of the orthonormal vectors. It needs no step of the system.

An interval takes the orthonormal vectors Q to Q' R. So a displacement that has the coordinates c in Q' had
the coordinates R⁻¹ c in Q. All these matrices are upper triangular, and so column j depends on no later one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from lattice.core.arrays import Array
from lattice.core.precision import widest
from lattice.tracing.compile_cache import jit


class Triangle(NamedTuple):
    """An upper triangular matrix whose columns may differ in length beyond the range of floats."""

    columns: Array  # each of length 1
    logs: Array  # ln of their true lengths

    @staticmethod
    def identity(k: int) -> "Triangle":
        return Triangle(np.eye(k, dtype=widest()), np.zeros(k, widest()))

    @staticmethod
    def inverse_of(r: jax.Array, lost: jax.Array) -> "Triangle":
        """R⁻¹. The columns of `lost` vectors are those of the identity, to keep NaN out of products."""
        identity = jnp.eye(len(r), dtype=widest())
        r = jnp.where(lost, identity, r.astype(widest()))
        diagonal = jnp.diag(r)
        columns = solve_triangular(r / diagonal, identity, unit_diagonal=True)
        # That is the inverse of R with its columns divided, so its rows remain to be divided.
        return _scaled_product(Triangle(identity * jnp.sign(diagonal), -jnp.log(jnp.abs(diagonal))), columns)


def _scaled_product(left: Triangle, right: Array) -> Triangle:
    sizes = jnp.log(jnp.abs(right)) + left.logs[:, None]
    largest = sizes.max(axis=0)
    columns = jnp.matmul(left.columns, jnp.sign(right) * jnp.exp(sizes - largest), precision="highest")
    lengths = jnp.linalg.norm(columns, axis=0)
    return Triangle(columns / lengths, largest + jnp.log(lengths))


@jit
def product(left: Triangle, right: Triangle) -> Triangle:
    """The way back through two stretches of the orbit, of which `left` is the earlier."""
    columns, logs = _scaled_product(left, right.columns)
    return Triangle(columns, logs + right.logs)


@jit
def walk_back(ways: Triangle, guess: Array) -> Triangle:
    """The coordinates of the covariant vectors at each sample.

    Args:
        ways: For each sample the way back to it: from the next, or from the end of the backward transient.
        guess: The upper triangular coordinates to start from at that end.

    Returns:
        The coordinates as columns. Their `logs` tell how much they grew on the way back to the sample.
    """

    def step(later: Array, way: Triangle) -> tuple[Array, Triangle]:
        here = _scaled_product(way, later)
        return here.columns, here

    return jax.lax.scan(step, guess, ways, reverse=True)[1]
