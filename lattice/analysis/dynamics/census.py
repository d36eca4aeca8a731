"""Which attractors a system has, and how many starts lead to each."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from lattice.analysis.sweeps.axes import count_of
from lattice.analysis.sweeps.batches import Batches
from lattice.backends.placement import for_batches
from lattice.core import checks
from lattice.core.arrays import State
from lattice.core.memory import require_memory
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.inputs.delays import PAST
from lattice.recorders.base import Recorder
from lattice.recorders.synchrony import Synchrony
from lattice.simulation.given_past import Given, split_pasts
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import as_system, resolve_start

_FEW_CELLS = 10  # up to which each cell has features of its own
_SIZED_STARTS = 7  # the starts from which the size of the variables is taken
_SEED = ""  # the key of a start's seed among its values: no variable can have this name


class Census(Result):
    """Attractors, numbered from the one that most starts reach.

    Attributes:
        labels: The attractor of each start, or -1 if its run diverged.
        shares: The share of all starts that reach each attractor.
        features: The mean features of each attractor.
        states: A state on each attractor, to pass as `state=`.
    """

    labels: np.ndarray
    shares: np.ndarray
    features: np.ndarray
    states: list[dict[str, np.ndarray]]

    def __len__(self) -> int:
        return len(self.shares)

    def __repr__(self) -> str:
        return f"Census({len(self)} attractors from {len(self.labels)} starts, shares={self.shares.round(3)})"


def census(
    system: System,
    starts: int | Mapping[str, ArrayLike] = 100,
    *,
    region: Mapping[str, tuple[float, float]] | None = None,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    features: Callable[[System, Run], object] | None = None,
    tolerance: float = 0.05,
    seed: int = 0,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Census:
    """Run from many starts, and group the runs by their features.

    Runs whose features all lie within `tolerance` of each other, directly or through others, count as one
    attractor. Attractors with the same features are not told apart, and a transient that is too short makes
    one look like several. With a delay, a variable that differs between the starts has its past held
    constant. The arguments that are not listed here mean what they do in `simulate`.

    Args:
        system: A model or a `Network`.
        starts: A number of random starts, or values by variable with a leading axis of starts.
        region: The (low, high) of random starts by variable, in place of the model's `initial`.
        state: Values that all starts share, of variables that `starts` and `region` do not name.
        start: An earlier run to carry on, with other values of the variables in `starts` and `region`.
        features: `features(system, run)` returns numbers, given the run at its end; it is traced as in
            `sweep`. By default they are the mean and the standard deviation over time of each variable's
            mean field, and its spread over cells, in units of that variable's range; up to 10 cells, also
            the same for each cell's potential.
        tolerance: In the units of the features.
        seed: Of the first start. The others count on from it.
        progress: Whether to show a bar.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    made_of = anatomy(as_system(system))
    tolerance = checks.positive("tolerance", checks.single("tolerance", tolerance))
    _check_size(starts, len(made_of.variables) * prod(system.shape))
    points, shape = _points(starts), system.shape
    varied = {*points, *(region or {})} - {_SEED}
    if state is not None or start is not None or made_of.layout(shape).pasts.names:
        shared = resolve_start(system, dt=dt, integrator=integrator, state=state, start=start)
        shape = shared.setting.shape
        _check_size(starts, anatomy(shared.system).layout(shape).size)
        _check_shared(made_of.cell, varied, state or {}, start)
    if start is not None:
        carried = {name: x for name, x in start.state.items() if name not in {PAST + own for own in varied}}
        start = replace(start, state=carried)
    points[_SEED] += checks.whole("seed", seed)
    generator, count = np.random.default_rng(seed), len(points[_SEED])
    for name, span in (region or {}).items():
        if np.shape(span := checks.finite(f'region "{name}"', span)) != (2,) or name in points:
            raise ValueError(f'region "{name}" must be (low, high), for a variable that starts does not give')
        points[name] = generator.uniform(span[0], span[1], (count, *shape))
    if len(points) == 1 and type(made_of.cell).initial is Model.initial:
        raise ValueError(
            f"{type(made_of.cell).__name__} has no `initial`, so all starts would lie between 0 and 0.1; "
            f'pass region={{"{made_of.variables[0]}": (low, high), ...}}'
        )
    first, _ = split_pasts(made_of, {name: x[0] for name, x in points.items() if name != _SEED}, 1.0)
    inside = np.ones(np.broadcast_shapes(shape, made_of.shape_with(first)), bool)
    inside = inside if made_of.mask is None else made_of.mask
    free = made_of.layout(shape).dynamic.names
    record: dict[str, Recorder] = {name: Synchrony(name) for name in free}
    if 1 < inside.sum() <= _FEW_CELLS:
        record |= {f".{cell}": Synchrony(cells=[cell]) for cell in np.flatnonzero(inside).tolist()}

    def run_from(system: System, point: dict[str, Any], transient: float) -> Run:
        own = {name: value for name, value in point.items() if name != _SEED}
        return simulate(
            system,
            steps=steps,
            duration=duration,
            transient=transient,
            dt=dt,
            integrator=integrator,
            state={**(state or {}), **own},
            start=start,
            seed=point[_SEED],
            record=None if features else record,
            dtype=dtype,
            backend=backend,
        )

    def start_sizes(chosen: np.ndarray) -> np.ndarray:
        """For each recorder, how large its variable is in some starts, or soon after if it is zero there."""
        some = [{name: values[index] for name, values in points.items()} for index in chosen]
        begun = []
        for point in some:
            given = {**(state or {}), **{name: value for name, value in point.items() if name != _SEED}}
            begun.append(
                resolve_start(
                    system, dt=dt, integrator=integrator, state=given, start=start, seed=point[_SEED]
                )
            )
        names = [name if name in free else made_of.variables[0] for name in record]
        sizes = np.array(
            [np.median([np.abs(inside * each.state[name]).max() for each in begun]) for name in names]
        )
        if sizes.all():
            return sizes
        early = run_from(system, some[0], 0)
        peaks = [np.hypot(early[name].mean_field, early[name].m_t ** 0.5).max() for name in record]
        return np.where(sizes > 0, sizes, peaks)

    def follow(system: System, point: dict[str, Any]) -> tuple[jax.Array, State]:
        run = run_from(system, point, transient)
        if features:
            return jnp.hstack([jnp.ravel(x) for x in jax.tree.leaves(features(system, run))]), run.state
        moments = [(r.mean_field.mean(), r.q**0.5, r.m_t.mean() ** 0.5) for r in map(run.__getitem__, record)]
        return jnp.array(moments), run.state

    with for_batches(follow, system, points):
        (found, states), diverged = Batches(follow, system, points).run(points, progress=progress)
    kept, labels = np.flatnonzero(~diverged), np.full(len(found), -1)
    if not np.isfinite(found[kept]).all():
        raise ValueError("the features must be finite where the run is; replace NaN, as by jnp.nan_to_num")
    scaled = found[kept]
    if features is None and len(kept):
        sizes = start_sizes(kept[:: -(-len(kept) // _SIZED_STARTS)])
        scaled = scaled / _ranges(scaled, sizes, float(np.finfo(states[free[0]].dtype).eps))[:, None]
    scaled = scaled.reshape(len(kept), prod(found.shape[1:]))
    # Linkage takes memory like the square of its points, so those that nearly coincide become one.
    distinct, groups = np.unique(np.round(10 * scaled / tolerance) + 0.0, axis=0, return_inverse=True)
    groups = groups.ravel()
    if len(distinct) > 1:
        advice = "take fewer starts, a longer transient or a larger tolerance"
        require_memory(f"grouping {len(distinct):,} different runs", 8 * len(distinct) ** 2, advice)
        groups = fcluster(linkage(distinct, "single", "chebyshev"), 10, "distance")[groups] - 1
    labels[kept] = np.argsort(np.argsort(-np.bincount(groups), kind="stable"))[groups]
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    return Census(
        labels,
        np.array([len(chosen) / len(labels) for chosen in members]),
        np.array([found[chosen].mean(axis=0).ravel() for chosen in members]),
        [{name: values[chosen[0]] for name, values in states.items()} for chosen in members],
    )


def _ranges(moments: np.ndarray, start_sizes: np.ndarray, rounding: float) -> np.ndarray:
    """The unit of each recorder's default features, from the moments (runs, recorders, 3)."""
    means, spreads = moments[..., 0], np.hypot(moments[..., 1], moments[..., 2]).max(axis=0)
    ranges = np.maximum(np.ptp(means, axis=0), spreads)
    # If all runs decay to one point, the range is tiny, and dividing by it would split them into groups.
    # Runs that have come to rest are apart for good, unless by rounding, however large their starts were.
    at_rest = moments[..., 1].max(axis=0) < 1e-6 * ranges
    floor = np.where(at_rest, 1e3 * rounding, 1e-3) * start_sizes
    ranges = np.max([ranges, floor, 1e-3 * np.abs(means).max(axis=0)], axis=0)
    return np.where(ranges > 0, ranges, 1)


def _check_size(starts: int | Mapping[str, ArrayLike], numbers: int) -> None:
    """Refuse more starts than fit in memory, where the state of each holds so many numbers."""
    if isinstance(starts, Mapping):
        lengths = (np.shape(v)[:1] if hasattr(v, "shape") else (count_of(v),) for v in starts.values())
        count = max(map(prod, lengths), default=0)
    else:
        count = checks.whole("starts", starts, 1)
    require_memory(f"a census of {count:,} starts", count * (200 + 24 * numbers), "take fewer")


def _check_shared(cell: Model, varied: set[str], state: Mapping[str, Given], start: Run | None) -> None:
    """Refuse a `state` or a `start` that contradicts the starts, or makes them all the same."""
    if twice := sorted(varied & state.keys()):
        raise ValueError(f'variable "{twice[0]}" is given by starts or region; leave it out of state')
    if not varied and (start is not None or state.keys() >= set(cell.variables)):
        raise ValueError(
            "state or start gives every variable, so all starts would be the same; "
            f'say what differs, as in region={{"{cell.variables[0]}": (low, high)}}'
        )


def _points(starts: int | Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """The given values by variable, and under `_SEED` a seed for each start."""
    if not isinstance(starts, Mapping):
        return {_SEED: np.arange(checks.whole("starts", starts, 1))}
    given = {name: np.asarray(checks.finite(f'starts "{name}"', values)) for name, values in starts.items()}
    lengths = {values.shape[:1] for values in given.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = {name: values.shape for name, values in given.items()}
        raise ValueError(f"all arrays of starts must have a first axis of one length, got shapes {shapes}")
    return given | {_SEED: np.arange(*lengths.pop())}
