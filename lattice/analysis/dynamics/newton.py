"""Newton's method from many starts at once."""

from collections.abc import Iterator

import numpy as np

from lattice.analysis.dynamics.residuals import Equations

_ITERATIONS = 150  # enough for a multiple root, to which Newton's method converges only linearly
_TINY = 1e-300


def solve(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve a stack of linear systems, the singular ones by least squares, in any units of the rows."""
    rows = np.abs(matrices).max(-1, initial=0)
    rows = np.where(rows > 0, rows, 1)
    try:
        return np.linalg.solve(matrices / rows[..., None], (vectors / rows)[..., None])[..., 0]
    except np.linalg.LinAlgError:
        if matrices.ndim == 2:
            return np.linalg.lstsq(matrices / rows[:, None], vectors / rows)[0]
        return np.array([solve(matrix, vector) for matrix, vector in zip(matrices, vectors)])


def in_batches(points: np.ndarray, starts: int) -> Iterator[np.ndarray]:
    """The points in batches whose size depends on `starts` alone, so that one compilation serves all."""
    count, size = points.shape
    length = -(-starts // -(-starts // max(1, 2**22 // size**2)))
    yield from np.resize(points, (-(-count // length), length, size))


class Newton:
    """A batch of points, each with its residual, its Jacobian and the step to subtract next.

    Steps are measured against `unit` plus the point's own magnitude. A point is `alive` if the equations
    are finite there. Points may run off to infinity, so use this with NumPy's warnings turned off.
    """

    def __init__(self, equations: Equations, value: float, points: np.ndarray, unit: np.ndarray) -> None:
        self.equations, self.value, self.points = equations, value, points.copy()
        self.unit = np.broadcast_to(unit, points.shape).copy()
        self.residuals, self.jacobians, self.alive = self._evaluate(points)
        self.steps = np.zeros_like(points)
        self.steps[self.alive] = self._step(self.alive, self.residuals)

    @property
    def sizes(self) -> np.ndarray:
        return self.unit + np.abs(self.points) + _TINY

    def length(self, steps: np.ndarray) -> np.ndarray:
        return np.abs(steps / self.sizes).max(1)

    def converge(self, *, guessed_unit: bool = False) -> None:
        """Move the points to roots. A unit that is only a guess fades, and has no say in when to stop.

        A step is halved until the old Jacobian would ask for a shorter one from where it lands. Unlike the
        size of the residual, that test does not depend on how fast each variable is.
        """
        share, again = np.ones(len(self.points)), np.zeros_like(self.points)
        if guessed_unit:
            self.unit += np.abs(self.steps)
        for _ in range(_ITERATIONS):
            enough = 1e-13 * (np.abs(self.points) if guessed_unit else self.sizes)
            active = self.alive & (np.abs(self.steps) > enough).any(1) & (share > 1e-6)
            if not active.any():
                break
            trials = self.points - share[:, None] * self.steps
            residuals, jacobians, finite = self._evaluate(trials)
            taken = active & finite
            again[taken] = self._step(taken, residuals)
            # A short step is taken even if it is no better, so that a start can leave a local minimum.
            taken &= (self.length(again) < self.length(self.steps)) | (share < 0.1)
            self.points[taken], self.residuals[taken] = trials[taken], residuals[taken]
            self.jacobians[taken] = jacobians[taken]
            if guessed_unit:
                self.unit[taken] /= 2
            self.steps[taken] = self._step(taken, residuals)
            share = np.where(taken, 1, share / 2)

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        residuals, jacobians = map(np.array, self.equations.linearized(points, self.value))
        return residuals, jacobians, np.isfinite(residuals).all(1) & np.isfinite(jacobians).all((1, 2))

    def _step(self, chosen: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        sizes = self.sizes[chosen]
        sizes = np.maximum(sizes / sizes.max(1, keepdims=True), 1e-100)
        return sizes * solve(self.jacobians[chosen] * sizes[:, None], residuals[chosen])
