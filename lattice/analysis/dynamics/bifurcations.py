"""Branches of fixed points along a parameter, and the bifurcations on them."""

from collections.abc import Mapping
from dataclasses import field, replace

import numpy as np

from lattice.analysis.dynamics.continuation import Continuation
from lattice.analysis.dynamics.criticality import is_subcritical
from lattice.analysis.dynamics.residuals import equations_of, interval, vary
from lattice.analysis.dynamics.roots import SAME, RootSearch
from lattice.backends.placement import for_search
from lattice.core import checks
from lattice.core.arrays import Values
from lattice.core.result import Result
from lattice.core.system import System

# Where in the span to look for fixed points: off round values, at which bifurcations tend to lie.
_SEARCHED = (*((np.arange(7) + 2**-1.25) / 7), 0, 1)


class Bifurcation(Result):
    """A point at which an eigenvalue changes sides.

    Attributes:
        kind: "fold", "branch point" (where branches cross), "Hopf" in a flow, "flip" or "Neimark-Sacker" in
            a map, or "border" where the equations have a corner and the eigenvalue jumps.
        value: That of the parameter.
        state: The fixed point.
        eigenvalue: The one that crosses. At a Hopf point its imaginary part is the angular frequency.
        subcritical: At a Hopf or Neimark-Sacker point, whether the cycle born is unstable. None at other
            points, and at degenerate ones.
    """

    kind: str = field(metadata={"static": True})
    value: float
    state: dict[str, float | np.ndarray]
    eigenvalue: complex
    subcritical: bool | None = field(metadata={"static": True})


class Branch(Result):
    """One curve of fixed points. Every array runs along it, and its bifurcations are among the points.

    Attributes:
        values: Those of the parameter.
        state: Each variable, as (points, *cells).
        eigenvalues: (points, unknowns), least stable first.
        stable: Whether each point is. A bifurcation is not.
    """

    values: np.ndarray
    state: dict[str, np.ndarray]
    eigenvalues: np.ndarray
    stable: np.ndarray

    def __repr__(self) -> str:
        return f"Branch({len(self.values)} points from {self.values.min():.6g} to {self.values.max():.6g})"


class Branches(Result):
    """What `branches` returns.

    Attributes:
        parameter: The name of what was varied.
        curves: Each `Branch`.
        bifurcations: Each `Bifurcation`, in order of the parameter.
    """

    parameter: str = field(metadata={"static": True})
    curves: list[Branch]
    bifurcations: list[Bifurcation]
    _free: tuple[str, ...] = field(metadata={"static": True})

    def __repr__(self) -> str:
        points = ", ".join(f"{point.kind} at {point.value:.6g}" for point in self.bifurcations)
        return f"Branches(parameter={self.parameter!r}, curves={len(self.curves)}, bifurcations=[{points}])"


@for_search()
def branches(
    system: System,
    parameter: str,
    span: tuple[float, float],
    region: Mapping[str, tuple[float, float]] | None = None,
    *,
    frozen: Mapping[str, Values] | None = None,
    step: float = 0.01,
    starts: int = 64,
    seed: int = 0,
) -> Branches:
    """Follow the fixed points along a parameter, through folds, and locate their bifurcations.

    Fixed points are sought at nine values of the parameter, and each is followed both ways by
    pseudo-arclength continuation. A branch that exists only between two of those values is missed.

    Args:
        system: A model or a small network. It, `region`, `frozen`, `starts` and `seed` are as in
            `fixed_points`.
        parameter: Its name. It takes the same value in every cell. Naming a variable freezes that and varies
            it, which gives the branches of the fast subsystem.
        span: The (low, high) of the parameter.
        step: The longest step, as a share of the span or of the size of the variables. Two bifurcations that
            undo each other within one step are missed.

    Example:
        found = lt.analysis.branches(lt.FitzHughNagumo(), "I", (0, 2))
        [point.value for point in found.bifurcations if point.kind == "Hopf"]
    """
    if not isinstance(parameter, str) or not parameter:
        raise TypeError(f"parameter must be the name of a parameter or a variable, got {parameter!r}")
    equations, (low, high) = equations_of(system, frozen, parameter), interval("span", span)
    if not 1e-5 <= (step := checks.single("step", step)) <= 0.5:
        raise ValueError(f"step is a share of the span, and must be between 1e-5 and 0.5, got {step}")
    for end in (low, high):
        vary(system, parameter, end)  # refuses values outside the parameter's domain
    bounds = equations.bounds(region)
    values = np.interp(_SEARCHED, (0, 1), (low, high)).tolist()
    search = RootSearch(equations, bounds, values, starts, seed)
    seeds = np.array([(*root.x, value) for value, roots in zip(values, search.roots) for root in roots])
    if not len(seeds):
        return Branches(parameter, [], [], equations.free)
    # At an end of the span a term often vanishes, and the fixed points there say little about the others.
    inner = seeds[(low < seeds[:, -1]) & (seeds[:, -1] < high), :-1]
    scale = np.append(np.minimum(bounds[1] - bounds[0], _sizes(inner, search.unit)), high - low)
    path = Continuation(equations, scale, np.column_stack([bounds, (low, high)]) / scale, step)
    isolated = [point for point in seeds / scale if path.heading(point) is not None]
    path = replace(path, extent=max([1.0, *(np.abs(point[:-1]).max() for point in isolated)]))
    curves: list[np.ndarray] = []
    for point in isolated:
        if not any(path.passes(known, point) for known in curves):
            curves += [] if (curve := path.through(point)) is None else [curve]
    if not curves:
        raise ValueError(
            "the fixed points are not isolated, so they form no branches; if the system conserves something, "
            "hold a variable with frozen="
        )
    found: list[tuple[np.ndarray, Bifurcation]] = []
    described = [_branch(path, curve, found) for curve in curves]
    return Branches(
        parameter, described, sorted((b for _, b in found), key=lambda b: b.value), equations.free
    )


