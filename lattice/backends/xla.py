"""The `xla` back end: the body in `lax.scan`. It runs on any device, and is what gets differentiated."""

import functools
from collections.abc import Callable, Sequence
from math import isqrt, prod
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from lattice_kernels import is_float

from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, Samples, empty_samples, write_samples
from lattice.backends.sums.gathers import Lookup
from lattice.backends.sums.xla_sums import xla_sum
from lattice.backends.xla_fences import fenced
from lattice.backends.xla_schedule import Level, Schedule, schedule_of
from lattice.core import platform
from lattice.core.arrays import Count, pick
from lattice.core.precision import widest

_THREADED = 2**16  # cells, from which on threads gain more than they cost
_READS = 16  # of a past in a step of RK4: four rows at each of four stages

Held = TypeVar("Held")
Output = TypeVar("Output")
Buffers = dict[str, Samples]


class _Position(NamedTuple):
    """Where a loop stands."""

    carry: Carry
    step: jax.Array  # the count of the next step


class _Progress(NamedTuple):
    """What goes from one turn of a loop over samples to the next.

    Unlike the count of the step, `done` and `taken` stay single numbers under `vmap`, so a branch stays one.
    """

    position: _Position
    done: jax.Array  # the steps from the beginning of sampling to that of the buffers
    taken: jax.Array  # those since
    buffers: Buffers


class _Series(NamedTuple):
    """What some steps put out, with a leading axis of time."""

    totals: jax.Array
    samples: Buffers


def run_xla(spec: LoopSpec, carry: Carry, reversible: bool = False) -> Outcome:
    """Take the steps. If `reversible`, their gradient takes memory like the root of their number."""
    outcome = _Scan(spec, schedule_of(spec, carry), reversible).run(carry)
    # If the devices do not divide the rows, the compiler would gather each sample as it is taken.
    return outcome._replace(samples=spec.setting.by_rows(outcome.samples))


