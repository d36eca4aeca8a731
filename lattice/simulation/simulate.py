"""Run a system."""

from collections.abc import Callable, Mapping
from math import gcd
from typing import Any

import jax
import numpy as np

from lattice.core import checks
from lattice.core.precision import widest
from lattice.core.system import State, System
from lattice.simulation import backends, divergence, pace
from lattice.simulation.recorders.base import Recorder
from lattice.simulation.recording import Chunk, Recording
from lattice.simulation.run import Run
from lattice.simulation.start import as_arrays, resolve_length, resolve_start
from lattice.simulation.store import Store, check_size, sample_bytes

_CHUNK_BYTES = 2**26  # of samples, on the device


def simulate(
    system: System,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Any] | None = None,
    start: Run | None = None,
    seed: int | None = None,
    record: Mapping[str, Recorder] | None = None,
    dtype: Any = None,
    backend: str = "auto",
    progress: bool | None = None,
) -> Run:
    """Run a system, and keep its last state and what the recorders make of the way there.

    It works under `jax.jit`, `vmap`, `jvp` and `grad`.

    Args:
        system: A model or a `Network`.
        steps: The length of the run after the transient, in steps.
        duration: The same in units of time, rounded to whole steps. Give one of the two.
        transient: What to run first without recording, in the unit of the length.
        dt: The time step of a flow.
        integrator: For a flow, "rk4" (the default), "heun" or "euler".
        state: Starting values by variable: one number, or one per cell. Variables left out are taken from
            `start`, or else from the model's random start.
        start: An earlier run to carry on: its state, clock, seed, dt, integrator and dtype.
        seed: For the random start and the noise: 0 unless given.
        record: Recorders by name.
        dtype: float64 (the default) or float32.
        backend: "fused" for generated C++ on the CPU, "xla" for JAX's own compiler on any device, or "auto"
            for "fused" wherever it can run.
        progress: Whether to show a bar. By default, long runs show one in a terminal or a notebook.

    Raises:
        DivergenceError: If the state stops being finite. Under a transformation, see `Run.diverged`.

    Example:
        run = lt.simulate(lt.Rulkov(), steps=5000, record={"x": lt.Trace("x")})
        run["x"], run.state["y"]
    """
    begun = resolve_start(
        system, dt=dt, integrator=integrator, state=state, start=start, seed=seed, dtype=dtype
    )
    skipped, steps = resolve_length(begun, steps, duration, transient)
    warm_up = Recording(begun.system, begun.setting, {}, begun.step)
    recording = warm_up._replace(recorders=as_arrays(_recorders(record)), origin=begun.step + skipped)
    views = recording.views()
    for recorder in recording.recorders.values():
        recorder._check_length(steps)
    captured = [
        recorder._captured(views[name], begun.state) for name, recorder in recording.recorders.items()
    ]
    arguments = (recording, begun.state, captured)
    traced = checks.is_transformed(arguments)
    check_size(recording.recorders, recording.survey(begun.state)[1], steps, traced)
    backend = backends.choose_backend(backend, arguments, lambda: recording.obstacle(begun.state))

    with pace.progress_bar(skipped + steps, False if traced else progress) as count:

        def run(part: Recording, state: State, steps: int) -> Chunk:
            return (
                _at_once(part, state, steps, backend)
                if traced
                else _in_chunks(part, state, steps, backend, count)
            )

        end = run(recording, run(warm_up, begun.state, skipped).state if skipped else begun.state, steps)

    records = {}
    for name in record or {}:
        notes = end.notes[name]._replace(cells=views[name].pick(end.notes[name].cells))
        records[name] = recording.recorders[name]._finish(views[name], notes, end.samples.get(name), steps)
    series = tuple((name, r._spacing) for name, r in recording.recorders.items() if r._spacing)
    diverged = divergence.report(~end.finite) if traced else False
    return Run(
        system,
        end.state,
        records,
        recording.origin + steps,
        diverged,
        begun.setting,
        end.fused,
        steps,
        series,
    )


def _recorders(record: Any) -> dict[str, Recorder]:
    if record is not None and not isinstance(record, Mapping):
        raise TypeError(f'record must be a dict such as {{"x": lt.Trace("x")}}, got {record!r}')
    for name, recorder in (record or {}).items():
        if not isinstance(name, str) or not isinstance(recorder, Recorder):
            raise TypeError(
                f'record must map names to recorders such as lt.Trace("x"), got {name!r}: {recorder!r}'
            )
    return dict(sorted((record or {}).items()))


def _at_once(recording: Recording, state: State, steps: int, backend: str) -> Chunk:
    end = recording.advance(state, recording.begin(state), 0, steps, 0, backend, True)
    for name, buffer in end.samples.items():
        count = steps // (recording.recorders[name]._every or 1)
        end.samples[name] = jax.tree.map(lambda leaf, count=count: leaf[:count], buffer)
    return end


def _in_chunks(
    recording: Recording, state: State, steps: int, backend: str, count: Callable[[int], Any]
) -> Chunk:
    work, empties = recording.survey(state)
    stores = {name: Store(name, recording.recorders[name], empty, steps) for name, empty in empties.items()}
    per_step = sum(sample_bytes(empties[name]) / store.every for name, store in stores.items())
    spacing = gcd(*(s.every for s in stores.values() if not (s.recorder._summed and s.every == 1)))
    length = pace.steps_per_chunk(work, backend, _CHUNK_BYTES / max(per_step, 4), spacing)
    notes = recording.begin(state) if recording.recorders else {}
    for done in range(0, max(steps, 1), length):
        taken = min(length, steps - done)
        end = recording.advance(state, notes, np.asarray(done, widest(int)), taken, length, backend, False)
        if not end.finite:
            raise divergence.explain(
                recording.system, recording.setting, state, recording.origin + done, taken
            )
        state, notes = end.state, end.notes
        for name, store in stores.items():
            store.add(end.samples[name], done + taken)
        count(taken)
    return end._replace(samples={name: store.value() for name, store in stores.items()})
