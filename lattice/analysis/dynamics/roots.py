"""The search for the zeros of a system's equations, in whatever units they are written.

A survey from starts of all magnitudes finds the unit of each variable: a size that is typical of it. The
search proper then spreads its starts, and sets every tolerance, by those units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.dynamics.newton import Newton, in_batches
from lattice.analysis.dynamics.residuals import Equations
from lattice.analysis.dynamics.units import resolved_sizes, units_of
from lattice.core import checks
from lattice.core.arrays import Parameter
from lattice.core.memory import require_memory
from lattice.core.protocol import anatomy
from lattice.equations.model import Model

SAME = 1e-6  # roots closer than this, relative to their size, are one
_DECADES = 12  # to either side of 1, over which the survey spreads its starts
_FEWEST_SURVEYED = 64


class Root(NamedTuple):
    """A zero of the residual, with the Jacobian there and the step that Newton's method would take next."""

    x: np.ndarray
    jacobian: np.ndarray
    step: np.ndarray


class RootSearch:
    """The roots within `bounds` at each of some `values` of the parameter, and the `unit` of each unknown."""

    def __init__(
        self, equations: Equations, bounds: np.ndarray, values: Sequence[float], starts: int, seed: int
    ) -> None:
        self.equations, self.bounds = equations, bounds
        self.starts, seed = checks.whole("starts", starts, 1), checks.whole("seed", seed)
        require_memory(f"starts={self.starts:,}", 80 * self.starts * bounds.shape[1], "try fewer")
        generators = [np.random.default_rng(seed + index) for index in range(len(values))]
        with np.errstate(all="ignore"):  # starts may run off to infinity
            surveys = [self._survey(value, rng) for value, rng in zip(values, generators)]
            sizes = np.vstack([sizes for _, sizes in surveys])
            self.unit = units_of(equations, values[len(values) // 2], sizes, bounds)
            self.roots = [
                self._search(value, np.vstack([self._scatter(rng, self.unit), self._leads(*survey)]))
                for value, rng, survey in zip(values, generators, surveys)
            ]

    def _survey(self, value: float, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Where starts of all magnitudes end, and the `resolved_sizes` there."""
        equations, rounds = self.equations, -(-_FEWEST_SURVEYED // self.starts)
        starts = []
        for _ in range(rounds):
            decades = rng.uniform(-_DECADES, _DECADES, (self.starts, len(equations.free)))
            decades[1::4] = decades[1::4, :1]  # variables often share a unit,
            decades[::4] = 0  # and most often it is 1
            starts.append(self._scatter(rng, equations.per_unknown(10**decades)))
        ends, sizes = [], []
        for batch in in_batches(np.vstack(starts), self.starts):
            newton = Newton(equations, value, batch, np.abs(batch))
            newton.converge(guessed_unit=True)
            ends.append(newton.points[newton.alive])
            sizes.append(resolved_sizes(newton)[newton.alive])
        return np.vstack(ends), np.vstack(sizes)

    def _leads(self, ends: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The different ends of a survey that look like roots: each variable is resolved, or about zero."""
        known = (self.equations.per_unknown(sizes) > 0) | (np.abs(ends) < SAME * self.unit)
        ends = ends[known.all(1)]
        return ends[np.unique(np.arcsinh(ends / self.unit).round(6) + 0.0, axis=0, return_index=True)[1]]

    def _scatter(self, rng: np.random.Generator, unit: np.ndarray) -> np.ndarray:
        """Starts: a Latin hypercube where there are bounds, and else a cloud around the model's own start."""
        equations, count, made_of = self.equations, self.starts, anatomy(self.equations.system)
        shape = (count, *equations.setting.shape)

        def uniform(low: Parameter, high: Parameter) -> jax.Array:
            return jnp.asarray(low + (high - low) * rng.random(shape))

        drawn = made_of.initial(uniform)
        points = np.hstack(
            [
                equations.inside(np.broadcast_to(drawn[name], shape)).reshape(count, -1)
                for name in equations.free
            ]
        )
        points = np.nan_to_num(points.astype(float), posinf=0, neginf=0)
        if type(made_of.cell).initial is Model.initial:  # which knows nothing of the model's units
            points *= unit
        spread = 10 ** rng.uniform(-2, 1.5, (count, 1))
        points += (unit + np.abs(points)) * spread * rng.normal(size=points.shape)
        for index in np.flatnonzero(np.isfinite(self.bounds[0])):
            strata = rng.permutation(count) + rng.random(count)
            points[:, index] = np.interp(strata, (0, count), self.bounds[:, index])
        # Identical cells have synchronous fixed points, which independent starts in many dimensions miss.
        alike = points.reshape(count, -1, equations.cells)[::4]
        alike[...] = alike[..., :1]
        return points

    def _search(self, value: float, points: np.ndarray) -> list[Root]:
        """The distinct roots that the points lead to, in order of the unknowns."""
        low, high = self.bounds
        roots: list[Root] = []
        for batch in in_batches(points, self.starts):
            newton = Newton(self.equations, value, batch, self.unit)
            newton.converge()
            for index in _converged(newton):
                x = newton.points[index]
                size = self.unit + np.abs(x)
                inside = np.all((low - 1e-9 * size <= x) & (x <= high + 1e-9 * size))
                if inside and not any(np.all(np.abs(x - other.x) < SAME * size) for other in roots):
                    roots.append(Root(x, newton.jacobians[index].copy(), newton.steps[index]))
        return sorted(roots, key=lambda root: tuple(np.round(root.x / self.unit, 8)))


def _converged(newton: Newton) -> np.ndarray:
    """The indices of the points that are roots, best first."""
    lengths = newton.length(newton.steps)
    # Where the Jacobian is singular, a step can be short although the residual is not.
    allowed = SAME / 10 * np.einsum("kij,kj->ki", np.abs(newton.jacobians), newton.sizes)
    # Far out, a residual such as exp(-x) underflows to zero together with its slope. That is no root.
    flat = ~newton.jacobians.any((1, 2)) & (np.abs(newton.points / newton.unit).max(1) > 20)
    good = newton.alive & ~flat & (lengths < SAME / 10) & (np.abs(newton.residuals) <= allowed).all(1)
    return np.flatnonzero(good)[np.argsort(lengths[good])]
