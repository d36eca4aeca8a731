"""The `xla` back end: the body in `lax.scan`. It runs on any device, and is what gets differentiated."""

from collections.abc import Callable, Sequence
from math import isqrt, prod
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, Samples, empty_samples, write_samples
from lattice.backends.sums.xla_sums import xla_sum
from lattice.backends.xla_fences import fenced
from lattice.core import platform
from lattice.core.arrays import pick
from lattice.core.precision import widest

_THREADED = 2**16  # cells, from which on threads gain more than they cost

Held = TypeVar("Held")
Output = TypeVar("Output")
Buffers = dict[str, Samples]


class _Position(NamedTuple):
    """Where a loop stands."""

    carry: Carry
    step: jax.Array  # the count of the next step


def run_xla(spec: LoopSpec, carry: Carry, reversible: bool = False) -> Outcome:
    """Take the steps. If `reversible`, their gradient takes memory like the root of their number."""
    return _Scan(spec, reversible).run(carry)


class _Scan:
    """A loop over segments, each of which is a loop over steps and ends in samples."""

    def __init__(self, spec: LoopSpec, reversible: bool) -> None:
        self.spec, self.reversible, self.body = spec, reversible, spec.body(xla_sum)
        # Unrolling lets the state alternate between two buffers where a rolled loop would copy it. A GPU also
        # wants enough kernels in an iteration to launch them as one graph.
        self.unroll = 2 if platform.on_cpu() else 8
        self.threaded = platform.on_cpu() and prod(spec.setting.shape) >= _THREADED
        # A fence may read one cell, for which devices that share the rows would have to wait.
        self.fences = platform.on_cpu() and prod(spec.setting.shape) > 1 and spec.setting.mesh is None

    def run(self, carry: Carry) -> Outcome:
        spec, segment = self.spec, self.spec.segment
        position = _Position(carry, jnp.asarray(spec.first, widest(int)))
        if not segment:
            position, totals = self._steps(position, spec.steps)
            return Outcome(position.carry, totals, {})
        segments, rest = divmod(spec.steps, segment)
        samples: Buffers
        buffers = {
            name: empty_samples(sampler, carry, spec.steps // sampler.every + 2)
            for name, sampler in spec.samplers.items()
            if sampler.every > segment
        }
        (position, buffers), (totals, samples) = repeat(
            self._segment, (position, buffers), segments, max(1, self.unroll // segment), self.reversible
        )
        totals = totals.reshape(segments * segment, totals.shape[-1])
        if rest:
            position, more = self._steps(position, rest)
            totals = jnp.concatenate([totals, more])
        return Outcome(position.carry, totals, samples | buffers)

    def _segment(
        self, held: tuple[_Position, Buffers]
    ) -> tuple[tuple[_Position, Buffers], tuple[jax.Array, Buffers]]:
        """A sample that is due after each segment is an output. Rarer ones go into their buffers."""
        spec, buffers, samples = self.spec, dict(held[1]), {}
        position, totals = self._steps(held[0], spec.segment)
        for name, sampler in spec.samplers.items():
            sample = sampler.measure(pick(position.carry, sampler.cells))
            if name in buffers:
                # It overwrites its slot until it is due: a branch would stall a GPU.
                slot = sampler.due_within(spec.done, position.step - spec.first - 1)
                buffers[name] = write_samples(buffers[name], jax.tree.map(lambda x: x[None], sample), slot)
            else:
                samples[name] = sample
        return (position, buffers), (totals, samples)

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
        inner = jax.checkpoint(function, prevent_cse=False) if reversible else function
        return jax.lax.scan(lambda held, _: inner(held), held, length=count, unroll=unroll)
    root = isqrt(count)
    length = next((n for n in range(root, root // 3, -1) if count % n == 0 and n % unroll == 0), root)

    def block(held: Held, steps: int) -> tuple[Held, Output]:
        inner = jax.checkpoint(function, prevent_cse=False)
        return jax.lax.scan(lambda held, _: inner(held), held, length=steps, unroll=unroll)

    saved = jax.checkpoint(lambda held: block(held, length), prevent_cse=False)
    held, outputs = jax.lax.scan(lambda held, _: saved(held), held, length=count // length)
    outputs = jax.tree.map(lambda x: x.reshape(x.shape[0] * length, *x.shape[2:]), outputs)
    if count % length:
        held, more = block(held, count % length)
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, more)
    return held, outputs
