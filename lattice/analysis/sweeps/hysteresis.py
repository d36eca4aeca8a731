"""Any function of a system along a path of parameters, carrying the state."""

import contextlib
import dataclasses
from collections.abc import Callable, Mapping
from os import PathLike
from typing import Any

import numpy as np

from lattice.analysis.sweeps.axes import Axes, labelled, named
from lattice.core.system import System
from lattice.simulation import pace
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.storage.checkpoint import Checkpoint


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
    systems = [axes.system_at(system, point) for point in points]

    def visit(index: int, before: Run) -> tuple[Run, dict[str, np.ndarray]]:
        run = simulate(
            systems[index], steps=steps, duration=duration, start=before, backend=backend, progress=False
        )
        return run, dict(named(axes.call(system, points[index], run), ""))

    run = simulate(
        systems[0],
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
        run, output = visit(0, run)
        tables = _Tables(output, len(points))
        kept: dict[str, Any] = {"outputs": tables.numbers(), "diverged": np.zeros(len(points), bool)}
        kept = saved.resume(kept | {"done": 1, "state": run.state, "step": run.step})
        tables.restore(kept["outputs"])
        run, diverged = dataclasses.replace(run, state=kept["state"], step=kept["step"]), kept["diverged"]
        saved.update(kept)
        advance(kept["done"])
        for index in range(kept["done"], len(points)):
            diverged[index] = True
            with contextlib.suppress(DivergenceError):
                run, output = visit(index, run)
                tables.put(index, output)
                diverged[index] = False
            saved.update(
                kept | {"outputs": tables.numbers(), "done": index + 1, "state": run.state, "step": run.step}
            )
            advance(1)
    rows = np.concatenate([np.arange(count), np.arange(len(points) - 1, count - 1, -1)])
    coordinates = axes.coordinates()
    along = ({"direction": ["forward", "backward"]} if back else {}) | {name: coordinates.pop(name)}
    result = labelled({key: table[rows] for key, table in tables.columns.items()}, diverged[rows], along)
    return result.assign_coords({other: (name, values) for other, values in coordinates.items()})


class _Tables:
    """The outputs along a path, by name. A column widens its type to whatever comes."""

    def __init__(self, first: dict[str, np.ndarray], count: int) -> None:
        self.columns = {name: np.repeat(value[None], count, axis=0) for name, value in first.items()}

    def put(self, index: int, output: dict[str, np.ndarray]) -> None:
        shapes = {name: value.shape for name, value in output.items()}
        if shapes != (first := {name: column.shape[1:] for name, column in self.columns.items()}):
            raise ValueError(
                f"the function must return the same shapes at all points, got {first}, then {shapes}"
            )
        for name, value in output.items():
            column = self.columns[name]
            self.columns[name] = column.astype(np.promote_types(column.dtype, value.dtype), copy=False)
            self.columns[name][index] = value

    def numbers(self) -> list[np.ndarray]:
        """The columns for a checkpoint, with text as code points."""
        return [c[..., None].view(np.uint32) if c.dtype.kind == "U" else c for c in self.columns.values()]

    def restore(self, numbers: list[np.ndarray]) -> None:
        for (name, column), kept in zip(self.columns.items(), numbers):
            self.columns[name] = kept.view(f"U{kept.shape[-1]}")[..., 0] if column.dtype.kind == "U" else kept
