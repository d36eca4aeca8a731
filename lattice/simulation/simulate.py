"""Run a system."""

import dataclasses
from collections.abc import Mapping, Sequence

import jax
from jax.sharding import Mesh
from jax.typing import DTypeLike

from lattice.backends import choice, users_mesh
from lattice.backends.devices import resolve_devices
from lattice.backends.linear_maps import is_undifferentiated
from lattice.backends.placement import BACKENDS, Placement
from lattice.backends.sums.graph_arguments import without_edges
from lattice.core import checks, history
from lattice.core.arrays import Array, Count, Parameter, State
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.equations import user_code
from lattice.recorders.base import Recorder
from lattice.simulation import divergence, driver
from lattice.simulation.chunks import Arguments, Chunked
from lattice.simulation.device_split import distribute
from lattice.simulation.given_past import Given, without_padding
from lattice.simulation.in_flight import left_after
from lattice.simulation.jump_warnings import guarded_outputs, guarded_record
from lattice.simulation.origins import fixed_dt
from lattice.simulation.recording import Chunk, Recording
from lattice.simulation.run import Ran, Run
from lattice.simulation.sample_buffers import check_size
from lattice.simulation.start import Start, resolve_length, resolve_start
from lattice.simulation.stream import open_stream
from lattice.storage.atomic import FilePath
from lattice.tracing.digests import Code


