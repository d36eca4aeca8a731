"""One function at many points, in vmapped batches of one size, so that it compiles once.

A batch that is long even at its smallest runs in slices.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from math import ceil
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params
from jax.sharding import Mesh, PartitionSpec

from lattice.backends import devices as spread
from lattice.core import checks
from lattice.core.arrays import Array, as_arrays
from lattice.core.memory import device_budget, memory_budget, readable
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.core.user_warnings import warn
from lattice.simulation import divergence, slices
from lattice.simulation.driver import Job, drive
from lattice.simulation.estimate import Processor, operations_of
from lattice.storage import probes
from lattice.storage.atomic import FilePath
from lattice.storage.checkpoint import Checkpoint
from lattice.tracing.cost import peak_of, size_of
from lattice.tracing.dependencies import arguments_read
from lattice.tracing.digests import Code, code_of
from lattice.tracing.jaxprs import AnyJaxpr, bare

Points = Mapping[str, np.ndarray]  # one entry along the first axis for each point

_CPU_BATCH_BYTES = 2**30
_DIVERGED = 1  # the lowest bit of a point's mark. Each higher one stands for a reason for NaN
_MOST_REASONS = 31
_PROGRAMS = 16  # the compiled functions that are kept
_RECHECKED = 8  # the finished points that are computed again, if a trace cannot tell of a change


class Batches:
    """`function(system, point)`, ready to run at points like these.

    Args:
        function: Written in JAX. It returns a pytree of arrays.
        system: What all points share.
        points: Values by name.
        size: The points in a batch. By default, what fills the device or takes about a second, and fits.
        devices: As in `sweep`.
    """

    def __init__(
        self,
        function: Callable[..., object],
        system: System,
        points: Points,
        size: int | None = None,
        devices: str | int | Sequence[jax.Device] | None = None,
    ) -> None:
        self.function = function
        self.system, self.mesh = as_arrays(anatomy(system).before_tracing()), spread.resolve_devices(devices)
        try:
            self.traced, self.shapes = self.trace(points)
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise TypeError(
                "the function is traced once and run on batches, so it must compute with jax.numpy: no "
                "float(), NumPy or `if` on results. Return arrays, and work on them afterwards"
            ) from error
        self.processor, self._pruned = Processor.of(self.mesh), slices.pruned(self.traced)
        count = _count(points)
        parts = 1 if self.mesh is None else self.mesh.size
        share = self._share(ceil(count / parts)) if size is None else checks.whole("batch", size, 1) / parts
        self.size = parts * min(ceil(share), ceil(count / parts))
        program = _Program(code_of(self.traced), self.size, self.mesh, bare(self.traced))
        self._run = _compiled(program)
        is_long = self.seconds(self.size // parts) > slices.WHOLE_SECONDS
        self._sliced = _sliced(program, len(points), self.processor) if is_long else None

    def trace(self, points: Points) -> tuple[ClosedJaxpr, tuple[object, jax.ShapeDtypeStruct]]:
        """Trace the function anew, with a last output that marks what went wrong in its runs."""

        def marked(system: System, point: dict[str, jax.Array]) -> tuple[object, jax.Array]:
            with divergence.listening() as heard:
                output = self.function(system, point)
            self.dts = heard.dts
            mark, self.reasons = _mark(heard, output)
            return output, mark

        first = {name: values[0] for name, values in points.items()}
        return jax.make_jaxpr(marked, return_shape=True)(self.system, first)

    def unused(self, points: Points) -> list[str]:
        """The names whose values reach no output."""
        code = self.traced
        read, first = arguments_read(code), len(code.invars) - len(points)
        return [name for position, name in enumerate(sorted(points), first) if position not in read]

    def _share(self, count: int) -> int:
        """The points that one device takes at a time: enough to fill it, and more up to a second."""
        full = self.processor.filled_by(self._pruned)
        timely = full * max(1, int(slices.SLICE_SECONDS / max(self.seconds(full), 1e-6)))
        fitting = max(1, min(timely, self._room() // max(peak_of(self._pruned), 1), count))
        most = min(spread.poll(min(fitting, 2**30), self.mesh))  # processes may differ in their memory
        even = ceil(count / ceil(count / most))
        return even if self.processor.cores is None else min(most, ceil(even / full) * full)

    def _room(self) -> int:
        """The bytes for a batch on one device. Its results also pass through the host."""
        local = [] if self.mesh is None else self.mesh.local_devices
        room = min(device_budget(local), memory_budget() // max(len(local), 1)) // 2
        return room if self.processor.cores is None else min(room, _CPU_BATCH_BYTES)

    def seconds(self, share: int) -> float:
        """Roughly how long one device takes for so many points."""
        return self.processor.seconds(list(operations_of(self._pruned.eqns)), share)

    def run(
        self, points: Points, *, progress: bool | None = None, checkpoint: FilePath | None = None
    ) -> tuple[Any, np.ndarray]:
        """The outputs in NumPy with a leading axis of points, and at which points a run diverged.

        A warning says at how many of the other points a check has left NaN, for each reason.
        """
        count = _count(points)
        if (need := count * size_of(self.shapes)) > memory_budget():
            raise ValueError(
                f"the results at {count} points would take {readable(need)}, more than half of the memory; "
                "let the function return less, such as a mean in place of a trace"
            )
        *outputs, marks = drive(Sweep(self, points), checkpoint, progress)
        diverged = _has_diverged(marks)
        for bit, reason in enumerate(self.reasons, 1):
            if doubted := np.count_nonzero(marks[~diverged] >> bit & 1):
                warn(f"at {doubted} of {count} points {reason}")
        return jax.tree.unflatten(jax.tree.structure(self.shapes), [*outputs, diverged])

    def each(
        self,
        points: Points,
        first: int = 0,
        roundings: int = 0,
        meanwhile: Callable[[float], None] | None = None,
    ) -> Iterator[list[np.ndarray]]:
        """The leaves of the outputs of each batch, from the point `first` on.

        See `probes.Probe` for `roundings`, and `Job` for `meanwhile`.
        """
        count, single = _count(points), bool(roundings) and _has_float32(self.traced)
        shared, points = probes.nudged(((self.traced.consts, self.system), points), roundings, single)
        if self.mesh is not None:
            shared = spread.to_devices(shared, self.mesh, split=False)
        for begin in range(first, count, self.size):
            chosen = np.minimum(np.arange(begin, begin + self.size), count - 1)
            batch = {name: values[chosen] for name, values in points.items()}
            if self._sliced is None:
                batch = batch if self.mesh is None else spread.to_devices(batch, self.mesh)
                results = spread.to_host(jax.block_until_ready(self._run(shared, batch)))
            else:
                meter = _Meter(meanwhile, min(self.size, count - begin), self._sliced.seconds)
                results = self._in_slices(self._sliced, shared, batch, meter)
            yield [result[: count - begin] for result in results]

    def _in_slices(
        self, sliced: slices.Sliced, shared: object, batch: Points, report: slices.Report
    ) -> list[np.ndarray]:
        if self.mesh is None:
            return list(map(np.asarray, sliced(jax.tree.leaves((shared, batch)), report)))
        shares = {name: x.reshape(self.mesh.size, -1, *x.shape[1:]) for name, x in batch.items()}
        results = sliced(jax.tree.leaves((shared, spread.to_devices(shares, self.mesh))), report)
        return [np.concatenate(result) for result in spread.to_host(results)]


def _mark(heard: divergence.Heard, output: object) -> tuple[jax.Array, list[str]]:
    """The mark of a point, and the reason that each of its higher bits stands for. Without any, a boolean."""
    flags: dict[str, jax.Array] = {}
    for reason, flag in heard.doubts:
        if flag is None or (reason not in flags and len(flags) >= _MOST_REASONS - 1):
            reason = (
                "the result has NaN, which may be an exponent that lyapunov does not trust: call the "
                "function at such a point without jit, vmap or grad, to be told the cause"
            )
            flag = jnp.any(jnp.array([jnp.isnan(leaf).any() for leaf in jax.tree.leaves(output)]))
        flags[reason] = flags.get(reason, False) | flag
    mark = jnp.any(jnp.array(heard.flags, bool))
    for bit, flag in enumerate(flags.values(), 1):
        mark |= flag.astype(np.uint32) << bit
    return mark, list(flags)


def _has_diverged(marks: np.ndarray) -> np.ndarray:
    return (marks & _DIVERGED).astype(bool)


@dataclass
class _Meter:
    """Turns the seconds of slices into the points that they amount to."""

    tell: Callable[[float], None] | None
    points: int  # of the batch
    expected: float  # its seconds, which a `while_loop` may exceed
    spent: float = 0

    def __call__(self, seconds: float) -> None:
        self.spent += seconds
        if self.tell is not None and seconds:
            self.tell(self.points * self.spent / max(self.expected, self.spent))


class Sweep(Job[list[np.ndarray]]):
    """A piece is a batch, and the progress is the leaves of the outputs at the finished points."""

    kind, unit = "sweep", "point"

    def __init__(self, batches: Batches, points: Points) -> None:
        self.batches, self.points = batches, points
        self.total, self.mesh = _count(points), batches.mesh

    def identity(self) -> Mapping[str, object]:
        traced, _ = self.batches.trace(self.points)
        return {"system": self.batches.system, "grid": dict(self.points), "function": traced}

    def begin(self, saved: Checkpoint) -> list[np.ndarray]:
        empty = [np.empty((0, *x.shape), x.dtype) for x in jax.tree.leaves(self.batches.shapes)]
        *outputs, marks = saved.resume(empty)
        return [*outputs, marks.astype(empty[-1].dtype)]  # a file may have only the bit of divergence

    def recheck(self, saved: Checkpoint, progress: list[np.ndarray]) -> None:
        if not saved.unchecked:
            return
        chosen = np.unique(np.linspace(0, self.done(progress) - 1, _RECHECKED).astype(int))
        points = {name: values[chosen] for name, values in self.points.items()}

        def readings(leaves: list[np.ndarray]) -> probes.Readings:
            return {str(index): x for index, x in enumerate([*leaves[:-1], _has_diverged(leaves[-1])])}

        def again(roundings: int) -> probes.Readings:
            leaves = zip(*self.batches.each(points, roundings=roundings))
            return readings([np.concatenate(parts) for parts in leaves])

        stored = readings([leaf[chosen] for leaf in progress])
        verdict = probes.compare(stored, again, _has_float32(self.batches.traced))
        saved.verify("function", verdict, saved.rewritten, corrected=True)

    def pieces(self, progress: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
        done = self.done(progress)
        outputs = [
            np.concatenate([x, np.empty((self.total - done, *x.shape[1:]), x.dtype)]) for x in progress
        ]
        for results in self.batches.each(self.points, done, meanwhile=self.meanwhile):
            first, done = done, done + len(results[0])
            for output, result in zip(outputs, results):
                output[first:done] = result
            yield [output[:done] for output in outputs]

    def done(self, progress: list[np.ndarray]) -> int:
        return len(progress[0])


@dataclass(frozen=True)
class _Program:
    """A traced function on batches. Two are equal if they compute the same, whichever lambda made them."""

    code: Code
    size: int
    mesh: Mesh | None
    jaxpr: Jaxpr = field(compare=False)

    def at_point(self, shared: tuple[list[Array], object], point: object) -> list[jax.Array]:
        constants, system = shared
        return jax.core.eval_jaxpr(self.jaxpr, constants, *jax.tree.leaves((system, point)))


@functools.lru_cache(_PROGRAMS)
def _compiled(program: _Program) -> Callable[..., list[jax.Array]]:
    many = jax.vmap(program.at_point, (None, 0))
    if program.mesh is not None:
        split = PartitionSpec(spread.AXIS)
        many = jax.shard_map(
            many, mesh=program.mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    return jax.jit(many)


@functools.lru_cache(_PROGRAMS)
def _sliced(program: _Program, axes: int, processor: Processor) -> slices.Sliced:
    """One device's share of a batch, as a function of leaves. The last `axes` of them are the points'."""
    jaxpr, share = program.jaxpr, program.size // (1 if program.mesh is None else program.mesh.size)
    inputs = [cast(ShapedArray, variable.aval) for variable in (*jaxpr.constvars, *jaxpr.invars)]
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in inputs[:-axes]]
    points = [jax.ShapeDtypeStruct((share, *x.shape), x.dtype) for x in inputs[-axes:]]
    shared = shapes[: len(jaxpr.constvars)], shapes[len(jaxpr.constvars) :]
    many = jax.make_jaxpr(jax.vmap(program.at_point, (None, 0)))(shared, points)
    return slices.Slicer(processor, share, program.mesh).cut(many)


def _count(points: Points) -> int:
    return len(next(iter(points.values())))


def _has_float32(jaxpr: AnyJaxpr) -> bool:
    return any(
        any(getattr(var.aval, "dtype", None) == np.float32 for var in equation.outvars)
        or any(map(_has_float32, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
