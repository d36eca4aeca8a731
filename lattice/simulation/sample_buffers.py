"""Where samples gather on the host during a run."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from math import ceil, prod
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import jax
import numpy as np

from lattice.backends.devices import to_host
from lattice.core.memory import device_budget, memory_budget, readable
from lattice.recorders.backlog import Backlog, Waiting
from lattice.recorders.base import Recorder
from lattice.recorders.traces import Activity, Measure, Trace

if TYPE_CHECKING:
    from lattice.simulation.stream import Stream

Samples = TypeVar("Samples")  # those of a chunk: a pytree of arrays with a leading axis of time
Kept = TypeVar("Kept")  # what a checkpoint keeps of them

_COPIES = 2  # of condensed rows: moving them to more room, or into the result, takes a second for a moment
_TELLING_BYTES = 2**26  # so many rows are taken to show the rate of the whole run


def can_stream(recorder: Recorder) -> bool:
    """Whether a record is just its samples, which can then go straight to disk."""
    return isinstance(recorder, Trace | Measure | Activity)


def sample_bytes(empty: object) -> int:
    """The size of one sample, from the shapes of none."""
    return sum(prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(empty))


def check_size(
    recorders: Mapping[str, Recorder], empties: Mapping[str, object], steps: int, traced: bool, streamed: bool
) -> None:
    """Refuse records that cannot fit in memory, before the run begins."""
    each = {
        name: 8 if streamed and can_stream(recorders[name]) else sample_bytes(empty)  # its time stays
        for name, empty in empties.items()
        if traced or not recorders[name]._ragged
    }
    sizes = {name: size * (steps // (recorders[name]._every or 1)) for name, size in each.items()}
    budget = device_budget() if traced else memory_budget()  # traced samples stay on the device
    if sum(sizes.values()) > budget:
        name = max(sizes, key=sizes.__getitem__)
        recorder, room = recorders[name], max(budget - sum(sizes.values()) + sizes[name], budget / len(sizes))
        fitting = ceil(steps / max(1, room // each[name]))
        advice = f"every={fitting} or more would fit"
        if can_stream(recorder) and not (traced or streamed):
            advice += ', or pass stream="run.nc" to write it to disk'
        raise _too_big(name, sizes[name], budget, "use times=False" if recorder._ragged else advice)


def _too_big(name: str, size: float, budget: int, advice: str) -> ValueError:
    return ValueError(
        f'the record "{name}" would take {readable(size)}, and all records together may take '
        f"{readable(budget)}, half of the memory that holds them; {advice}, or choose fewer cells"
    )


def stores_for(
    recorders: Mapping[str, Recorder], empties: Mapping[str, object], steps: int, stream: "Stream | None"
) -> dict[str, "Store"]:
    """The place for the samples of each recorder in a run of `steps` steps."""
    stores: dict[str, Store] = {}
    room = _Room(memory_budget(), {})
    for name, empty in empties.items():
        recorder = recorders[name]
        if stream is not None and can_stream(recorder):
            stores[name] = _OnDisk(name, recorder, steps, stream)
        elif recorder._ragged:
            stores[name] = _Condensed(name, recorder, steps, cast(jax.ShapeDtypeStruct, empty), room)
        else:
            stores[name] = _InMemory(name, recorder, steps, empty)
            room.taken[name] = sample_bytes(empty) * stores[name].total
    return stores


class _Room(NamedTuple):
    """The memory that the records of a run share, in bytes."""

    budget: int
    taken: dict[str, int]

    def left_for(self, name: str) -> int:
        return self.budget - sum(size for other, size in self.taken.items() if other != name)


class Store(ABC, Generic[Samples, Kept]):
    """The samples of one recorder. Those that it has are never changed, so a checkpoint needs no copy."""

    def __init__(self, name: str, recorder: Recorder, steps: int) -> None:
        self.name, self.recorder, self.every = name, recorder, recorder._every or 1
        self.total, self.count = steps // self.every, 0

    def add(self, buffer: Samples, done: int) -> None:
        """Keep the samples of a chunk that ended `done` steps after the transient."""
        first, self.count = self.count, done // self.every
        if self.count > first:
            self._keep(jax.tree.map(lambda leaf: leaf[: self.count - first], to_host(buffer)), first)

    def restore(self, value: Kept, done: int) -> None:
        """Go back to the `value` that it had `done` steps after the transient."""
        self.count = done // self.every
        self._restore(value)

    @abstractmethod
    def value(self) -> Kept:
        """The samples so far, if they are in memory."""

    @abstractmethod
    def _keep(self, samples: Samples, first: int) -> None: ...

    @abstractmethod
    def _restore(self, value: Kept) -> None: ...


class _InMemory(Store[object, object]):
    def __init__(self, name: str, recorder: Recorder, steps: int, empty: object) -> None:
        super().__init__(name, recorder, steps)
        self.samples = jax.tree.map(lambda leaf: np.empty((self.total, *leaf.shape[1:]), leaf.dtype), empty)

    def value(self) -> object:
        return jax.tree.map(lambda leaf: leaf[: self.count], self.samples)

    def _keep(self, samples: object, first: int) -> None:
        for old, leaf in zip(jax.tree.leaves(self.samples), jax.tree.leaves(samples)):
            old[first : self.count] = leaf

    def _restore(self, value: object) -> None:
        self._keep(value, 0)


class _Condensed(Store[np.ndarray, np.ndarray | Backlog]):
    """Rows whose number shows only as they come.

    Samples that are smaller than their rows wait until those are read. They cannot in a run with a
    checkpoint, which keeps rows. Such a run begins with `restore`.
    """

    def __init__(
        self, name: str, recorder: Recorder, steps: int, empty: jax.ShapeDtypeStruct, room: _Room
    ) -> None:
        super().__init__(name, recorder, steps)
        self.room, self.may_wait = room, True
        self.rows, self.used = recorder._condense(np.empty(empty.shape, empty.dtype), 0), 0
        self.later: list[np.ndarray | Waiting] = []  # all from the first samples that wait
        self.length = 0  # of the rows in use and the later ones

    def value(self) -> np.ndarray | Backlog:
        return Backlog(self.rows[: self.used], tuple(self.later)) if self.later else self.rows[: self.used]

    def _keep(self, samples: np.ndarray, first: int) -> None:
        new = Waiting(self.recorder._condense, samples, first, self.recorder._most_rows(samples))
        self.length += new.length
        expected = self._claim_room()
        try:
            if self.may_wait and samples.nbytes < new.length * sample_bytes(self.rows):
                self.later.append(new)
            elif self.later:
                self.later.append(Backlog(self.rows[:0], (new,)).rows())
            else:
                self._grow()
                new.write_to(self.rows[self.used :])
                self.used = self.length
        except MemoryError:
            raise self._refusal(expected) from None

    def _claim_room(self) -> float:
        """The bytes that the whole run will take at this rate. Refuses as soon as they clearly cannot fit."""
        size, left = _COPIES * sample_bytes(self.rows) * self.length, self.room.left_for(self.name)
        expected = size * self.total / self.count
        if expected > left and size > min(_COPIES * _TELLING_BYTES, left / 16):
            raise self._refusal(expected)
        self.room.taken[self.name] = size
        return expected

    def _grow(self) -> None:
        if self.length > len(self.rows):
            most = self.room.left_for(self.name) // (_COPIES * sample_bytes(self.rows))
            length = max(self.length, min(2 * self.length, most))
            rows = np.empty((length, *self.rows.shape[1:]), self.rows.dtype)
            rows[: self.used] = self.rows[: self.used]
            self.rows = rows

    def _refusal(self, size: float) -> ValueError:
        advice = (
            f"that is at its rate in the first {self.count * self.every:,} steps. A checkpoint, if you gave "
            "one, resumes where there is more memory. Otherwise take fewer steps, use times=False"
        )
        return _too_big(self.name, size, self.room.budget, advice)

    def _restore(self, value: np.ndarray | Backlog) -> None:
        self.rows = value.rows() if isinstance(value, Backlog) else value
        self.used = self.length = len(self.rows)
        self.later, self.may_wait = [], False


class _OnDisk(Store[object, None]):
    def __init__(self, name: str, recorder: Recorder, steps: int, stream: "Stream") -> None:
        super().__init__(name, recorder, steps)
        self.stream = stream

    def value(self) -> None:
        return None

    def _keep(self, samples: object, first: int) -> None:
        self.stream.append(self.name, samples)

    def _restore(self, value: None) -> None:
        """The stream knows its own place."""
