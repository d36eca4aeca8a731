"""Whether the oscillation born at a Hopf or Neimark-Sacker point is stable."""

import itertools

import jax
import numpy as np

from lattice.analysis.dynamics.continuation import Continuation
from lattice.analysis.dynamics.newton import solve
from lattice.analysis.dynamics.residuals import Equations
from lattice.core.arrays import Array, Parameter
from lattice.tracing.compile_cache import jit


def is_subcritical(path: Continuation, point: np.ndarray, eigenvalue: complex) -> bool | None:
    """The sign of the first Lyapunov coefficient, or None where it does not decide.

    The coefficient is the cubic one of the normal form, found by projection on the critical eigenvector as
    in Kuznetsov's Elements of Applied Bifurcation Theory. Vectors are in the units of the path.
    """
    from scipy.linalg import eig

    equations, jacobian, scale = path.equations, path.jacobian(point), path.scale[:-1]
    x, value = point[:-1] * scale, point[-1] * path.scale[-1]
    flow, (roots, left, right) = equations.continuous, eig(jacobian, left=True)
    critical = np.abs(equations.growth(roots + (not flow))) < 1e-7 * abs(eigenvalue)
    resonant = not flow and min(abs(eigenvalue**order - 1) for order in (1, 2, 3, 4)) < 1e-6
    if critical.sum() != 2 or resonant:
        return None
    index = np.abs(roots + (not flow) - eigenvalue).argmin()
    q = right[:, index]
    p = left[:, index].conj() / (left[:, index].conj() @ q)

    def forms(*vectors: np.ndarray) -> list[np.ndarray]:
        """The second derivative along the first two complex vectors, and the third along all three."""
        picks = np.array(list(itertools.product((0, 1), repeat=3)))
        parts = np.array([[(v.real, v.imag)[i] for v, i in zip(vectors, pick)] for pick in picks])
        second, third = (
            np.asarray(form) / scale for form in _derivatives(equations, x, value, parts * scale)
        )
        return [1j ** picks[::2].sum(1) @ second[::2], 1j ** picks.sum(1) @ third]

    twice = 2 * eigenvalue if flow else eigenvalue**2 - 1
    square, cube = forms(q, q, q.conj())
    shift = solve(-jacobian, forms(q, q.conj(), q)[0])
    harmonic = solve(twice * np.eye(len(x)) - jacobian, square)
    terms = np.array([cube, 2 * forms(q, shift, q)[0], forms(q.conj(), harmonic, q)[0]]) @ p
    coefficient = (terms.sum() / (1 if flow else eigenvalue)).real
    return bool(coefficient > 0) if abs(coefficient) > 1e-8 * np.abs(terms).sum() else None


@jit
def _derivatives(
    equations: Equations, x: Array, value: Parameter, triples: Array
) -> tuple[jax.Array, jax.Array]:
    """For each three real vectors, the second derivative along the first two, and the third along all."""

    def along(triple: Array) -> tuple[jax.Array, jax.Array]:
        def first(x: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: equations.residual(x, value), (x,), (triple[0],))[1]

        return jax.jvp(lambda x: jax.jvp(first, (x,), (triple[1],))[1], (x,), (triple[2],))

    return jax.vmap(along)(triples)