def simulate(
    system: System,
    *,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    dt: Parameter | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | None = None,
    start: Run | None = None,
    seed: Count | None = None,
    record: Mapping[str, Recorder] | None = None,
    dtype: DTypeLike | None = None,
    backend: str = "auto",
    devices: str | int | Sequence[jax.Device] | None = None,
    checkpoint: FilePath | None = None,
    stream: FilePath | None = None,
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
            `start`, or else from the model's random start. With delays, a value may also give the past: as a
            function of time up to 0, or as an array with a leading axis of steps that ends at the present.
        start: An earlier run to carry on: its state, clock, seed, dt, integrator and dtype. Its state is
            converted to another dt, to other delays of spikes, and to another order of named cells.
        seed: For the random start and the noise: 0 unless given.
        record: Recorders by name.
        dtype: float64 (the default) or float32.
        backend: "fused" for generated C++ on the CPU, "xla" for JAX's own compiler on any device, or "auto"
            for "fused" wherever it can run. Beside a GPU, "auto" keeps a small system on the CPU: see
            `Run.device`.
        devices: "all", a count or a list of devices, over which the cells are split by rows. The back
            end is then "xla".
        checkpoint: A file that keeps the progress. After a kill or Ctrl-C, the same call carries on from it,
            to the result of an unbroken run.
        stream: A file that `Trace`, `Activity` and `Measure` write to as they go, so that they may be larger
            than memory. In the result they are mapped from it. It ends as a saved run, for `lt.load`.
        progress: Whether to show a bar. By default, long runs show one in a terminal or a notebook.

    Raises:
        DivergenceError: If the state stops being finite. Under a transformation, see `Run.diverged`.

    Example:
        run = lt.simulate(lt.Rulkov(), steps=5000, record={"x": lt.Trace("x")})
        run["x"], run.state["y"]
    """
    if users_mesh.surrounds(arguments := dict(locals())):
        return users_mesh.call(simulate, arguments)
    mesh = resolve_devices(devices)
    recorders = _recorders(record)
    with Placement(backend, (system, state, start, recorders), mesh) as placement:
        if mesh is not None and mesh.size == 1:
            mesh = None

        begun = resolve_start(
            system,
            dt=dt,
            integrator=integrator,
            state=state,
            start=start,
            seed=seed,
            dtype=dtype,
            mesh=mesh,
            placement=placement,
        )
        begun, recorders = placement.gathered(begun), placement.gathered(recorders)
        skipped, steps = resolve_length(begun, steps, duration, transient)
        recording, captured = _recording(begun, recorders, skipped, steps)

        inputs = (recording, begun.state, begun.captured, captured)
        traced = checks.is_transformed(inputs)
        check_size(recorders, recording.survey(begun.state)[1], steps, traced, stream is not None)
        backend = choice.choose_backend(
            _allowed(backend, mesh), inputs, lambda: recording.obstacle(begun.state)
        )

        if traced:
            driver.refuse_files("simulate", checkpoint=checkpoint, stream=stream)
            after = _at_once(recording.before(skipped), begun.state, skipped, backend) if skipped else begun
            end = _at_once(recording, after.state, steps, backend)
            assert end.derivatives is not None
            fused = backend != "xla" and steps > 0
            return dataclasses.replace(
                _result(system, begun, recording, list(record or {}), end, skipped, steps),
                diverged=divergence.report(~end.finite, begun.setting.dt),
                _ran=Ran(None, fused, end.derivatives, fused and choice.being_differentiated(inputs)),
                _differentiated=jax.numpy.logical_not(is_undifferentiated(end.state)),
            )

        sink = None
        if stream is not None:
            sink = placement.enter_context(open_stream(stream, recording, begun.state, steps, checkpoint))
        job = Chunked(
            begun, recording, skipped, steps, backend, sink, Arguments(system, recorders, state, start)
        )
        end = job.whole(driver.drive(job, checkpoint, progress))
        run = _result(system, begun, recording, list(record or {}), end, skipped, steps)
        run = dataclasses.replace(run, _ran=Ran(placement.kind))
        return run if sink is None else sink.finish(run)


def _allowed(backend: str, mesh: Mesh | None) -> str:
    """The back end to ask for. Only "xla" runs on several devices."""
    if mesh is None:
        return driver.backend_to_trace(backend)
    if checks.one_of("backend", backend, BACKENDS) == "fused":
        raise ValueError('backend="fused" runs on one device; leave out either backend or devices')
    return "xla"


def _recorders(record: object) -> dict[str, Recorder]:
    if record is not None and not isinstance(record, Mapping):
        raise TypeError(f'record must be a dict such as {{"x": lt.Trace("x")}}, got {record!r}')
    for name, recorder in (record or {}).items():
        if not isinstance(name, str) or not isinstance(recorder, Recorder):
            raise TypeError(
                f'record must map names to recorders such as lt.Trace("x"), got {name!r}: {recorder!r}'
            )
    return dict(sorted((record or {}).items()))


def _recording(
    begun: Start, recorders: dict[str, Recorder], skipped: int, steps: int
) -> tuple[Recording, tuple[Array, ...]]:
    """Check the recorders. Returns the recording with their code, and the arrays that this code captures."""
    placed = distribute(user_code.settle(recorders), begun.setting)
    recording = Recording(begun.system, begun.setting, placed, begun.step + skipped)
    recording.views()
    for recorder in recording.recorders.values():
        recorder._check_length(steps)
    code, captured = user_code.identify_recorders(
        begun.system, placed.values(), Recording.call_user_code, without_edges(recording), begun.state
    )
    users_mesh.check_captured(begun.system, captured)
    return recording._replace(code=code), captured


def _at_once(recording: Recording, state: State, steps: int, backend: str) -> Chunk:
    end = recording.advance(state, recording.begin(state), 0, steps, 0, backend, True)
    for name, buffer in end.samples.items():
        count = steps // (recording.recorders[name]._every or 1)
        end.samples[name] = jax.tree.map(lambda leaf, count=count: leaf[:count], buffer)
    return end


def _result(
    system: System, begun: Start, recording: Recording, names: list[str], end: Chunk, skipped: int, steps: int
) -> Run:
    """The run, with its records in the order of `names`."""
    recording = recording._replace(recorders={name: recording.recorders[name] for name in names})
    setting = dataclasses.replace(recording.setting, mesh=None, code=Code())
    records = {}
    for name, view in recording.views().items():
        notes = end.notes[name]._replace(cells=view.pick(end.notes[name].cells))
        recorder = recording.recorders[name]
        recorder._warn(name, view, notes)
        records[name] = recorder._finish(view, notes, end.samples.get(name), steps)
        if checks.is_traced(end.state):
            records[name] = guarded_record(records[name], name, recorder, view, end.state)
    legends = tuple(sorted(recording.legends().items()))
    step = recording.origin + steps
    state = history.in_order_of_time(end.state, anatomy(recording.system).layout(setting.shape), step)
    state = left_after(without_padding(state, begun.given_rows, skipped + steps), begun.due, skipped + steps)
    if checks.is_traced(end.state):
        state, guarded = guarded_outputs((state, list(records.values())), recording.system, setting)
        records = dict(zip(records, guarded))
    dt = fixed_dt(system, state, setting.dt)
    return Run(
        system,
        state,
        records,
        step,
        False,
        setting,
        end.fused,
        steps,
        legends,
        _fixed_dt=dt,
        _offset=begun.offset,
    )
