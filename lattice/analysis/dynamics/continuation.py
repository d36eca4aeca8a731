"""Pseudo-arclength continuation of a curve of fixed points."""

import warnings
from dataclasses import dataclass

import numpy as np

from lattice.analysis.dynamics.newton import solve
from lattice.analysis.dynamics.residuals import Equations

_SHORTEST = 1e-9  # the step at which a curve is taken to end
_STRAIGHT = np.cos(0.1)  # between the tangents at the two ends of a step
_FAR = 1e3  # where a curve has run off to infinity


@dataclass(frozen=True)
class Continuation:
    """A point holds the unknowns and then the parameter, each divided by its `scale`, as `bounds` are.

    Each residual is divided by the scale of its unknown, so that only the unit of time is left in it.
    """

    equations: Equations
    scale: np.ndarray
    bounds: np.ndarray
    step: float
    extent: float = 1.0  # the largest unknown among the fixed points that are known

    def linearized(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The residual, and its Jacobian with respect to the point."""
        columns = np.asarray(self.equations.extended(point * self.scale))
        columns = columns / self.scale[:-1, None]
        return columns[:, -1], columns[:, :-1] * self.scale

    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """The Jacobian of the residual with respect to the unknowns."""
        return self.linearized(point)[1][:, :-1]

    def correct(self, guess: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """Where the curve meets the plane through `guess`, or None if Newton's method does not get there."""
        point = guess
        for _ in range(10):
            residual, jacobian = self.linearized(point)
            if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
                break
            change = solve(np.vstack([jacobian, normal]), np.append(residual, 0))
            size = 1 + np.abs(point).max()
            if np.abs(change).max() < 1e-10 * size:
                solved = np.all(np.abs(residual) <= 1e-8 * size * np.abs(jacobian).sum(1))
                return point - change if solved else None
            point = point - change
        return None

    def tangent(self, point: np.ndarray, along: np.ndarray) -> np.ndarray:
        """The unit tangent that points the way of `along`."""
        tangent = solve(np.vstack([self.linearized(point)[1], along]), np.eye(len(point))[-1])
        return tangent / np.linalg.norm(tangent)

    def passes(self, curve: np.ndarray, point: np.ndarray) -> bool:
        """Whether a fixed point lies on the curve whose samples are given."""
        chords = np.diff(curve, axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        shares = np.clip(((point - curve[:-1]) * chords).sum(1) / lengths**2, 0, 1)
        feet = curve[:-1] + shares[:, None] * chords
        distances = np.linalg.norm(feet - point, axis=1)
        for index in np.flatnonzero(distances < 0.1 * lengths):
            found = self.correct(feet[index], chords[index])
            if found is not None and np.linalg.norm(found - point) < 1e-6:
                return True
        return bool(distances.min() < 1e-6)

    def heading(self, seed: np.ndarray) -> np.ndarray | None:
        """The tangent towards a higher parameter, or None if the fixed point is not isolated."""
        jacobian = self.linearized(seed)[1]
        if not np.isfinite(jacobian).all():
            return None
        sizes = np.linalg.norm(jacobian, axis=1, keepdims=True)
        _, singular, directions = np.linalg.svd(jacobian / np.maximum(sizes, 1e-12 * sizes.max() + 1e-300))
        # Along a line of fixed points at one value of the parameter, the tangent has no part in that.
        if singular[-1] < 1e-10 or abs(directions[-1, -1]) < 1e-10:
            return None
        return directions[-1] * np.copysign(1, directions[-1, -1])

    def through(self, seed: np.ndarray) -> np.ndarray | None:
        """Samples of the whole curve through a fixed point, or None if no single curve passes through it."""
        if (tangent := self.heading(seed)) is None:
            return None
        ahead = self._follow(seed, tangent)
        closed = len(ahead) > 1 and ahead[-1] is seed
        curve = np.array(ahead if closed else self._follow(seed, -tangent)[:0:-1] + ahead)
        return curve if len(curve) > 1 else None

    def _follow(self, seed: np.ndarray, tangent: np.ndarray) -> list[np.ndarray]:
        """Go one way until the curve leaves the bounds, closes, or ends where the equations jump."""
        points, step, most = [seed], self.step / 4, round(200 / self.step)
        while step > _SHORTEST:
            last = points[-1]
            guess = last + step * tangent
            point = self.correct(guess, tangent)
            # Only a corner is still bent over the shortest steps, and it is passed.
            corner = step < 100 * _SHORTEST
            if point is None or np.linalg.norm(point - guess) > (100 if corner else 0.1) * step:
                step /= 2
                continue
            onward = self.tangent(point, tangent)
            if not (onward @ tangent > (0 if corner else _STRAIGHT)):
                step /= 2
                continue
            if np.any((point < self.bounds[0] - 1e-9) | (point > self.bounds[1] + 1e-9)):
                return points + self._exit(last, point)
            if len(points) > 2 and self.passes(np.array([last, point]), seed):
                return [*points, seed]
            points.append(point)
            size = max(1, np.abs(point[:-1]).max())
            if size > _FAR * self.extent:
                break
            if len(points) > most:
                message = f"a branch was cut short after {most} points; bound it with region="
                warnings.warn(message, stacklevel=5)
                break
            tangent, step = onward, min(1.5 * step, self.step * size)
        return points

    def _exit(self, inside: np.ndarray, outside: np.ndarray) -> list[np.ndarray]:
        """The point between two others at which the curve meets the bounds, unless that is the first."""
        edge = np.clip(outside, *self.bounds)
        crossed = np.flatnonzero(np.abs(edge - outside) > 1e-9)
        shares = (edge - inside)[crossed] / (outside - inside)[crossed]
        guess = inside + shares.min() * (outside - inside)
        point = self.correct(guess, np.eye(len(guess))[crossed[shares.argmin()]])
        reach = np.linalg.norm(outside - inside)
        return [point] if point is not None and _SHORTEST < np.linalg.norm(point - inside) < 2 * reach else []