def _sizes(points: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """The size of each unknown at the larger of some fixed points, or its unit if it is zero at all."""
    seen = [sizes[sizes > SAME * least] for sizes, least in zip(np.abs(points).T, unit)]
    return np.maximum([np.quantile(sizes, 0.75, method="lower") if len(sizes) else 0 for sizes in seen], unit)


def _branch(path: Continuation, curve: np.ndarray, found: list[tuple[np.ndarray, Bifurcation]]) -> Branch:
    """Describe a curve, and add its bifurcations to those found, unless a crossing curve had them."""
    equations = path.equations
    spectra = np.array([equations.spectrum(path.jacobian(point)) for point in curve])
    fastest = np.abs(spectra).max(1)
    rounding = 1e-12 * (fastest + (np.median(fastest) if equations.continuous else 1))
    growth = equations.growth(spectra)
    unstable = (growth > rounding[:, None]).sum(1)
    rows = list(zip(np.arange(len(curve), dtype=float), curve, spectra, growth[:, 0] < -rounding))
    for index in np.flatnonzero(np.diff(unstable)):
        before = -1.0
        for rank in range(*sorted(unstable[index : index + 2])):
            share, point, eigenvalues, bifurcation = _locate(
                path, curve[index], curve[index + 1], rank, rounding[index : index + 2].max()
            )
            if abs(share - before) > 1e-6 and 0 < share < 1:
                rows.append((index + share, point, eigenvalues, False))
            before = share
            if not any(b.kind == bifurcation.kind and np.abs(at - point).max() < 1e-6 for at, b in found):
                found.append((point, bifurcation))
    _, points, eigenvalues, stable = map(np.array, zip(*sorted(rows, key=lambda row: row[0])))
    points = points * path.scale
    return Branch(points[:, -1], equations.states(points[:, :-1], points[:, -1]), eigenvalues, stable)


def _locate(
    path: Continuation, first: np.ndarray, last: np.ndarray, rank: int, rounding: float
) -> tuple[float, np.ndarray, np.ndarray, Bifurcation]:
    """Where between two points of a curve the eigenvalue of some rank is neutral.

    Eigenvalues in order of growth change continuously, so this needs no test function for each kind.
    """
    from scipy.optimize import brentq

    equations, chord = path.equations, last - first

    def growth(point: np.ndarray) -> float:
        return equations.growth(equations.spectrum(path.jacobian(point)))[rank]

    ends = np.array([growth(first), growth(last)])
    share = float(np.abs(ends).argmin())
    point = last if share else first
    if ends.prod() < 0:
        # Halve the arc until it is straight. Newton's method would fail at a branch point itself.
        low, high = first, last
        for _ in range(14):
            middle = path.correct((low + high) / 2, chord)
            middle = (low + high) / 2 if middle is None else middle
            low, high = (middle, high) if growth(middle) * ends[0] > 0 else (low, middle)
        rest = brentq(lambda s: growth((1 - s) * low + s * high), 0, 1, xtol=1e-9, disp=False)
        point = (1 - rest) * low + rest * high
        share = (point - first) @ chord / (chord @ chord)
    jacobian, (*x, value) = path.jacobian(point), point * path.scale
    eigenvalues = equations.spectrum(jacobian)
    crossing, subcritical = complex(eigenvalues[rank].real, abs(eigenvalues[rank].imag)), None
    negligible = rounding + 1e-5 * np.abs(ends).max() if equations.continuous else 1e-7
    if abs(growth(point)) > max(negligible, 0.01 * np.abs(ends).min()):
        kind = "border"
    elif crossing.imag > negligible:
        kind = "Hopf" if equations.continuous else "Neimark-Sacker"
        subcritical = is_subcritical(path, point, crossing)
    elif not equations.continuous and crossing.real < 0:
        kind = "flip"
    else:
        # At a fold the parameter moves the residual in the one direction in which the unknowns cannot.
        extended = path.linearized(point)[1]
        least = [np.linalg.svd(matrix, compute_uv=False)[-1] for matrix in (extended, extended[:, :-1])]
        turns = path.tangent(first, chord)[-1] * path.tangent(last, chord)[-1] <= 1e-12
        kind = "fold" if turns and least[0] > 100 * least[1] else "branch point"
    state = equations.state(np.array(x), value)
    return share, point, eigenvalues, Bifurcation(kind, float(value), state, crossing, subcritical)
