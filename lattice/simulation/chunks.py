"""A run that is called directly, chunk by chunk, with its checkpoints and its stream."""

from collections.abc import Iterator, Mapping
from math import gcd, lcm
from typing import NamedTuple

import jax
import numpy as np

from lattice.backends import devices
from lattice.core.arrays import Array, State
from lattice.core.precision import widest
from lattice.core.system import System
from lattice.inputs.delays import PAST
from lattice.recorders.base import Notes, Recorder, View
from lattice.recorders.traces import Measure
from lattice.simulation import divergence, pace
from lattice.simulation.device_split import distribute
from lattice.simulation.driver import Job
from lattice.simulation.given_past import Given, Past
from lattice.simulation.orbit_check import recheck_orbit
from lattice.simulation.recording import Chunk, Recording
from lattice.simulation.run import Run
from lattice.simulation.sample_buffers import sample_bytes, stores_for
from lattice.simulation.start import Start
from lattice.simulation.stream import Stream
from lattice.storage import probes
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import Added, Choice, UserCode

_CHUNK_BYTES = 2**26  # of samples, on the device


class Arguments(NamedTuple):
    """Those of `simulate` that an identity takes as the user gave them."""

    system: System
    record: Mapping[str, Recorder]
    state: Mapping[str, Given] | None
    start: Run | None


def _unpadded(state: Mapping[str, Array]) -> dict[str, object]:
    """A state for an identity. A padded past counts by its real rows, as 0.2.0 padded otherwise."""
    facts: dict[str, object] = dict(state)
    for name, rows in state.items():
        if name.startswith(PAST) and np.ndim(rows) and len(real := Past.of(rows).rows) < len(rows):
            facts |= {name: Choice(len(rows)), f"{name} without padding": Added(real)}
    return facts


class Reached(NamedTuple):
    """How far a run has come."""

    done: int  # steps, with those of the transient
    state: State
    notes: dict[str, Notes]
    fused: Array | np.bool_
    samples: dict[str, object]
    stream: dict[str, np.ndarray] | None