class _Scan:
    """The nested loops of a schedule, the innermost of which takes the steps."""

    def __init__(self, spec: LoopSpec, schedule: Schedule, reversible: bool) -> None:
        self.spec, self.reversible, self.body = spec, reversible, spec.body(xla_sum)
        self.levels = [level for level in schedule.levels if level.length <= spec.steps]
        self.branching, self.unroll = schedule.branching, _unrolling()
        self.threaded = platform.on_cpu() and prod(spec.setting.shape) >= _THREADED
        # A fence may read one cell, for which devices that share the rows would have to wait.
        self.fences = platform.on_cpu() and prod(spec.setting.shape) > 1 and spec.setting.mesh is None

    def run(self, carry: Carry) -> Outcome:
        spec, outputs = self.spec, self._outputs()
        buffers = {
            name: empty_samples(sampler, carry, spec.steps // sampler.every + 3)
            for name, sampler in spec.samplers.items()
            if name not in outputs
        }
        position = _Position(carry, jnp.asarray(spec.first, widest(int)))
        begin = _Progress(position, jnp.asarray(spec.done, widest(int)), jnp.zeros((), widest(int)), buffers)
        end, series = self._cover(spec.steps, self.levels, begin)
        return Outcome(end.position.carry, series.totals, series.samples | end.buffers)

    def _outputs(self) -> set[str]:
        """The samplers that need no buffer, as each turn of their loop puts out a sample.

        Each loop copies the outputs of the one within it. That is worth it only for a gradient.
        """
        levels, samplers = self.levels if self.reversible else self.levels[:1], self.spec.samplers
        return {name for level in levels for name in level.visited if samplers[name].every == level.length}

    def _cover(self, steps: int, levels: Sequence[Level], now: _Progress) -> tuple[_Progress, _Series]:
        """Whole turns of the outermost loop, and then what is left by the inner ones."""
        if not levels:
            position, totals = self._steps(now.position, steps)
            return now._replace(position=position, taken=now.taken + steps), _Series(totals, {})
        length = levels[0].length
        turns, rest = divmod(steps, length)
        if not turns:
            return self._cover(rest, levels[1:], now)
        turn = functools.partial(self._turn, levels)
        now, stacked = repeat(turn, now, turns, max(1, self.unroll // length), self.reversible)
        series = jax.tree.map(lambda x: x.reshape(turns * x.shape[1], *x.shape[2:]), stacked)
        if rest:
            now, more = self._cover(rest, levels[1:], now)
            samples = {name: _joined(series.samples[name], later) for name, later in more.samples.items()}
            series = _Series(_joined(series.totals, more.totals), series.samples | samples)
        return now, series

    def _turn(self, levels: Sequence[Level], now: _Progress) -> tuple[_Progress, _Series]:
        length, visited, guarded = levels[0]
        now, series = self._guarded(levels, now) if guarded else self._cover(length, levels[1:], now)
        buffers = {name: self._visit(name, now) for name in visited if name in now.buffers}
        samples = {name: self._sample(name, now.position.carry) for name in visited if name not in buffers}
        return now._replace(buffers=now.buffers | buffers), series._replace(samples=series.samples | samples)

    def _guarded(self, levels: Sequence[Level], now: _Progress) -> tuple[_Progress, _Series]:
        """The steps of a turn, with its guarded samplers only if one of them falls due.

        XLA copies the buffers that pass through the branch, so the turn has short ones of its own.
        """
        (length, _, guarded), inner = levels[0], levels[1:]
        samplers, done = self.spec.samplers, now.done + now.taken
        others = [x._replace(visited=tuple(name for name in x.visited if name not in guarded)) for x in inner]
        own = {
            name: empty_samples(samplers[name], now.position.carry, length // samplers[name].every + 2)
            for level in inner
            for name in level.visited
            if name in now.buffers
        }
        end, series = jax.lax.cond(
            sum(samplers[name].due_within(done, length) for name in guarded) > 0,
            functools.partial(self._cover, length, inner),
            functools.partial(self._cover, length, others),
            _Progress(now.position, done, jnp.zeros_like(done), own),
        )
        buffers = {
            name: _write(now.buffers[name], samples, samplers[name].due_within(now.done, now.taken), True)
            for name, samples in end.buffers.items()
        }
        return _Progress(end.position, now.done, now.taken + length, now.buffers | buffers), series

    def _visit(self, name: str, now: _Progress) -> Samples:
        """The sampler's buffer. What stands in a slot before it is due will be overwritten."""
        sampler, buffer = self.spec.samplers[name], now.buffers[name]
        slot, due = sampler.due_within(now.done, now.taken - 1), (now.done + now.taken) % sampler.every == 0
        sample = functools.partial(self._sample, name, now.position.carry)
        if name not in self.branching:
            return _write(buffer, sample(), slot, due)
        if self.reversible:  # the cotangent of the buffer must not pass through the branch
            blank = functools.partial(empty_samples, sampler, now.position.carry, 1)
            return _write(buffer, jax.lax.cond(due, sample, blank), slot, due)
        return jax.lax.cond(due, lambda old: write_samples(old, sample(), slot), lambda old: old, buffer)

    def _sample(self, name: str, carry: Carry) -> Samples:
        """One, with an axis of time."""
        sampler = self.spec.samplers[name]
        if self.reversible and sampler.cells is not None and not platform.on_cpu():
            chosen = _pick_without_scatter(carry, sampler.cells, prod(self.spec.setting.shape))
        else:
            chosen = pick(carry, sampler.cells)
        return jax.tree.map(lambda x: jnp.asarray(x)[None], sampler.measure(chosen))

    def _steps(self, position: _Position, count: int) -> tuple[_Position, jax.Array]:
        return repeat(self._step, position, count, self.unroll, self.reversible)

    def _step(self, position: _Position) -> tuple[_Position, jax.Array]:
        carry, step = position
        if self.fences:
            carry, summands = fenced(lambda carry: self.body(carry, step), carry)
        else:
            carry, summands = self.body(carry, step)
        carry = self.spec.setting.by_rows(carry)
        # Fusing one step into the next would redo work, and make rounding depend on where a run is cut.
        if not self.threaded:
            return _Position(jax.lax.optimization_barrier(carry), step + 1), _add_up(summands)
        # JAX 0.12 makes even a large loop one kernel on one thread, unless it holds a library call such as
        # a sort. The compiler option against that cannot be set inside a user's `jit`.
        following = jnp.sort(jnp.stack([step + 2, step + 1]))[0]
        return jax.lax.optimization_barrier(_Position(carry, following)), _add_up(summands)


def _unrolling() -> int:
    """Unrolling lets the state alternate between two buffers where a rolled loop would copy it.

    A GPU also wants enough kernels in an iteration to launch them as one graph.
    """
    return 2 if platform.on_cpu() else 8


@jax.custom_jvp
def _write(buffer: Samples, samples: Samples, slot: Count, due: Count) -> Samples:
    """`write_samples`, where of all that is written to a slot only the sample that is `due` has a tangent."""
    return write_samples(buffer, samples, slot)


@_write.defjvp
def _add_tangents(primals: Sequence[Samples], tangents: Sequence[Samples]) -> tuple[Samples, Samples]:
    """The transpose of a sum only reads. That of a write clears the slot, for which XLA copies the buffer."""
    _, _, slot, due = primals

    def add(old: jax.Array, new: jax.Array) -> jax.Array:
        if old.dtype == jax.dtypes.float0:
            return old
        slots = slot + np.arange(len(new))
        return old.at[slots].add(jnp.where(due, new, 0), unique_indices=True, mode="promise_in_bounds")

    return _write(*primals), jax.tree.map(add, *tangents[:2])


def _pick_without_scatter(carry: Carry, cells: np.ndarray, count: int) -> Carry:
    """`pick` among `count` cells. Its gradient is a gather too, and so needs no float atomics on a GPU."""
    lookup = Lookup.of(cells, count)
    chosen = jax.custom_jvp(lambda values: pick(values, cells))
    chosen.defjvps(lambda tangent, _, values: lookup.taker()(tangent.ravel()))
    return jax.tree.map(lambda x: chosen(x) if x.size == count and is_float(x) else pick(x, cells), carry)


def _joined(earlier: Output, later: Output) -> Output:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), earlier, later)


def _add_up(summands: Sequence[jax.Array]) -> jax.Array:
    return jnp.array([jnp.sum(values, dtype=widest()) for values in summands], widest())


def repeat(
    function: Callable[[Held], tuple[Held, Output]],
    held: Held,
    count: int,
    unroll: int = 1,
    reversible: bool = False,
) -> tuple[Held, Output]:
    """`lax.scan` of a function of the carry alone.

    If `reversible`, the backward pass keeps the carry at about sqrt(count) checkpoints, and recomputes the
    steps between two of them when it gets there.
    """
    if count == 1:
        held, output = function(held)
        return held, jax.tree.map(lambda x: jnp.asarray(x)[None], output)
    if not reversible or count < 64:
        inner = jax.checkpoint(function, prevent_cse=False, policy=_is_small_part) if reversible else function
        return jax.lax.scan(lambda held, _: inner(held), held, length=count, unroll=unroll)
    root = isqrt(count)
    length = next((n for n in range(root, root // 3, -1) if count % n == 0 and n % unroll == 0), root)

    def block(held: Held, steps: int) -> tuple[Held, Output]:
        inner = jax.checkpoint(function, prevent_cse=False, policy=_is_small_part)
        return jax.lax.scan(lambda held, _: inner(held), held, length=steps, unroll=unroll)

    saved = jax.checkpoint(lambda held: block(held, length), prevent_cse=False)
    held, outputs = jax.lax.scan(lambda held, _: saved(held), held, length=count // length)
    outputs = jax.tree.map(lambda x: x.reshape(x.shape[0] * length, *x.shape[2:]), outputs)
    if count % length:
        held, more = block(held, count % length)
        outputs = _joined(outputs, more)
    return held, outputs


def _is_small_part(primitive: Primitive, *inputs: jax.core.ShapedArray, **params: Any) -> bool:
    """Whether it reads little of an array, such as a long past. A gradient keeps that, and not the array."""
    if primitive is jax.lax.gather_p:
        read = prod(inputs[1].shape[:-1]) * prod(params["slice_sizes"])
    elif primitive is jax.lax.dynamic_slice_p:
        read = prod(params["slice_sizes"])
    else:
        return False
    return inputs[0].size > _READS * read


def repeat_between(first: Count, end: Count, function: Callable[[jax.Array, Held], Held], held: Held) -> Held:
    """`lax.fori_loop` between bounds that may be traced. On a GPU, single steps would each copy the state."""

    def twice(pair: jax.Array, held: Held) -> Held:
        for offset in (0, 1):
            held = jax.lax.optimization_barrier(function(first + 2 * pair + offset, held))
        return held

    if platform.on_cpu():
        return jax.lax.fori_loop(first, end, function, held)
    pairs = (end - first) // 2
    return jax.lax.fori_loop(first + 2 * pairs, end, function, jax.lax.fori_loop(0, pairs, twice, held))
