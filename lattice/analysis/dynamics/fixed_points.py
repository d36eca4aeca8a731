"""Fixed points and their stability."""

from collections.abc import Mapping
from dataclasses import field

import numpy as np

from lattice.analysis.dynamics.residuals import Equations, equations_of
from lattice.analysis.dynamics.roots import Root, RootSearch
from lattice.backends.placement import for_search
from lattice.core.arrays import Values
from lattice.core.result import Result
from lattice.core.system import System

_NEUTRAL = 1e-7  # a double root is known to about 1e-8 of its size, and so is its eigenvalue


class FixedPoint(Result):
    """A state that does not change.

    Attributes:
        state: The value of each variable, which `simulate` takes as `state=`.
        eigenvalues: Those of the Jacobian, least stable first. For a map they are the multipliers.
        jacobian: Of the derivative or the update. Its rows go through the variables that are not frozen, and
            within each through the cells, but for those outside a mask.
        stable: Whether every eigenvalue has a negative real part, or for a map a modulus below 1.
        kind: "stable node", "stable focus", "unstable node", "unstable focus", "saddle", "saddle-focus" or
            "non-hyperbolic". It is a focus if the eigenvalue nearest to neutral is complex, and a
            saddle-focus if that holds on the stable or the unstable side.
    """

    state: dict[str, float | np.ndarray]
    eigenvalues: np.ndarray
    jacobian: np.ndarray
    stable: bool = field(metadata={"static": True})
    kind: str = field(metadata={"static": True})


@for_search()
def fixed_points(
    system: System,
    region: Mapping[str, tuple[float, float]] | None = None,
    *,
    frozen: Mapping[str, Values] | None = None,
    starts: int = 256,
    seed: int = 0,
) -> list[FixedPoint]:
    """The fixed points that Newton's method finds from many starts, in order of the first variable.

    No search can prove that it found all. With many unknowns, see whether more starts find more.

    Args:
        system: A model or a small network, without noise or inputs that change with time.
        region: The (low, high) of some or all variables. The starts fill it, and points outside are dropped.
            Other variables are unbounded, and start at all magnitudes around the model's own random start.
        frozen: Variables to hold at a value, such as the slow one of a burster.
        starts: How many to try.
        seed: For the starts.

    Example:
        (rest,) = lt.analysis.fixed_points(lt.FitzHughNagumo(I=0.0))
        rest.state["v"], rest.eigenvalues, rest.kind
    """
    equations = equations_of(system, frozen)
    search = RootSearch(equations, equations.bounds(region), [0.0], starts, seed)
    return [_describe(equations, root, search.unit) for root in search.roots[0]]


def _is_neutral(equations: Equations, root: Root, unit: np.ndarray, eigenvalues: np.ndarray) -> bool:
    """Whether an eigenvalue is neutral, as far as rounding and the error of the root let one tell."""
    growth, moduli = equations.growth(eigenvalues), np.abs(eigenvalues)
    if np.any(np.abs(growth) <= _NEUTRAL * moduli + 1e-14 * moduli.max()):
        return True
    # A flow has no rate to compare with but its own. So see if the growth survives the error of the root.
    # It has to fail on both sides, since at a corner of the equations it jumps on one.
    error = _NEUTRAL / 2 * (unit + np.abs(root.x)) + 4 * np.abs(root.step)
    error *= np.random.default_rng(0).uniform(0.5, 1, len(error))  # so that no symmetry hides the change
    nearby = np.asarray(equations.linearized(root.x + np.array([error, -error]), 0.0)[1])
    changes = [
        np.abs(equations.growth(equations.spectrum(jacobian * unit / unit[:, None])) - growth)
        for jacobian in nearby
        if np.isfinite(jacobian).all()
    ]
    return bool(changes) and bool(np.any(np.min(changes, axis=0) > np.abs(growth)))


def _describe(equations: Equations, root: Root, unit: np.ndarray) -> FixedPoint:
    x, jacobian, _ = root
    eigenvalues = equations.spectrum(jacobian * unit / unit[:, None])
    growth = equations.growth(eigenvalues)
    # Rounding splits a repeated real eigenvalue into a pair with a small imaginary part.
    turning = np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)
    spirals = turning[growth > 0][-1:].any() or turning[growth < 0][:1].any()
    if _is_neutral(equations, root, unit, eigenvalues):
        kind = "non-hyperbolic"
    elif growth[0] > 0 > growth[-1]:
        kind = "saddle-focus" if spirals else "saddle"
    else:
        kind = ("stable " if growth[0] < 0 else "unstable ") + ("focus" if spirals else "node")
    whole = jacobian + np.eye(len(x)) * (not equations.continuous)
    return FixedPoint(equations.state(x), eigenvalues, whole, kind.startswith("stable"), kind)
