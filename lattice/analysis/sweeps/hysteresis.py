"""Any function of a system along a path of parameters, carrying the state."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, NamedTuple, cast, overload

import jax
import numpy as np
from jax.typing import DTypeLike

from lattice.analysis.sweeps.axes import Axes
from lattice.analysis.sweeps.xarray_output import labelled, named
from lattice.core import history
from lattice.core.arrays import Count, Parameter, State
from lattice.core.memory import require_memory
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.simulation.divergence import DivergenceError
from lattice.simulation.driver import Job, drive
from lattice.simulation.given_past import Given
from lattice.simulation.in_flight import due_with
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import resolve_start
from lattice.storage import probes
from lattice.storage.atomic import FilePath
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import UserCode

if TYPE_CHECKING:
    import xarray

_POINT_BYTES = 2000  # of the Python objects that stand for one point of a path


@overload
def hysteresis(
    function: Callable[..., Parameter | str],
    system: System,
    path: Mapping[str, object],
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    back: bool = True,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.DataArray": ...
@overload
def hysteresis(
    function: Callable[..., Mapping[str, object] | tuple[object, ...] | Result],
    system: System,
    path: Mapping[str, object],
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    back: bool = True,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.Dataset": ...
def hysteresis(
    function: Callable[..., object],
    system: System,
    path: Mapping[str, object],
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    back: bool = True,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> "xarray.DataArray | xarray.Dataset":
    """As `sweep`, along a path of parameter values, carrying the state from each to the next.

    At each value the system settles, and then `function(system, run)` measures it, usually by carrying on
    with `start=run`. The next value begins from the settled state. A point that diverges is marked, and the
    path goes on from the last good state. The arguments not listed here mean what they do in `simulate`.

    Args:
        function: Takes the system and the settled run. It may use NumPy.
        system: A model or a `Network`.
        path: Values by parameter. Several lists of one length move together, and the first names the axis.
        steps: The steps to settle at each value.
        duration: The same in units of time.
        transient: What to run at the first value before all else, in the unit of the length.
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
    require_memory(f"a path of {count:,} points", count * (1 + back) * _POINT_BYTES, "take fewer values")
    order = [*range(count), *(reversed(range(count)) if back else ())]
    points = [{name: values[i] for name, values in axes.values.items()} for i in order]
    origin = simulate(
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
    settling = _Settling(steps, duration, transient, backend, False if progress is False else None)
    walk = _Walk(axes, system, points, back, origin, settling)
    diverged = drive(walk, checkpoint, progress).diverged
    rows = np.concatenate([np.arange(count), np.arange(len(points) - 1, count - 1, -1)])
    coordinates = axes.coordinates()
    along = ({"direction": np.array(["forward", "backward"])} if back else {}) | {name: coordinates.pop(name)}
    result = labelled({key: table[rows] for key, table in walk.tables.columns.items()}, diverged[rows], along)
    result = result.assign_attrs(device=walk.first.device)
    return result.assign_coords({other: (name, values) for other, values in coordinates.items()})


class _Settling(NamedTuple):
    """The arguments of the run at each value."""

    steps: int | None
    duration: float | None
    transient: float  # at the first value only
    backend: str
    progress: bool | None  # a long run shows a bar of its own, below that of the path


class _Walked(NamedTuple):
    """The outputs along the path so far, and the last state that settled."""

    outputs: list[np.ndarray]
    diverged: np.ndarray
    done: int
    state: State
    step: Count


class _Walk(Job[_Walked]):
    """A piece is a point of the path."""

    kind, unit = "hysteresis", "point"

    def __init__(
        self,
        axes: Axes,
        system: System,
        points: list[dict[str, np.ndarray]],
        back: bool,
        origin: Run,
        settling: _Settling,
    ) -> None:
        self.axes, self.system, self.points, self.back = axes, system, points, back
        self.origin, self.settling, self.total = origin, settling, len(points)
        self.systems = [axes.system_at(system, point) for point in points]
        for each in self.systems:
            anatomy(each).check_step(origin.dt)

    def identity(self) -> Mapping[str, object]:
        origin, (steps, duration, transient, *_) = self.origin, self.settling
        begun = resolve_start(origin.system, start=origin)  # its pasts have their padding, and no NaN
        layout = anatomy(begun.system).layout(begun.setting.shape)
        identity = {
            "system": self.system,
            "setting": origin._setting,
            "state": history.in_order_of_time(begun.state, layout, begun.step),
            "step": origin.step,
        }
        identity |= {"path": self.axes.values, "back": self.back, "steps": steps, "duration": duration}
        identity |= {"function": self.axes.function} | ({"transient": transient} if transient else {})
        # A function that needs values can fail in any way on tracers. Then its outputs alone count.
        with contextlib.suppress(Exception):
            traced = jax.make_jaxpr(self._call_at_origin)(origin.state)
            identity["trace"] = {"function": UserCode(traced, optional=True)}
        return identity

    def begin(self, saved: Checkpoint) -> _Walked:
        # The first output shows the form of all, so a resumed call computes it again.
        self.first = self._settle(0, self.origin)
        self.first_output = self._measure(0, self.first)
        self.tables = _Tables(self.first_output, self.total)
        walked = _Walked(
            self.tables.numbers(), np.zeros(self.total, bool), 1, self._kept(self.first), self.first.step
        )
        walked = saved.resume(walked)
        self.tables.restore(walked.outputs)
        return walked

    def recheck(self, saved: Checkpoint, progress: _Walked) -> None:
        """No fingerprint sees all that a function in NumPy calls, so two points always run again."""
        last = _last_settled(progress)
        single = self.origin._setting.dtype == np.float32

        def first_again(roundings: int) -> probes.Readings:
            if not roundings:
                return self.first_output
            return self._measure(0, self._settle(0, self.origin, roundings), roundings)

        def last_again(roundings: int) -> probes.Readings:
            return self._measure(last, self._run_of(progress), roundings)

        verdicts = {probes.compare(self.tables.row(0), first_again, single)}
        if last:
            verdicts.add(probes.compare(self.tables.row(last), last_again, single))
        if probes.Verdict.UNCLEAR in verdicts:
            saved.unchecked.add(("function",))
        saved.verify("function", max(verdicts), saved.rewritten, corrected=True)

    def pieces(self, progress: _Walked) -> Iterator[_Walked]:
        yield progress
        run, diverged = self._run_of(progress), progress.diverged
        for index in range(progress.done, self.total):
            diverged[index] = True
            with contextlib.suppress(DivergenceError):
                settled = self._settle(index, run)
                self.tables.put(index, self._measure(index, settled))
                run, diverged[index] = settled, False
            yield _Walked(self.tables.numbers(), diverged, index + 1, self._kept(run), run.step)

    def done(self, progress: _Walked) -> int:
        return progress.done

    def _settle(self, index: int, before: Run, roundings: int = 0) -> Run:
        steps, duration, transient, backend, progress = self.settling
        return simulate(
            probes.nudged(self.systems[index], roundings, before._setting.dtype == np.float32),
            steps=steps,
            duration=duration,
            transient=0 if index else transient,
            start=_nudged(before, roundings),
            backend=backend,
            progress=progress,
        )

    def _measure(self, index: int, run: Run, roundings: int = 0) -> dict[str, np.ndarray]:
        run = dataclasses.replace(_nudged(run, roundings), system=self.systems[index])
        return dict(named(self.axes.call(self.system, self.points[index], run), ""))

    def _kept(self, run: Run) -> State:
        """The state with the same arrays at each point, though spikes that are due may outlast only some."""
        moved = any(name.endswith("delay") for name in self.axes.values)
        lacking = {
            due: np.zeros((0, *rows.shape[1:]), rows.dtype)
            for name, rows in self.first.state.items()
            for due in due_with(name)
            if due in self.first.state or (moved and len(rows) > self.first._steps)
        }
        return cast(State, lacking | run.state)

    def _run_of(self, progress: _Walked) -> Run:
        state = {name: values for name, values in progress.state.items() if values.size}
        system = self.systems[_last_settled(progress)]
        return dataclasses.replace(self.first, system=system, state=state, step=progress.step)

    def _call_at_origin(self, state: State) -> object:
        return self.axes.call(self.system, self.points[0], dataclasses.replace(self.origin, state=state))


def _last_settled(progress: _Walked) -> int:
    return int(np.flatnonzero(~progress.diverged[: progress.done])[-1])


def _nudged(run: Run, roundings: int) -> Run:
    """A run with errors in its state, large enough to stand for those that a whole run gathers."""
    return dataclasses.replace(run, state=probes.nudged(run.state, 16 * roundings))


class _Tables:
    """The outputs along a path, by name. A column widens its type to whatever comes."""

    def __init__(self, first: dict[str, np.ndarray], count: int) -> None:
        size = 2 * count * sum(value.nbytes for value in first.values())
        require_memory(f"the results at {count:,} points", size, "let the function return less")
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

    def row(self, index: int) -> dict[str, np.ndarray]:
        return {name: np.asarray(column[index]) for name, column in self.columns.items()}

    def numbers(self) -> list[np.ndarray]:
        """The columns for a checkpoint, with text as code points."""
        return [c[..., None].view(np.uint32) if c.dtype.kind == "U" else c for c in self.columns.values()]

    def restore(self, numbers: list[np.ndarray]) -> None:
        for (name, column), kept in zip(self.columns.items(), numbers):
            self.columns[name] = kept.view(f"U{kept.shape[-1]}")[..., 0] if column.dtype.kind == "U" else kept
