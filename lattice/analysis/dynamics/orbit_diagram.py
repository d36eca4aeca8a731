"""Orbit diagrams: where a system goes in the long run, against a parameter."""

from collections.abc import Mapping
from dataclasses import field

import jax
import numpy as np
from jax.typing import DTypeLike

from lattice.analysis.dynamics.residuals import vary
from lattice.analysis.sweeps.axes import count_of
from lattice.analysis.sweeps.batches import Batches
from lattice.backends.placement import for_batches
from lattice.core import checks
from lattice.core.arrays import Parameter, Values
from lattice.core.memory import require_memory
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.core.system import System
from lattice.core.user_warnings import warn
from lattice.inputs.jumps_and_delays import moved_by_spikes
from lattice.recorders.traces import Trace
from lattice.simulation import pace
from lattice.simulation.given_past import Given
from lattice.simulation.run import Run
from lattice.simulation.simulate import simulate
from lattice.simulation.start import as_system, resolve_length, resolve_start

_EARLY = 100  # the steps in which a variable that starts at zero shows its size


class OrbitDiagram(Result):
    """What `orbit_diagram` returns.

    Attributes:
        parameter: The name of what was varied.
        variable: The name of what was watched.
        values: Those of the parameter.
        points: One row for each value, in order of time: a map's iterates, or a flow's maxima. Rows are
            padded with NaN.
        diverged: Whether the run at each value did. Its row is then all NaN.
    """

    parameter: str = field(metadata={"static": True})
    variable: str = field(metadata={"static": True})
    values: np.ndarray
    points: np.ndarray
    diverged: np.ndarray
    _continuous: bool = field(metadata={"static": True})


def orbit_diagram(
    system: System,
    parameter: str,
    values: Values,
    *,
    variable: str | None = None,
    cell: int | str = 0,
    steps: int | None = None,
    duration: float | None = None,
    transient: float | None = None,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> OrbitDiagram:
    """The iterates of a map, or the local maxima of a flow, at each value of a parameter.

    Every run begins afresh, from `state`, `start` and `seed`. A flow's maxima are interpolated between steps,
    and one that has come to rest gives its resting value. The other arguments are those of `simulate`.

    Args:
        system: A model or a network.
        parameter: Its name. It takes the same value in every cell. Naming a variable varies its start.
        values: Those of the parameter.
        variable: The one to watch: by default the first.
        cell: The one to watch in a network, by flat index or name.
        steps: The length to watch. For a map, 300 unless given.
        duration: The same in units of time.
        transient: What to run first, in the unit of the length. By default as much again, and for a map at
            least 2000 steps.

    Example:
        lt.plot.orbit_diagram(lt.analysis.orbit_diagram(lt.Pacemakers(), "s2", np.linspace(0, 2, 800)))
    """
    count = count_of(values)
    require_memory(f"an orbit diagram of {count:,} values", 200 * count, "take fewer")
    flow, values = anatomy(as_system(system)).continuous, checks.finite("values", values)
    if checks.is_transformed((system, values, state, start, seed, dt)):
        raise TypeError("orbit_diagram is a sweep of its own, so it cannot run under jit, vmap or sweep")
    if np.ndim(values) != 1 or not np.size(values):
        raise ValueError(f"values must be a list of at least one number, got shape {np.shape(values)}")
    values = np.array(values, float)
    ends = [vary(system, parameter, end)[0] for end in (values.min(), values.max())]  # these check the domain
    begun = resolve_start(
        system, dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    for end in ends:
        anatomy(end).check_step(begun.setting.dt)
    if steps is None and duration is None and not flow:
        steps = 300
    skipped, steps = resolve_length(begun, steps, duration, transient or 0)
    checks.whole("the number of steps", steps, 3 if flow else 1)
    if not flow:
        require_memory(f"{steps:,} iterates at {count:,} values", 16 * steps * count, "take fewer of either")
    if transient is None:
        skipped = steps if flow else max(steps, 2000)
    trace = Trace(variable, cells=cell if begun.setting.shape or cell != 0 else None)
    view = trace._view(system, begun.setting)
    if view.count != 1:
        raise ValueError(f"cell must choose one cell, got {view.count}")
    if view.mask is not None and not view.members:
        raise ValueError(
            f"cell={cell!r} lies outside the mask of the grid; choose one within it, such as "
            f"cell={view.mask.argmax()}"
        )

    def follow(system: System, point: dict[str, jax.Array], steps: int, skipped: int) -> jax.Array:
        varied, varied_state = vary(system, parameter, point["value"])
        result = simulate(
            varied,
            steps=steps,
            transient=skipped,
            dt=dt,
            integrator=integrator,
            state=dict(state or {}) | varied_state,
            start=start,
            seed=seed,
            dtype=dtype,
            record={"trace": trace},
            backend=backend,
        )
        return result["trace"].ravel()

    start_size = np.abs(begun.state[view.variable]).max()

    def watch(system: System, point: dict[str, jax.Array]) -> tuple[jax.Array, Parameter]:
        """The trace, and the size of the variable at first, against which it may have decayed to nothing."""
        size = abs(follow(system, point, _EARLY, 0)).max() if flow and not start_size else start_size
        return follow(system, point, steps, skipped), size

    smooth = flow and not (anatomy(system).resets or moved_by_spikes(system))
    grid, rows, diverged = {"value": values}, [], []
    # Only the maxima of each batch are kept, since all traces together may not fit in memory.
    with for_batches(watch, system, grid), pace.progress_bar(len(values), progress, "point") as advance:
        for traces, sizes, marks in Batches(watch, system, grid).each(grid):
            for series, size, lost in zip(traces, sizes, marks):
                rows.append(np.empty(0) if lost else _maxima(series, size, smooth) if flow else series)
                diverged.append(lost)
            advance(len(marks))
    if any(diverged):
        warn(f"{np.count_nonzero(diverged)} of {len(values)} values diverged, and their rows are NaN")
    points = np.full((len(values), max(map(len, rows))), np.nan)
    for padded, row in zip(points, rows):
        padded[: len(row)] = row
    return OrbitDiagram(parameter, view.variable, values, points, np.array(diverged), flow)


def _maxima(series: np.ndarray, start_size: float, smooth: bool) -> np.ndarray:
    """The tops of parabolas through three samples, or the samples themselves if a jump may lie between."""
    if np.ptp(series) <= 1e-6 * np.abs(series).max() + 1e-11 * start_size:
        return series[-1:].copy()
    rise, fall = series[1:-1] - series[:-2], series[1:-1] - series[2:]
    top = (rise > 0) & (fall >= 0)
    rise, fall = rise[top], fall[top]
    return series[1:-1][top] + smooth * (rise - fall) ** 2 / (8 * (rise + fall))
