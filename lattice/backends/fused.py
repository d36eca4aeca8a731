"""The `fused` back end: the same body, compiled to C++ by `lattice_kernels`."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from lattice_kernels import Loop, Tap

from lattice.backends.loop_spec import (
    Carry,
    Effort,
    LoopSpec,
    Outcome,
    Sampler,
    Samples,
    effort_of,
    empty_samples,
    write_samples,
)
from lattice.backends.sums.fused_sums import fused_sum
from lattice.core.arrays import Count, Tree, pick
from lattice.core.precision import widest
from lattice.tracing.dependencies import arguments_read

# One call of the kernel ends when what it copies out for samplers, and what is prepared for it, is this big.
_CALL_BYTES = 2**25
_CALL_STEPS = 4096  # the same bound for small systems, which vmap may multiply
_CALL_WORK = 1e11  # operations, a second or two: a sweep can stop only between calls

Leaves = list[jax.Array]  # of a carry
Held = tuple[Carry, dict[str, Samples]]  # between calls: the carry, and the buffers of samples


def compile_loop(spec: LoopSpec, carry: Carry) -> Loop:
    """The kernel for a loop. Raises `CannotFuse` if there can be none."""
    body = spec.body(fused_sum)
    leaves, tree = jax.tree.flatten(carry)

    def flat(leaves: Sequence[jax.Array], step: jax.Array) -> tuple[Leaves, Leaves]:
        carry, summands = body(jax.tree.unflatten(tree, leaves), step)
        return jax.tree.leaves(carry), list(summands)

    return Loop(flat, leaves, jnp.asarray(spec.first, widest(int)))


def run_fused(spec: LoopSpec, carry: Carry) -> Outcome:
    """Take the steps. The kernel copies out what samplers read, and XLA measures the copies."""
    return _Calls(spec, carry).run(carry)


def run_fused_in_blocks(spec: LoopSpec, carry: Carry, length: int) -> tuple[Outcome, Leaves]:
    """The same, and the leaves of the carry after every `length` steps, stacked. The last may be unused."""
    return _Calls(spec, carry).run_and_keep(carry, length)


def map_due(
    function: Callable[..., Tree],
    rows: Sequence[object],
    sampler: Sampler,
    effort: Effort,
    done: Count,
    steps: int,
) -> Tree:
    """`vmap` of a function over the rows of a sampler, in a call of `steps` steps that follow `done` others.

    The last row may not be due. It then gives zeros, unless it is quicker to work it out with the others.
    """

    def over(part: slice) -> Tree:
        return jax.vmap(function)(*jax.tree.map(lambda x: x[part], rows))

    sure, rest = divmod(steps, sampler.every)
    if not rest or effort.is_slight or (effort.simple and sure):
        return over(slice(None))
    last = functools.partial(over, slice(sure, None))
    due = sampler.due_within(done, steps) > sure
    more = jax.lax.cond(due, last, lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(last)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), over(slice(sure)), more) if sure else more


class _Calls:
    """The steps of a loop, in as few calls of its kernel as memory allows."""

    def __init__(self, spec: LoopSpec, carry: Carry) -> None:
        self.spec, self.loop = spec, compile_loop(spec, carry)
        self.first = jnp.asarray(spec.first, widest(int))
        self.readers = {name: _Reader(sampler, carry) for name, sampler in spec.samplers.items()}
        per_step = self.loop.bytes_per_step + sum(reader.bytes_per_step for reader in self.readers.values())
        self.longest = int(np.clip(_CALL_BYTES / per_step, 1, _CALL_STEPS)) if per_step else 2**30
        self.longest = int(np.clip(_CALL_WORK / max(self.loop.work_per_step, 1), 1, self.longest))

    def run(self, carry: Carry) -> Outcome:
        if self.spec.steps <= self.longest:
            return self._call(carry, 0, self.spec.steps)[0]
        return self._in_blocks(carry, self.longest, keep=False)[0]

    def run_and_keep(self, carry: Carry, length: int) -> tuple[Outcome, Leaves]:
        leaves = jax.tree.leaves(carry)
        if self.spec.steps > self.longest or len({leaf.ndim for leaf in leaves}) > 1:  # a past has no tap
            return self._in_blocks(carry, length, keep=True)
        taps = [Tap(index, length, length) for index in range(len(leaves))]
        outcome, copies = self._call(carry, 0, self.spec.steps, taps)
        return outcome, [rows.reshape(len(rows), *leaf.shape) for rows, leaf in zip(copies, leaves)]

    def _in_blocks(self, carry: Carry, length: int, keep: bool) -> tuple[Outcome, Leaves]:
        """One call for each block. If asked to `keep` them, it also gives their ends."""
        spec = self.spec
        calls, rest = divmod(spec.steps, length)
        buffers = {
            name: empty_samples(sampler, carry, spec.steps // sampler.every + 3)
            for name, sampler in spec.samplers.items()
        }

        def whole_call(held: Held, taken: jax.Array) -> tuple[Held, tuple[jax.Array, Leaves]]:
            after, totals = self._call_and_keep(held, taken, length)
            return after, (totals, jax.tree.leaves(after[0]) if keep else [])

        held, outputs = jax.lax.scan(whole_call, (carry, buffers), length * jnp.arange(calls))
        totals, ends = outputs
        totals = totals.reshape(calls * length, totals.shape[-1])
        if rest:
            held, more = self._call_and_keep(held, calls * length, rest)
            totals = jnp.concatenate([totals, more])
        return Outcome(held[0], totals, held[1]), ends

    def _call(
        self, carry: Carry, taken: Count, steps: int, more: Sequence[Tap] = ()
    ) -> tuple[Outcome, Leaves]:
        """One call of `steps` steps, after `taken` others of this loop, and the copies of `more` taps."""
        leaves, tree = jax.tree.flatten(carry)
        done = self.spec.done + taken
        taps = [tap for reader in self.readers.values() for tap in reader.taps(done)]
        after, totals, copies = self.loop(leaves, self.first + taken, steps, [*taps, *more])
        rest = iter(copies)
        samples = {
            name: reader.measure([next(rest) for _ in reader.used], done, steps)
            for name, reader in self.readers.items()
        }
        return Outcome(jax.tree.unflatten(tree, after), totals, samples), list(rest)

    def _call_and_keep(self, held: Held, taken: Count, steps: int) -> tuple[Held, jax.Array]:
        """The same, with the samples written into the buffers of the whole loop."""
        carry, totals, samples = self._call(held[0], taken, steps)[0]
        buffers = {
            name: write_samples(held[1][name], samples[name], sampler.due_within(self.spec.done, taken))
            for name, sampler in self.spec.samplers.items()
        }
        return (carry, buffers), totals


class _Reader:
    """Feeds a sampler from the kernel's copies of just those leaves of the carry that it reads."""

    def __init__(self, sampler: Sampler, carry: Carry) -> None:
        self.sampler, self.effort = sampler, effort_of(sampler, carry)
        self.blank, self.tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, pick(carry, sampler.cells)))
        jaxpr = jax.make_jaxpr(sampler.measure)(jax.tree.unflatten(self.tree, self.blank))
        ranks = [leaf.ndim for leaf in jax.tree.leaves(carry)]  # a past has one more axis
        self.used = arguments_read(jaxpr) or [ranks.index(min(ranks))]
        self.shape = self.blank[self.used[0]].shape
        self.bytes_per_step = sum(self.blank[i].nbytes for i in self.used) / sampler.every
        self.cells, self.order = None, None
        if sampler.cells is not None:
            self.cells, self.order = np.unique(sampler.cells, return_inverse=True)

    def taps(self, done: Count) -> list[Tap]:
        every = self.sampler.every
        return [Tap(index, every, every - done % every, self.cells) for index in self.used]

    def measure(self, copies: list[jax.Array], done: Count, steps: int) -> Samples:
        def one(rows: list[jax.Array]) -> Samples:
            leaves = list(self.blank)
            for index, row in zip(self.used, rows):
                leaves[index] = pick(row, self.order).reshape(self.shape)
            return self.sampler.measure(jax.tree.unflatten(self.tree, leaves))

        return map_due(one, [copies], self.sampler, self.effort, done, steps)