class Chunked(Job[Reached]):
    """A transient and a recording.

    Args:
        begun: Where the run starts.
        recording: The part after the transient.
        skipped: The steps of the transient.
        steps: Those after it.
        backend: The one that was chosen.
        stream: The file for the samples, if there is one.
        arguments: For the identity.
    """

    kind = "simulate"

    def __init__(
        self,
        begun: Start,
        recording: Recording,
        skipped: int,
        steps: int,
        backend: str,
        stream: Stream | None,
        arguments: Arguments,
    ) -> None:
        self.begun, self.recording, self.skipped, self.steps = begun, recording, skipped, steps
        self.backend, self.stream, self.arguments = backend, stream, arguments
        self.total, self.mesh = skipped + steps, begun.setting.mesh
        self.work, self.empties = recording.survey(begun.state, backend)
        self.stores = stores_for(recording.recorders, self.empties, steps, stream)

    def identity(self) -> Mapping[str, object]:
        """The random start counts by its seed, and not by values that a processor may round otherwise."""
        system, record, state, start = self.arguments
        given = dict(state or {})
        for name in [name for name, value in given.items() if callable(value)]:  # it counts by its values
            given |= {key: self.begun.state[key] for key in (name, PAST + name) if key in self.begun.state}
        return {
            "system": system,
            "record": record,
            "state": _unpadded({name: np.asarray(x, float) for name, x in devices.to_host(given).items()}),
            "transient": self.skipped,
            "steps": self.steps,
            "stream": self.stream is not None,
            "setting": self.recording.setting,
            "start": start and {"step": start.step, "state": _unpadded(devices.to_host(start.state))},
            # The same arrays mean something else after another dt, other delays or other cells.
            "converted state": devices.to_host(self.begun.state) if self.begun.converted else {},
            "Measure": {
                name: _code_of(recorder, view)
                for name, view in self.recording.views().items()
                if isinstance(recorder := self.recording.recorders[name], Measure)
            },
        }

    def begin(self, saved: Checkpoint) -> Reached:
        now = self._reached(0, self.begun.state, {}, np.False_)
        if saved.path is not None:
            # The notes begin after the transient, but a checkpoint has one structure throughout.
            shapes = Recording.begin.eval_shape(self.recording, now.state)
            notes = jax.tree.map(lambda x: np.zeros((0,) * x.ndim, x.dtype), shapes)
            now = saved.resume(now._replace(notes=notes))
            for name, store in self.stores.items():
                store.restore(now.samples[name], max(0, now.done - self.skipped))
        if self.stream is not None:
            saved.before_write = self.stream.sync
        return now

    def recheck(self, saved: Checkpoint, progress: Reached) -> None:
        recheck_orbit(saved, self.begun, progress.done, progress.state)

    def pieces(self, progress: Reached) -> Iterator[Reached]:
        recording, now = self.recording, progress
        if self.stream is not None and now.stream is not None:
            self.stream.open(now.stream)
        if now.done < self.skipped:
            transient = recording.before(self.skipped)
            length = self._length(*transient.survey(self.begun.state, self.backend))
            for now in self._chunks(transient, progress, {}, range(self.skipped), length):
                yield now
        if now.done > self.skipped:
            notes = distribute(now.notes, recording.setting)
        else:
            notes = recording.begin(now.state) if recording.recorders else {}
        length = self._length(self.work, self.empties)
        yield from self._chunks(recording, now, notes, range(self.skipped, self.total), length)

    def done(self, progress: Reached) -> int:
        return progress.done

    def whole(self, end: Reached) -> Chunk:
        """The finished run as one chunk, with all samples."""
        state, notes, fused = end.state, end.notes, end.fused
        if self.mesh is not None:
            state, notes, fused = devices.to_host((state, notes, fused))
        return Chunk(state, notes, end.samples, fused, np.True_)

    def _reached(self, done: int, state: State, notes: dict[str, Notes], fused: Array | np.bool_) -> Reached:
        samples = {name: store.value() for name, store in self.stores.items()}
        return Reached(done, state, notes, fused, samples, self.stream.progress() if self.stream else None)

    def _chunks(
        self, part: Recording, now: Reached, notes: dict[str, Notes], span: range, length: int
    ) -> Iterator[Reached]:
        """Finish a part, which takes these steps of the whole, in chunks of `length`.

        A chunk starts as soon as the one before is known to be sound. So the device works while the host
        unpacks that one's samples, and writes the stream and the checkpoint.
        """
        first, steps = span.start, span.stop - span.start
        if (begun := now.done - first) >= max(steps, 1):
            return
        # The alignment is less than the length only if another back end wrote the checkpoint.
        launcher = _Launcher(part, steps, length, gcd(length, begun), self.backend)
        running = launcher.start(now.state, notes, begun)
        while True:
            end, done = launcher.finish(running), running.done + running.steps
            # Processes gather their samples on the devices, and must all do so before any of them can fail.
            ahead = done < steps and not devices.spans_processes(self.mesh)
            try:
                if ahead:
                    running = launcher.start(end.state, end.notes, done)
            finally:  # Ctrl-C while the next chunk is compiled must not lose this one
                for name, samples in end.samples.items():
                    self.stores[name].add(samples, done)
                yield self._reached(first + done, end.state, end.notes or now.notes, end.fused)
            if done == steps:
                return
            if not ahead:
                running = launcher.start(end.state, end.notes, done)

    def _length(self, work: float, empties: Mapping[str, object]) -> int:
        """The steps of a chunk. A `Measure` may cost much, so its interval divides them if it can."""
        stores = [self.stores[name] for name in empties]
        per_step = sum(sample_bytes(empties[store.name]) / store.every for store in stores)
        most = _CHUNK_BYTES / max(per_step, 4)
        spacing = gcd(*(s.every for s in stores if not (s.recorder._summed and s.every == 1)))
        for every in sorted((s.every for s in stores if isinstance(s.recorder, Measure)), reverse=True):
            if lcm(spacing, every) <= pace.steps_per_chunk(work, self.backend, most):
                spacing = lcm(spacing, every)
        return pace.steps_per_chunk(work, self.backend, most, spacing)


class _Running(NamedTuple):
    """A chunk of `steps` steps after `done` others, which the device may not have finished."""

    state: State  # at its start
    notes: dict[str, Notes]
    done: int
    steps: int
    end: Chunk


class _Launcher(NamedTuple):
    """Hands the device the chunks of a part that has so many `steps`."""

    part: Recording
    steps: int
    length: int
    alignment: int
    backend: str

    def start(self, state: State, notes: dict[str, Notes], done: int, variances: bool = True) -> _Running:
        """It does not wait. The samples will move to the host as soon as they are there."""
        steps, count = min(self.length, self.steps - done), np.asarray(done, widest(int))
        end = self.part.advance(state, notes, count, steps, self.alignment, self.backend, False, variances)
        for leaf in jax.tree.leaves((end.finite, end.accurate, end.samples)):
            if leaf.is_fully_addressable:
                leaf.copy_to_host_async()
        return _Running(state, notes, done, steps, end)

    def finish(self, running: _Running) -> Chunk:
        """Wait for a chunk. It is taken again if it lost a variance, and raises an error if it diverged."""
        part, (state, notes, done, steps, end) = self.part, running
        if not end.accurate and end.finite:
            end = self.start(state, notes, done, variances=False).end
        if not end.finite:
            raise divergence.explain(part.system, part.setting, state, part.origin + done, steps)
        return end


def _code_of(measure: Measure, view: View) -> UserCode:
    def sample(state: State) -> object:
        return measure._measure(view, Notes({}, {}), view.pick(state))

    shapes = dict.fromkeys(view.variables, view.setting.shape)
    blank = {name: jax.ShapeDtypeStruct(shape, view.setting.dtype) for name, shape in shapes.items()}
    probe = probes.at_points(lambda point: sample(probes.state_at(point, shapes)))
    return UserCode(jax.make_jaxpr(sample)(blank), probe)
