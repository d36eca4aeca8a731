"""The `fused` back end: the same body, compiled to C++ by `lattice_kernels`."""

from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from lattice_kernels import Loop, Tap

from lattice.backends.fused_sums import FusedSum
from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, Sampler, empty_samples, write_samples
from lattice.core.arrays import pick
from lattice.core.precision import widest
from lattice.tracing.dependencies import arguments_read

# One call of the kernel ends when what it copies out for samplers, and what is prepared for it, is this big.
_CALL_BYTES = 2**25
_CALL_STEPS = 4096  # the same bound for small systems, which vmap may multiply


def compile_loop(spec: LoopSpec, carry: Carry) -> Loop:
    """The kernel for a loop. Raises `CannotFuse` if there can be none."""
    body = spec.body(FusedSum)
    leaves, tree = jax.tree.flatten(carry)

    def flat(leaves: Any, step: jax.Array) -> Any:
        carry, summands = body(jax.tree.unflatten(tree, leaves), step)
        return jax.tree.leaves(carry), list(summands)

    return Loop(flat, leaves, jnp.asarray(spec.first, widest(int)))


def run_fused(spec: LoopSpec, carry: Carry) -> Outcome:
    """Take the steps. The kernel copies out what samplers read, and XLA measures the copies."""
    loop, first = compile_loop(spec, carry), jnp.asarray(spec.first, widest(int))
    leaves, tree = jax.tree.flatten(carry)
    readers = {name: _Reader(sampler, carry) for name, sampler in spec.samplers.items()}

    def call(leaves: Any, taken: Any, steps: int) -> tuple[Any, jax.Array, dict[str, Any]]:
        taps = [tap for reader in readers.values() for tap in reader.taps(spec.done + taken)]
        leaves, totals, copies = loop(leaves, first + taken, steps, taps)
        rest = iter(copies)
        samples = {
            name: reader.measure([next(rest) for _ in reader.used]) for name, reader in readers.items()
        }
        return list(leaves), totals, samples

    per_step = loop.bytes_per_step + sum(reader.bytes_per_step for reader in readers.values())
    longest = 2**30 if not per_step else int(np.clip(_CALL_BYTES / per_step, 1, _CALL_STEPS))
    if spec.steps <= longest:
        leaves, totals, samples = call(leaves, 0, spec.steps)
        return jax.tree.unflatten(tree, leaves), totals, samples

    def call_and_keep(held: Any, taken: Any, steps: int = longest) -> tuple[Any, jax.Array]:
        leaves, totals, samples = call(held[0], taken, steps)
        buffers = {}
        for name, sampler in spec.samplers.items():
            slot = (spec.done + taken) // sampler.every - spec.done // sampler.every
            buffers[name] = write_samples(held[1][name], samples[name], slot)
        return (leaves, buffers), totals

    calls, rest = divmod(spec.steps, longest)
    buffers = {name: empty_samples(s, carry, spec.steps // s.every + 3) for name, s in spec.samplers.items()}
    held, totals = jax.lax.scan(call_and_keep, (leaves, buffers), longest * jnp.arange(calls))
    totals = totals.reshape(calls * longest, totals.shape[-1])
    if rest:
        held, more = call_and_keep(held, calls * longest, rest)
        totals = jnp.concatenate([totals, more])
    return jax.tree.unflatten(tree, held[0]), totals, held[1]


class _Reader:
    """Feeds a sampler from the kernel's copies of just those leaves of the carry that it reads."""

    def __init__(self, sampler: Sampler, carry: Carry) -> None:
        self.sampler = sampler
        self.blank, self.tree = jax.tree.flatten(jax.tree.map(jnp.zeros_like, pick(carry, sampler.cells)))
        jaxpr = jax.make_jaxpr(sampler.measure)(jax.tree.unflatten(self.tree, self.blank)).jaxpr
        self.used = arguments_read(jaxpr) or [0]
        self.shape = self.blank[0].shape
        self.bytes_per_step = 8 * prod(self.shape) * len(self.used) / sampler.every
        self.cells, self.order = None, None
        if sampler.cells is not None:
            self.cells, self.order = np.unique(sampler.cells, return_inverse=True)

    def taps(self, done: Any) -> list[Tap]:
        every = self.sampler.every
        return [Tap(index, every, every - done % every, self.cells) for index in self.used]

    def measure(self, copies: list[jax.Array]) -> Any:
        def one(rows: list[jax.Array]) -> Any:
            leaves = list(self.blank)
            for index, row in zip(self.used, rows):
                leaves[index] = pick(row, self.order).reshape(self.shape)
            return self.sampler.measure(jax.tree.unflatten(self.tree, leaves))

        return jax.vmap(one)(copies)
