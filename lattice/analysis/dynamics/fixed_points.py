"""Fixed points and their stability."""

from collections.abc import Mapping
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.dynamics.residuals import Equations, equations_of
from lattice.core import checks
from lattice.core.arrays import Parameter, Values
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System

_ITERATIONS = 150  # enough for a multiple root, to which Newton's method converges only linearly
_SAME = 1e-6  # roots closer than this, relative to their size, are one
_NEUTRAL = 1e-7  # a double root is known to about 1e-8, and so is its eigenvalue


class FixedPoint(Result):
    """A state that does not change.

    Attributes:
        state: The value of each variable, which `simulate` takes as `state=`.
        eigenvalues: Those of the Jacobian, least stable first. For a map they are the multipliers.
        jacobian: Of the derivative or the update. Its rows go through the variables that are not frozen, and
            within each through the cells.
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
            Other variables are unbounded, and start at all distances from the model's own random start.
        frozen: Variables to hold at a value, such as the slow one of a burster.
        starts: How many to try.
        seed: For the starts.

    Example:
        (rest,) = lt.analysis.fixed_points(lt.FitzHughNagumo(I=0.0))
        rest.state["v"], rest.eigenvalues, rest.kind
    """
    equations = equations_of(system, frozen)
    return [
        _describe(equations, x, jacobian)
        for x, jacobian in find_roots(equations, equations.bounds(region), 0.0, starts, seed)
    ]


def find_roots(
    equations: Equations, bounds: np.ndarray, value: float, starts: int, seed: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The distinct zeros of the residual within the bounds, each with its Jacobian."""
    points = _scatter(equations, bounds, checks.whole("starts", starts, 1), checks.whole("seed", seed))
    (low, high), (count, size) = bounds, points.shape
    unit = np.minimum(high - low, 1)
    batches = -(-count // max(1, 2**22 // size**2))
    roots: list[tuple[np.ndarray, np.ndarray]] = []
    for batch in np.resize(points, (batches, -(-count // batches), size)):
        with np.errstate(all="ignore"):  # starts may run off to infinity
            found = _newton(equations, batch, value, unit)
        for x, jacobian in zip(*found):
            scale = unit + np.abs(x)
            inside = np.all((low - 1e-9 * scale <= x) & (x <= high + 1e-9 * scale))
            if inside and not any(np.all(np.abs(x - other) < _SAME * scale) for other, _ in roots):
                roots.append((x, jacobian))
    return sorted(roots, key=lambda root: tuple(np.round(root[0] / unit, 8)))


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve a stack of linear systems, the singular ones by least squares."""
    try:
        return np.linalg.solve(matrices, vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.linalg.lstsq(matrices, vectors)[0]
        return np.array([solve(matrix, vector) for matrix, vector in zip(matrices, vectors)])


def _scatter(equations: Equations, bounds: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Starts: a Latin hypercube where there are bounds, and else a cloud around the model's random start."""
    rng, shape = np.random.default_rng(seed), (count, *equations.setting.shape)

    def uniform(low: Parameter, high: Parameter) -> jax.Array:
        return jnp.asarray(low + (high - low) * rng.random(shape))

    drawn = anatomy(equations.system).initial(uniform)
    points = np.hstack([np.broadcast_to(drawn[name], shape).reshape(count, -1) for name in equations.free])
    points = np.nan_to_num(points.astype(float), posinf=0, neginf=0)
    points += (1 + np.abs(points)) * 10 ** rng.uniform(-2, 1.5, (count, 1)) * rng.normal(size=points.shape)
    for index in np.flatnonzero(np.isfinite(bounds[0])):
        points[:, index] = np.interp(rng.permutation(count) + rng.random(count), (0, count), bounds[:, index])
    # Identical cells have synchronous fixed points, which independent starts in many dimensions would miss.
    alike = points.reshape(count, -1, equations.cells)[::4]
    alike[...] = alike[..., :1]
    return points


def _newton(
    equations: Equations, points: np.ndarray, value: float, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points that converge, best first, and their Jacobians.

    A step is halved until the old Jacobian would ask for a shorter one from where it lands. Unlike the size
    of the residual, that test does not depend on how fast each variable is.
    """

    def evaluate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residuals, jacobians = map(np.array, equations.linearized(points, value))
        return residuals, jacobians, np.isfinite(residuals).all(1) & np.isfinite(jacobians).all((1, 2))

    def length(steps: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.abs(steps / (unit + np.abs(at))).max(1)

    residuals, jacobians, alive = evaluate(points)
    steps, share = np.zeros_like(points), np.ones(len(points))
    steps[alive] = solve(jacobians[alive], residuals[alive])
    for _ in range(_ITERATIONS):
        active = alive & (length(steps, points) > 1e-13) & (share > 1e-6)
        if not active.any():
            break
        trials = points - share[:, None] * steps
        new_residuals, new_jacobians, finite = evaluate(trials)
        taken = active & finite
        again = length(solve(jacobians[taken], new_residuals[taken]), points[taken])
        # A short step is taken even if it is no better, so that a start can leave a local minimum.
        taken[taken] = (again < length(steps[taken], points[taken])) | (share[taken] < 0.1)
        points[taken], residuals[taken] = trials[taken], new_residuals[taken]
        jacobians[taken] = new_jacobians[taken]
        steps[taken] = solve(jacobians[taken], residuals[taken])
        share = np.where(taken, 1, share / 2)
    allowed = 1e-14 + 1e-10 * np.einsum("kij,kj->ki", np.abs(jacobians), unit + np.abs(points))
    # Far out, a residual such as exp(-x) underflows to zero together with its slope. That is no root.
    flat = ~jacobians.any((1, 2)) & (np.abs(points / unit).max(1) > 20)
    good = alive & ~flat & (length(steps, points) < _SAME / 10) & (np.abs(residuals) <= allowed).all(1)
    order = np.argsort(length(steps, points)[good])
    return points[good][order], jacobians[good][order]


def _describe(equations: Equations, x: np.ndarray, jacobian: np.ndarray) -> FixedPoint:
    eigenvalues = equations.spectrum(jacobian)
    growth = equations.growth(eigenvalues)
    # Rounding splits a repeated real eigenvalue into a pair with a small imaginary part.
    turning = np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)
    spirals = turning[growth > 0][-1:].any() or turning[growth < 0][:1].any()
    if np.abs(growth).min() < _NEUTRAL:
        kind = "non-hyperbolic"
    elif growth[0] > 0 > growth[-1]:
        kind = "saddle-focus" if spirals else "saddle"
    else:
        kind = ("stable " if growth[0] < 0 else "unstable ") + ("focus" if spirals else "node")
    whole = jacobian + np.eye(len(x)) * (not equations.continuous)
    return FixedPoint(equations.state(x), eigenvalues, whole, kind.startswith("stable"), kind)
