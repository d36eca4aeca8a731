"""The state of an earlier run, converted to the time step, the cells and the delays of the next."""

import dataclasses
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Count, Parameter, State, library_of
from lattice.core.layout import Kind
from lattice.core.precision import widest
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.inputs.base import Source
from lattice.inputs.delays import PAST, points_for
from lattice.inputs.noise import HeldNoise, OUNoise, WhiteNoise
from lattice.inputs.spike_trains import Poisson
from lattice.inputs.stimuli import Constant
from lattice.simulation import in_flight
from lattice.simulation.given_past import Given, Past, resampled
from lattice.simulation.origins import Origin, names_of, origin_of
from lattice.simulation.run import Run

_SEED_STRIDE = 0x9E3779B9  # odd, so that no seed comes again; and far from the seeds that users count through
_TIMELESS = (Constant, HeldNoise, OUNoise, Poisson, WhiteNoise)


@dataclass
class Carried:
    """What a run takes from earlier ones, in its own terms.

    Attributes:
        present: The values of the variables in `start`.
        given: The user's `state`, without the pasts that came from runs.
        pasts: Those that came from runs, by `start` or by `state`.
        new_cells: By variable, the cells that its run did not have.
        converted: Whether any array is not as it was in its run.
    """

    present: dict[str, Array] = field(default_factory=dict)
    given: dict[str, Given] = field(default_factory=dict)
    pasts: dict[str, Past] = field(default_factory=dict)
    new_cells: dict[str, np.ndarray] = field(default_factory=dict)
    converted: bool = False


def carry_on(
    system: System,
    start: Run | None,
    state: Mapping[str, Given],
    dt: Parameter,
    integrator: str | None,
    delays_vary: bool = False,
) -> Carried:
    """Convert `start`, and the arrays in `state` that came from runs. `system` is sized for `dt`.

    With `delays_vary`, the result serves any delays of spikes, and not only those of `system`.
    """
    carried, kinds = Carried(given=dict(state)), anatomy(system).kinds
    kinds |= dict.fromkeys(in_flight.due_names(system), Kind.PAST)
    sources = _by_origin({name: x for name, x in state.items() if name in kinds})
    if start is not None:
        replaced = {*state, *(due for name in state for due in in_flight.due_with(name))}
        kept = {name: x for name, x in start.state.items() if name in kinds}
        # A past is resampled up to the present of its own run, whatever `state` makes of that.
        kept = {name: x for name, x in kept.items() if kinds[name] is not Kind.PAST or name not in replaced}
        sources.insert(0, (start._origin, kept))
    for index, (origin, values) in enumerate(sources):
        from_start = start is not None and index == 0
        pasts = _variable_pasts(origin, values, dt, integrator)
        pasts |= in_flight.carry_on(origin, values, system, None if _same(origin.dt, dt) else dt, delays_vary)
        present: dict[str, Array] = {name: x for name, x in values.items() if kinds[name] is not Kind.PAST}
        carried.converted |= any(_is_converted(past, values.get(name)) for name, past in pasts.items())
        if (places := _places(origin.names, names_of(system))) is not None:
            old, shape = origin.setting.shape, system.shape
            present = {name: _moved(x, places, old, shape) for name, x in present.items()}
            pasts = {name: x._replace(rows=_moved(x.rows, places, old, shape)) for name, x in pasts.items()}
            carried.converted = True
            if (new := (places < 0).reshape(shape)).any():
                own = [name for name in values if not (from_start and name in state)]
                carried.new_cells |= dict.fromkeys(own, new)
        carried.pasts |= pasts
        (carried.present if from_start else carried.given).update(present)
        if not from_start:
            carried.given = {
                name: x for name, x in carried.given.items() if name not in values.keys() - present
            }
    _warn_of_unknown_steps(system, carried.given, dt)
    return carried


def _by_origin(state: Mapping[str, Given]) -> list[tuple[Origin, State]]:
    """The arrays that came from runs, run by run."""
    groups: dict[int, tuple[Origin, State]] = {}
    for name, values in state.items():
        if (origin := origin_of(values)) is not None:
            known, arrays = groups.get(id(origin.setting), (origin, {}))
            arrays[name] = cast(jax.Array, values)
            groups[id(origin.setting)] = known if origin.system is None else origin, arrays
    return list(groups.values())


def _same(old: Parameter, new: Parameter) -> bool:
    """Whether two time steps are known to be equal."""
    return old is new or (not checks.is_traced((old, new)) and bool(old == new))


def _is_converted(past: Past, before: Array | None) -> bool:
    """Whether a past has other values than it had in its run, apart from padding."""
    if past.rows is before:
        return False
    if before is None or checks.is_traced((past.rows, before)):
        return True
    return not np.array_equal(past.rows, Past.of(before).rows)


