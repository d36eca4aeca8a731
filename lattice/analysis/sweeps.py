"""Any function of a system, over a grid of parameters or along a path."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import jax
import numpy as np

from lattice.analysis.batches import Batches
from lattice.analysis.labels import Axes, labelled
from lattice.core import checks
from lattice.core.system import System
from lattice.simulation import pace
from lattice.simulation.checkpoint import Checkpoint
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate

_REFINEMENT = 16  # the parts that a bracket is cut into at a time


def sweep(
    function: Callable[..., Any],
    system: System,
    grid: Mapping[str, Any],
    *,
    batch: int | None = None,
    devices: Any = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """`function(system)` at every combination of some values, as labelled xarray.

    The function is traced once and run on batches by `jax.vmap`, so it must compute with `jax.numpy`. Where a
    run inside it diverges, its outputs are NaN and the coordinate `diverged` is true.

    Args:
        function: Takes the system, and returns an array, a result, or a dict of these.
        system: A model or a `Network`.
        grid: The values along each axis. A name is a parameter, unless the function has a further argument
            of that name, such as `seed`: then the function gets the value.
        batch: How many points run at once. By default, what fits in memory and takes about a second.
        devices: "all", a count or a list of devices, to split each batch across.
        checkpoint: A file from which the same call resumes.
        progress: Whether to show a bar. By default, long sweeps show one in a terminal or a notebook.

    Returns:
        A `DataArray` if the function returns one array, and else a `Dataset`.

    Example:
        lt.sweep(lambda s, seed: lt.lyapunov(s, k=1, steps=100_000, seed=seed).exponents[0],
                 lt.Rulkov(), {"alpha": [3.8, 4.5], "sigma": [0.1, 0.14], "seed": range(4)})
    """
    axes = Axes(function, system, grid, "grid")
    points = axes.grid()
    batches = Batches(axes.call, system, points, batch, devices)
    return labelled(*batches.run(points, progress=progress, checkpoint=checkpoint), axes.coordinates())


def hysteresis(
    function: Callable[..., Any],
    system: System,
    path: Mapping[str, Any],
    *,
    steps: int | None = None,
    duration: float | None = None,
    back: bool = True,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Any] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: Any = None,
    backend: str = "auto",
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> Any:
    """As `sweep`, along a path of parameter values, carrying the state from each to the next.

    At each value the system settles, and then `function(system, run)` measures it, usually by carrying on
    with `start=run`. The next value begins from the settled state. A point that diverges is marked, and the
    path goes on from the last good state. The arguments not listed here mean what they do in `simulate`.

    Args:
        function: Takes the system and the settled run. It is not traced, so it may use NumPy.
        system: A model or a `Network`.
        path: Values by parameter. Several lists of one length move together, and the first names the axis.
        steps: The steps to settle at each value.
        duration: The same in units of time.
        back: Whether to return along the path. The result then has an axis `direction`, with "forward"
            and "backward".

    Example:
        def q(system, run):
            return lt.simulate(system, steps=10_000, start=run, record={"s": lt.Synchrony()})["s"].q

        lt.hysteresis(q, net, {"sigma": np.linspace(-0.7, 0.8, 31)}, steps=100_000)
    """
    axes = Axes(function, system, path, "path")
    name, count = next((name, len(values)) for name, values in axes.values.items())
    if any(len(values) != count for values in axes.values.values()):
        lengths = {name: len(values) for name, values in axes.values.items()}
        raise ValueError(f"the lists of a path must have one length, got {lengths}")
    order = [*range(count), *(reversed(range(count)) if back else ())]
    points = [{name: values[i] for name, values in axes.values.items()} for i in order]

    def visit(point: Mapping[str, Any], before: Run) -> tuple[Run, Any]:
        moved = axes.system_at(system, point)
        run = simulate(moved, steps=steps, duration=duration, start=before, backend=backend, progress=False)
        return run, jax.tree.map(np.asarray, axes.call(system, point, run))

    run = simulate(
        axes.system_at(system, points[0]),
        steps=0,
        dt=dt,
        integrator=integrator,
        state=state,
        start=start,
        seed=seed,
        dtype=dtype,
        backend="xla",
    )
    identity = {"system": system, "setting": run._setting, "state": run.state, "step": run.step}
    identity |= {"path": axes.values, "back": back, "steps": steps, "duration": duration}
    identity |= {"function": function, "backend": backend}
    with (
        Checkpoint(checkpoint, "hysteresis", identity) as saved,
        pace.progress_bar(len(points), progress, "point") as advance,
    ):
        # The first output shows the form of all, so a resumed call computes it again.
        run, output = visit(points[0], run)
        tables = jax.tree.map(lambda leaf: np.repeat(leaf[None], len(points), axis=0), output)
        kept: dict[str, Any] = {"outputs": jax.tree.leaves(tables), "diverged": np.zeros(len(points), bool)}
        kept = saved.resume(kept | {"done": 1, "state": run.state, "step": run.step})
        tables, diverged = jax.tree.unflatten(jax.tree.structure(tables), kept["outputs"]), kept["diverged"]
        run = dataclasses.replace(run, state=kept["state"], step=kept["step"])
        saved.update(kept)
        advance(kept["done"])
        for index in range(kept["done"], len(points)):
            diverged[index] = True
            with contextlib.suppress(DivergenceError):
                run, output = visit(points[index], run)
                jax.tree.map(lambda table, leaf, at=index: table.__setitem__(at, leaf), tables, output)
                diverged[index] = False
            saved.update(kept | {"done": index + 1, "state": run.state, "step": run.step})
            advance(1)
    rows = np.concatenate([np.arange(count), np.arange(len(points) - 1, count - 1, -1)])
    coordinates = axes.coordinates()
    along = ({"direction": ["forward", "backward"]} if back else {}) | {name: coordinates.pop(name)}
    result = labelled(jax.tree.map(lambda table: table[rows], tables), diverged[rows], along)
    return result.assign_coords({other: (name, values) for other, values in coordinates.items()})


def lowest(
    condition: Callable[..., Any],
    system: System,
    parameter: str,
    values: Any,
    *,
    grid: Mapping[str, Any] | None = None,
    tolerance: float | None = None,
    progress: bool | None = None,
) -> Any:
    """The lowest value of a parameter at which `condition(system)` is true.

    All `values` are tried, so a failure above a success misleads nothing. With a `tolerance`, the gap below
    the first success is then scanned again, ever finer. A success between two failed values can be missed.

    Args:
        condition: Returns one boolean, and is traced as in `sweep`. A run that diverges counts as false.
        system: A model or a `Network`.
        parameter: A name, as in the grid of `sweep`.
        values: The scan, in rising order.
        grid: Further axes. One search is made at each of their points.
        tolerance: The gap to the highest failure below the result.
        progress: Whether to show a bar.

    Returns:
        A `DataArray` over the grid, NaN where nothing succeeds. Its coordinate `monotonic` says whether all
        higher values of the scan succeed too. A result of `values[0]` is only an upper bound.
    """
    if parameter in (grid or {}):
        raise ValueError(f'"{parameter}" is searched, so it cannot be in the grid too')
    axes = Axes(condition, system, {**(grid or {}), parameter: values}, "grid")
    scan = axes.values[parameter] = axes.values[parameter].astype(float)
    if scan.ndim != 1 or np.any(np.diff(scan) <= 0):
        raise ValueError(f'the values of "{parameter}" must be numbers in rising order')
    if tolerance is not None:
        tolerance = checks.positive("tolerance", checks.single("tolerance", tolerance))
    points = axes.grid()
    batches = Batches(axes.call, system, points)
    found = batches.shapes[0]
    if not (isinstance(found, jax.ShapeDtypeStruct) and found.shape == () and found.dtype == bool):
        raise TypeError(f"the condition must return one boolean, got {found}")
    searches = {name: entries[:: len(scan)] for name, entries in points.items()}

    def succeeds(tried: np.ndarray) -> np.ndarray:
        points = {name: np.repeat(entries, tried.shape[1], axis=0) for name, entries in searches.items()}
        met, diverged = batches.run(points | {parameter: tried.ravel()}, progress=progress)
        return (met & ~diverged).reshape(tried.shape)

    met = succeeds(points[parameter].reshape(-1, len(scan)))
    first, rows = met.argmax(axis=1), np.arange(len(met))
    low, high = scan[np.maximum(first - 1, 0)], scan[first]
    while tolerance and np.any(high - low > np.maximum(tolerance, 4 * np.spacing(np.abs(high)))):
        finer = np.linspace(low, high, _REFINEMENT + 1, axis=1)
        inner = np.pad(succeeds(finer[:, 1:-1]), [(0, 0), (0, 1)], constant_values=True).argmax(axis=1)
        low, high = finer[rows, inner], finer[rows, inner + 1]
    others = {name: entries for name, entries in axes.coordinates().items() if name != parameter}
    result = labelled(np.where(met.any(axis=1), high, np.nan), np.zeros(len(met), bool), others)
    monotonic = (met.sum(axis=1) == len(scan) - first).reshape(result.shape)
    return result.drop_vars("diverged").assign_coords(monotonic=(result.dims, monotonic)).rename(parameter)
