"""Where samples gather on the host during a run."""

from collections.abc import Mapping
from math import ceil, prod
from typing import Any

import jax
import numpy as np

from lattice.simulation.memory import memory_budget, readable
from lattice.simulation.recorders.base import Recorder


def sample_bytes(empty: Any) -> int:
    """The size of one sample, from the shapes of none."""
    return sum(prod(leaf.shape[1:]) * leaf.dtype.itemsize for leaf in jax.tree.leaves(empty))


def check_size(
    recorders: Mapping[str, Recorder], empties: Mapping[str, Any], steps: int, traced: bool
) -> None:
    """Refuse records that cannot fit in memory, before the run begins."""
    sizes = {
        name: sample_bytes(empty) * (steps // (recorders[name]._every or 1))
        for name, empty in empties.items()
        if traced or not recorders[name]._ragged
    }
    budget = memory_budget()
    if sum(sizes.values()) > budget:
        name = max(sizes, key=sizes.__getitem__)
        recorder, room = recorders[name], max(budget - sum(sizes.values()) + sizes[name], budget / len(sizes))
        fitting = ceil(steps / max(1, room // sample_bytes(empties[name])))
        advice = (
            f"every={fitting} or more would fit"
            if recorder._spacing == recorder._every
            else "take fewer steps"
        )
        raise _too_big(name, sizes[name], budget, "use times=False" if recorder._ragged else advice)


def _too_big(name: str, size: float, budget: int, advice: str) -> ValueError:
    return ValueError(
        f'the record "{name}" would take {readable(size)}, and all records together may take '
        f"{readable(budget)}, half of the memory; {advice}, or choose fewer cells"
    )


class Store:
    """The samples of one recorder."""

    def __init__(self, name: str, recorder: Recorder, empty: Any, steps: int) -> None:
        self.name, self.recorder, self.every = name, recorder, recorder._every or 1
        self.total, self.count = steps // self.every, 0
        room = 0 if recorder._ragged else self.total
        self.samples = jax.tree.map(lambda leaf: np.empty((room, *leaf.shape[1:]), leaf.dtype), empty)
        self.pieces = [recorder._condense(self.samples, 0)] if recorder._ragged else []
        self.size = 0

    def add(self, buffer: Any, done: int) -> None:
        """Keep the samples of a chunk that ended `done` steps after the transient."""
        first, self.count = self.count, done // self.every
        new = jax.tree.map(lambda leaf: np.asarray(leaf)[: self.count - first], buffer)
        if not self.recorder._ragged:
            for old, leaf in zip(jax.tree.leaves(self.samples), jax.tree.leaves(new)):
                old[first : self.count] = leaf
            return
        self.pieces.append(self.recorder._condense(new, first))
        self.size += self.pieces[-1].nbytes
        # The number of events shows only as they come. Joining the pieces will double their size.
        if self.size > 2**26 and (expected := 2 * self.size * self.total / self.count) > memory_budget():
            raise _too_big(self.name, expected, memory_budget(), "use times=False")

    def value(self) -> Any:
        """All samples."""
        return np.concatenate(self.pieces) if self.recorder._ragged else self.samples