def _variable_pasts(origin: Origin, values: State, dt: Parameter, integrator: str | None) -> dict[str, Past]:
    pasts = {name: Past.of(rows) for name, rows in values.items() if name.startswith(PAST)}
    if not pasts or _same(origin.dt, dt):
        return pasts
    points = max(
        points_for(origin.setting), points_for(dataclasses.replace(origin.setting, integrator=integrator))
    )
    return {
        name: resampled(past, values.get(name.removeprefix(PAST)), float(dt) / float(origin.dt), points)
        for name, past in pasts.items()
    }


def _places(old: tuple[str, ...], new: tuple[str, ...]) -> np.ndarray | None:
    """Where each cell was, or -1. None if cells go by their position."""
    if not old or not new or old == new:
        return None
    index = {name: place for place, name in enumerate(old)}
    if not index.keys().isdisjoint(new):
        return np.array([index.get(name, -1) for name in new])
    warnings.warn(
        f'The earlier run has none of these cells, such as "{new[0]}", so each takes the state of the one '
        "at its position. If that is meant, pass copies as state=, as in jax.tree.map(np.array, run.state).",
        stacklevel=5,
    )
    return None


def _moved(values: Array, places: np.ndarray, old: tuple[int, ...], new: tuple[int, ...]) -> Array:
    """The values of each cell at its new place, and 0 for a cell that had none."""
    leading, xp = values.shape[: values.ndim - len(old)], library_of(values)
    flat = xp.asarray(values).reshape(*leading, -1)
    return xp.where(places < 0, 0, flat[..., places]).reshape(*leading, *new)


def _warn_of_unknown_steps(system: System, given: Mapping[str, Given], dt: Parameter) -> None:
    """A past that was copied or computed from that of a run has only its length to tell its time step."""
    for past in anatomy(system).layout(()).pasts:
        shape = np.shape(given.get(past.name, 0.0))  # type: ignore[arg-type]
        if shape and shape[0] != past.shape[0]:
            warnings.warn(
                f'state "{past.name}" has {shape[0]} rows where this run keeps {past.shape[0]}, so it may '
                f"come from another dt or delay. Its rows are read as steps of {dt}. To have it converted, "
                "pass its run as start=, or the arrays of run.state as they are.",
                stacklevel=5,
            )


def whole_steps(start: Run, dt: Parameter) -> tuple[Count, bool | Array]:
    """The clock of a run in the nearest number of steps of `dt`, and whether that is the same time."""
    xp = library_of((start.step, start._origin.dt, start._offset, dt))
    exact = xp.asarray(start.step, widest()) * (start._origin.dt / dt) + start._offset / dt
    steps = xp.where(start._origin.dt == dt, start.step, xp.round(exact).astype(widest(int)))
    return steps, abs(exact - xp.round(exact)) <= 1e-6 + 8 * np.finfo(widest()).eps * exact


class Clock(NamedTuple):
    """Where a run begins in time and in its noise."""

    step: Count
    seed: Count
    offset: Parameter = 0.0  # what the time has beyond the whole steps
    spoilt: bool | Array = False  # whether a stimulus reads a clock that has an offset


def clock_of(system: System, start: Run | None, dt: Parameter, seed: Count) -> Clock:
    """That of a run which carries on `start`. A traced one that falls between two steps cannot be refused."""
    if start is None:
        return Clock(np.zeros((), widest(int)), seed)
    timed = any(isinstance(x, Source) and not isinstance(x, _TIMELESS) for _, x in anatomy(system).parts)
    if _same(start._origin.dt, dt) or not (anatomy(system).continuous and start._setting.integrator):
        if checks.is_traced(start._offset):
            return Clock(start.step, seed, start._offset, timed and start._offset != 0)
        if not (timed and start._offset):
            return Clock(start.step, seed, start._offset)
    step, fits = whole_steps(start, dt)
    time = start.step * start._origin.dt + start._offset
    if not checks.is_traced(fits) and not fits:
        raise ValueError(
            f"the clock of `start` reads {float(time):g}, which is no whole number of steps of dt={dt}; take "
            f"dt={float(time) / max(int(step), 1)!r}, or pass state=run.state to begin a new clock"
        )
    # Noise is a function of the step, so a count that falls back would draw the same numbers again.
    xp = library_of((step, seed, start.seed))
    again = (step < start.step) & (seed == start.seed)
    seed = xp.add(seed, xp.where(again, np.uint32(_SEED_STRIDE), np.uint32(0)))
    if not checks.is_traced(fits):
        return Clock(step, seed)
    return Clock(step, seed, jnp.where(fits, 0.0, time - step * dt), timed and jnp.logical_not(fits))
