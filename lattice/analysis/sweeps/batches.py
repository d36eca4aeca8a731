"""One function at many points, in vmapped batches of one size, so that it compiles once."""

import os
from collections.abc import Callable, Mapping
from math import ceil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from lattice.backends import devices as spread
from lattice.core import checks, platform
from lattice.core.arrays import as_arrays
from lattice.core.memory import memory_budget, readable
from lattice.core.system import System
from lattice.simulation import divergence, pace
from lattice.storage.checkpoint import Checkpoint
from lattice.tracing.cost import peak_of, size_of, work_of
from lattice.tracing.dependencies import arguments_read

Points = Mapping[str, np.ndarray]  # one entry along the first axis for each point

_BATCH_BYTES = 2**30
_LANES = 8  # the members that it takes to fill a thread's vector registers


class Batches:
    """`function(system, point)`, ready to run at points like these.

    Args:
        function: Written in JAX. It returns a pytree of arrays.
        system: What all points share.
        points: Values by name.
        size: The points in a batch. By default, what fits in memory and takes about a second.
        devices: As in `sweep`.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        system: System,
        points: Points,
        size: int | None = None,
        devices: Any = None,
    ) -> None:
        def marked(system: System, point: Any) -> tuple[Any, jax.Array]:
            with divergence.listening() as heard:
                output = function(system, point)
            self.dts = heard.dts
            return output, jnp.any(jnp.array(heard.flags, bool))

        self.system, self.mesh = as_arrays(system), spread.resolve_devices(devices)
        first = {name: values[0] for name, values in points.items()}
        try:
            self.traced, self.shapes = jax.make_jaxpr(marked, return_shape=True)(self.system, first)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "the function is traced once and run on batches, so it must compute with jax.numpy: no "
                "float(), NumPy or `if` on results. Return arrays, and work on them afterwards"
            ) from error
        count, code = len(next(iter(points.values()))), self.traced.jaxpr
        if (need := count * size_of(self.shapes)) > memory_budget():
            raise ValueError(
                f"the results at {count} points would take {readable(need)}, more than half of the memory; "
                "let the function return less, such as a mean in place of a trace"
            )
        parts = 1 if self.mesh is None else self.mesh.size
        share = self._share(ceil(count / parts)) if size is None else checks.whole("batch", size, 1) / parts
        self.size = parts * min(ceil(share), ceil(count / parts))

        def one(shared: Any, point: Any) -> Any:
            return jax.core.eval_jaxpr(code, shared[0], *jax.tree.leaves((shared[1], point)))

        many: Any = jax.vmap(one, (None, 0))
        if self.mesh is not None:
            split = PartitionSpec(spread.AXIS)
            many = jax.shard_map(
                many, mesh=self.mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
            )
        self._run = jax.jit(many)

    def unused(self, points: Points) -> list[str]:
        """The names whose values reach no output."""
        code = self.traced.jaxpr
        read, first = arguments_read(code), len(code.invars) - len(points)
        return [name for position, name in enumerate(sorted(points), first) if position not in read]

    def _share(self, count: int) -> int:
        """The points that one device takes at a time."""
        fitting = max(1, min(_BATCH_BYTES, memory_budget() // 2) // max(peak_of(self.traced.jaxpr), 1))
        seconds = pace.seconds_for(work_of(self.traced.jaxpr), "fused")
        # The rule reads the machine's cores, not those in use, so that a job resumes in the same batches.
        full = (os.cpu_count() or 1) * (_LANES if seconds < 1 else 1) if platform.on_cpu() else 2**16
        most = min(fitting, full * max(1, int(1 / max(seconds, 1e-6) / full)))
        even = ceil(count / ceil(count / most))
        return min(most, ceil(even / full) * full)

    def run(
        self, points: Points, *, progress: bool | None = None, checkpoint: Any = None
    ) -> tuple[Any, np.ndarray]:
        """The outputs in NumPy with a leading axis of points, and at which points a run diverged."""
        count = len(next(iter(points.values())))
        shared = (self.traced.consts, self.system)
        identity = {"system": self.system, "grid": dict(points), "function": self.traced}
        if self.mesh is not None:
            shared = spread.to_devices(shared, self.mesh, split=False)
        with (
            Checkpoint(checkpoint, "sweep", identity, self.mesh) as saved,
            pace.progress_bar(count, progress, "point") as advance,
        ):
            kept = saved.resume([np.empty((0, *x.shape), x.dtype) for x in jax.tree.leaves(self.shapes)])
            done = len(kept[0])
            outputs = [np.concatenate([x, np.empty((count - done, *x.shape[1:]), x.dtype)]) for x in kept]
            advance(done)
            for first in range(done, count, self.size):
                last = min(first + self.size, count)
                chosen = np.minimum(np.arange(first, first + self.size), count - 1)
                batch = {name: values[chosen] for name, values in points.items()}
                if self.mesh is not None:
                    batch = spread.to_devices(batch, self.mesh)
                results = jax.block_until_ready(self._run(shared, batch))
                for output, result in zip(outputs, spread.to_host(results)):
                    output[first:last] = result[: last - first]
                saved.update([output[:last] for output in outputs])
                advance(last - first)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)
