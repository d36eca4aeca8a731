"""A run that is called directly, chunk by chunk, with its checkpoints and its stream."""

from collections.abc import Callable, Mapping
from math import gcd
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from lattice.backends import devices
from lattice.core.arrays import State
from lattice.core.precision import widest
from lattice.recorders.base import Notes
from lattice.simulation import divergence, pace
from lattice.simulation.device_split import distribute
from lattice.simulation.recording import Chunk, Recording
from lattice.simulation.sample_buffers import Store, sample_bytes, store_for
from lattice.storage.checkpoint import Checkpoint

if TYPE_CHECKING:
    from lattice.simulation.stream import Stream

_CHUNK_BYTES = 2**26  # of samples, on the device


class Chunked:
    """A transient and a recording. All that changes on the way is in `progress`, which a checkpoint keeps."""

    def __init__(
        self,
        recording: Recording,
        skipped: int,
        steps: int,
        backend: str,
        saved: Checkpoint,
        stream: "Stream | None",
    ) -> None:
        self.recording, self.skipped, self.steps, self.backend = recording, skipped, steps, backend
        self.saved, self.stream = saved, stream
        self.stores: dict[str, Store] = {}
        self.progress: dict[str, Any] = {}

    def run(self, state: State, count: Callable[[int], Any]) -> Chunk:
        """Take the steps that are left, and tell `count` of them. The result has all samples."""
        recording, setting = self.recording, self.recording.setting
        survey = recording.survey(state)
        self._resume(state, survey[1])
        done = self.progress["done"]
        count(done)
        if done < self.skipped:
            transient = recording.before(self.skipped)
            self._advance(transient, {}, range(self.skipped), self._length(*transient.survey(state)), count)
        if done > self.skipped:
            notes = distribute(self.progress["notes"], setting)
        else:
            notes = recording.begin(self.progress["state"]) if recording.recorders else {}
        self._advance(
            recording, notes, range(self.skipped, self.skipped + self.steps), self._length(*survey), count
        )
        state, notes, fused = (self.progress[key] for key in ("state", "notes", "fused"))
        if setting.mesh is not None:
            state, notes, fused = devices.to_host((state, notes, fused))
        return Chunk(
            state, notes, {name: store.value() for name, store in self.stores.items()}, fused, np.True_
        )

    def _resume(self, state: State, empties: Mapping[str, Any]) -> None:
        recording = self.recording
        for name, empty in empties.items():
            self.stores[name] = store_for(name, recording.recorders[name], empty, self.steps, self.stream)
        self.progress = {"done": 0, "state": state, "notes": {}, "fused": np.False_, **self._kept()}
        if self.saved.path is not None:
            # The notes begin after the transient, but a checkpoint has one structure throughout.
            notes = Recording.begin.eval_shape(recording, state)
            self.progress["notes"] = jax.tree.map(lambda x: np.zeros((0,) * x.ndim, x.dtype), notes)
            self.progress = self.saved.resume(self.progress)
            for name, store in self.stores.items():
                store.restore(self.progress["samples"][name], max(0, self.progress["done"] - self.skipped))
        if self.stream is not None:
            self.stream.open(self.progress["stream"])
            self.saved.before_write = self.stream.sync

    def _kept(self) -> dict[str, Any]:
        samples = {name: store.value() for name, store in self.stores.items()}
        return {"samples": samples, "stream": self.stream and self.stream.progress()}

    def _advance(
        self,
        part: Recording,
        notes: Mapping[str, Notes],
        span: range,
        length: int,
        count: Callable[[int], Any],
    ) -> None:
        """Finish a part, which takes these steps of the whole, in chunks of `length`."""
        first, steps = span.start, span.stop - span.start
        state, begun = self.progress["state"], self.progress["done"] - first
        alignment = gcd(length, begun)  # less than the length only if another back end wrote the checkpoint
        for done in range(begun, max(steps, 1), length):
            taken = min(length, steps - done)
            end = part.advance(
                state, notes, np.asarray(done, widest(int)), taken, alignment, self.backend, False
            )
            if not end.finite:
                raise divergence.explain(part.system, part.setting, state, part.origin + done, taken)
            state, notes = end.state, end.notes
            for name, samples in end.samples.items():
                self.stores[name].add(samples, done + taken)
            self.progress = self._kept() | {
                "done": first + done + taken,
                "state": state,
                "notes": notes or self.progress["notes"],
                "fused": end.fused,
            }
            self.saved.update(self.progress)
            count(taken)

    def _length(self, work: float, empties: Mapping[str, Any]) -> int:
        stores = [self.stores[name] for name in empties]
        per_step = sum(sample_bytes(empties[store.name]) / store.every for store in stores)
        spacing = gcd(*(s.every for s in stores if not (s.recorder._summed and s.every == 1)))
        return pace.steps_per_chunk(work, self.backend, _CHUNK_BYTES / max(per_step, 4), spacing)
