"""The `xla` back end: the body in `lax.scan`. It runs on any device, and is what gets differentiated."""

from collections.abc import Callable
from math import isqrt, prod
from typing import Any

import jax
import jax.numpy as jnp

from lattice.backends.loop_spec import Carry, LoopSpec, Outcome, empty_samples, write_samples
from lattice.backends.xla_sums import xla_sum
from lattice.core import platform
from lattice.core.arrays import pick
from lattice.core.precision import widest

_THREADED = 2**16  # cells, from which on threads gain more than they cost


def run_xla(spec: LoopSpec, carry: Carry, reversible: bool = False) -> Outcome:
    """Take the steps. If `reversible`, their gradient takes memory like the root of their number."""
    body, segment = spec.body(xla_sum), spec.segment
    # Unrolling lets the state alternate between two buffers where a rolled loop would copy it. A GPU also
    # wants enough kernels in an iteration to launch them as one graph.
    unroll = 2 if platform.on_cpu() else 8
    threaded = platform.on_cpu() and prod(spec.setting.shape) >= _THREADED

    def one_step(held: Any) -> tuple[Any, jax.Array]:
        carry, step = held
        carry, summands = body(carry, step)
        carry = spec.setting.by_rows(carry)
        # Fusing one step into the next would redo work, and make rounding depend on where a run is cut.
        if not threaded:
            return (jax.lax.optimization_barrier(carry), step + 1), _add_up(summands)
        # JAX 0.12 makes even a large loop one kernel on one thread, unless it holds a library call such as
        # a sort. The compiler option against that cannot be set inside a user's `jit`.
        following = jnp.sort(jnp.stack([step + 2, step + 1]))[0]
        return jax.lax.optimization_barrier((carry, following)), _add_up(summands)

    def one_segment(outer: Any) -> tuple[Any, Any]:
        held, buffers = outer
        held, totals = repeat(one_step, held, segment, unroll, reversible)
        samples = {}
        for name, sampler in spec.samplers.items():
            sample = sampler.measure(pick(held[0], sampler.cells))
            if name not in buffers:
                samples[name] = sample
                continue
            # Rarer samples overwrite their slot until they are due: a branch would stall a GPU.
            last = spec.done + held[1] - spec.first - 1
            slot = last // sampler.every - spec.done // sampler.every
            buffers = buffers | {
                name: write_samples(buffers[name], jax.tree.map(lambda x: x[None], sample), slot)
            }
        return (held, buffers), (totals, samples)

    held = (carry, jnp.asarray(spec.first, widest(int)))
    if not segment:
        held, totals = repeat(one_step, held, spec.steps, unroll, reversible)
        return held[0], totals, {}
    segments, rest = divmod(spec.steps, segment)
    buffers = {
        name: empty_samples(sampler, carry, spec.steps // sampler.every + 2)
        for name, sampler in spec.samplers.items()
        if sampler.every > segment
    }
    (held, buffers), (totals, samples) = repeat(
        one_segment, (held, buffers), segments, max(1, unroll // segment), reversible
    )
    totals = totals.reshape(segments * segment, totals.shape[-1])
    if rest:
        held, more = repeat(one_step, held, rest, unroll, reversible)
        totals = jnp.concatenate([totals, more])
    return held[0], totals, samples | buffers


def _add_up(summands: Any) -> jax.Array:
    return jnp.array([jnp.sum(values, dtype=widest()) for values in summands], widest())


def repeat(
    function: Callable[[Any], tuple[Any, Any]],
    held: Any,
    count: int,
    unroll: int = 1,
    reversible: bool = False,
) -> tuple[Any, Any]:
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

    def block(held: Any, steps: int) -> tuple[Any, Any]:
        inner = jax.checkpoint(function, prevent_cse=False)
        return jax.lax.scan(lambda held, _: inner(held), held, length=steps, unroll=unroll)

    saved = jax.checkpoint(lambda held: block(held, length), prevent_cse=False)
    held, outputs = jax.lax.scan(lambda held, _: saved(held), held, length=count // length)
    outputs = jax.tree.map(lambda x: x.reshape(x.shape[0] * length, *x.shape[2:]), outputs)
    if count % length:
        held, more = block(held, count % length)
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, more)
    return held, outputs
