"""Whether exponents are decided by the amplification of displacements, as along a chain with a direction.

There a displacement of an early cell reaches the late cells amplified by many orders of magnitude, before it
settles to its exponent. That makes the transient long, and rounding errors may keep such growth up for ever.

No wiring is looked at. A run begins with random vectors, which are amplified at least as much as any rounding
error, so its own growth shows whether there is anything to check. Only then is the orbit followed further,
with the last vectors beside others:

- Vectors whose rounding errors are exaggerated. On an ordinary lattice they stay with the first, and the
  comparison ends early.
- New random vectors, which tell a transient of the vectors from one of the orbit.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Bundle
from lattice.analysis.lyapunov.doubts import Doubt
from lattice.backends.sums.graph_arguments import LoopJit
from lattice.core import checks
from lattice.core.arrays import Array, Count, library_of
from lattice.core.precision import widest
from lattice.simulation import pace

_EXAGGERATION = 30  # of the rounding errors
_TOLERANCE = 1e-3  # of the size of the exponents. Their error is about ten times what the exaggeration adds
_NOTICED = 0.1  # the least change in the logarithm of a length that counts
_AMPLIFIED = np.log(1e8)  # the least growth beyond its exponent that can be blamed on a vector's start
_SIGNIFICANT = 5  # standard errors of a drift
_PARTS = 32  # a block of a comparison is this part of the run, and half a second of work at most
_SHAKEN_BLOCKS, _FRESH_BLOCKS = 8, 4


class History(NamedTuple):
    """The growth of the vectors from their random start, in pieces."""

    logs: Array  # with shape (pieces, k)
    lengths: np.ndarray  # of the pieces, in steps
    skipped: int  # the pieces of the transient


class _Trend(NamedTuple):
    """Of each vector, in logarithms of its length."""

    rates: Array  # per step, in the second half of the measured pieces
    variances: Array  # per step, there too
    excess: Array  # the most by which its growth from the start was ahead of that rate
    drift: Array  # how far it was ahead over all measured pieces


def amplified(job: Benettin, end: Bundle, step: Count, history: History, backend: str) -> list[Doubt]:
    """The doubts about a run that ended at `end`, with the count `step`."""
    floats, total = np.finfo(job.setting.dtype), int(history.lengths.sum())
    rounding = float(floats.eps) / (1 if job.delta is None else job.delta)
    # An error e moves an eigenvalue of n variables by the nth root of e at most.
    if floats.eps ** (1 / job.layout.size) < 10 * _TOLERANCE or len(history.logs) < history.skipped + 2:
        return []
    xp, steps = library_of((history.logs, rounding)), int(history.lengths[history.skipped :].sum())
    finite = xp.isfinite(history.logs[history.skipped :]).all(axis=0)
    trend = _trend(history._replace(logs=xp.where(finite & xp.isfinite(history.logs), history.logs, 0)))
    scatter, room = xp.sqrt(trend.variances * steps), -np.log(floats.tiny)
    negligible = _TOLERANCE * xp.maximum(xp.abs(trend.rates), xp.abs(trend.rates).mean())
    may_round = (trend.excess > -xp.log(rounding) / 2).any()
    drifts = trend.drift > xp.maximum(_AMPLIFIED, _SIGNIFICANT * scatter + 10 * negligible * steps)
    may_underflow = trend.excess > 0.9 * room + _SIGNIFICANT * xp.sqrt(trend.variances * total)
    blocks = xp.stack([_SHAKEN_BLOCKS * may_round, _FRESH_BLOCKS * (drifts | may_underflow).any()])
    if xp is np and not blocks.any():
        return []

    if not job.interval:
        job, backend = replace(job, interval=1), "xla"
    longest = min(total // _PARTS, pace.steps_per_chunk(job.work(end.state), backend))
    intervals = max(1, longest // job.interval)
    if checks.is_traced((job, end)):
        job, end, rounding = jax.lax.stop_gradient((job, end, rounding))
    compared = _compare(job, end, step, finite, blocks, intervals, rounding, job.interval, backend)
    (change, gain), (taken, _) = map(xp.asarray, compared)
    allowed = (negligible + scatter / steps) * taken * intervals * job.interval
    decided = (abs(change) > xp.maximum(allowed, _NOTICED)) | (may_underflow & (gain > room / 2))
    decided = finite & (xp.cumsum(decided) > 0)  # a vector takes those after it along
    cause = "displacements are amplified so much, as along a chain of links with a direction, that"
    return [
        Doubt(decided, f"{cause} rounding decides their growth", _way_out_of_rounding(job)),
        Doubt(
            drifts & (gain > _AMPLIFIED),
            f"{cause} their start is not yet forgotten",
            "pass a longer transient=",
        ),
    ]


def _way_out_of_rounding(job: Benettin) -> str:
    if job.delta is not None:
        return 'use method="tangent"'
    if job.setting.dtype == np.float32:
        return "use float64"
    return (
        "ask only for the exponents before these, with a smaller k. If the links go one way only, take the "
        "exponents of the last cells with response=, and those of the first from a network of them alone"
    )


def _trend(history: History) -> _Trend:
    logs, lengths, skipped = history.logs, history.lengths[:, None], history.skipped
    half = (skipped + len(logs)) // 2
    rates = logs[half:].sum(axis=0) / lengths[half:].sum()
    ahead = logs - lengths * rates
    variances = (ahead[half:] ** 2 / lengths[half:]).sum(axis=0) / max(len(logs) - half - 1, 1)
    return _Trend(rates, variances, ahead.cumsum(axis=0).max(axis=0), ahead[skipped:].sum(axis=0))


class _Pair(NamedTuple):
    """Where a comparison stands between two blocks."""

    bundles: Bundle  # with a leading axis: the run's own, and the other
    difference: jax.Array  # of the logarithms of their growth
    blocks: jax.Array


@functools.partial(LoopJit, static_argnames=("steps", "backend"))
def _compare(
    job: Benettin,
    end: Bundle,
    first: Count,
    finite: Array,
    blocks: Array,
    intervals: Count,
    rounding: Array,
    steps: int,
    backend: str,
) -> tuple[jax.Array, jax.Array]:
    """How much more than the vectors of `end` shaken ones grow, and new ones, and the blocks that each took.

    A block has `intervals` of `steps`. All of it is loops around one call of the step, which compiles once.
    """

    def follow(bundle: Bundle, exaggeration: jax.Array, block: jax.Array) -> tuple[Bundle, jax.Array]:
        def interval(index: jax.Array, held: tuple[Bundle, jax.Array]) -> tuple[Bundle, jax.Array]:
            step = (block * intervals + index) * steps + first
            moved, logs = job.shaken_interval(held[0], step, exaggeration, backend)
            return moved, held[1] + logs

        return jax.lax.fori_loop(0, intervals, interval, (bundle, zeros))

    def compare(other: Bundle, exaggeration: jax.Array, most: jax.Array) -> tuple[jax.Array, jax.Array]:
        def block(pair: _Pair) -> _Pair:
            each = (pair.bundles, exaggeration * jnp.arange(2))
            bundles, logs = jax.lax.map(lambda one: follow(one[0], one[1], pair.blocks), each)
            return _Pair(bundles, pair.difference + logs[1] - logs[0], pair.blocks + 1)

        def is_open(pair: _Pair) -> jax.Array:
            """Whether the two part fast enough for errors to reach the size of the vectors in the end."""
            on_course = (_EXAGGERATION * rounding) ** (1 - (pair.blocks + 1) / (_SHAKEN_BLOCKS + 1))
            parted = (finite & (abs(pair.difference) > on_course)).any()
            return (pair.blocks < most) & (parted | (pair.blocks == 0))

        both = jax.tree.map(lambda *arrays: jnp.stack(arrays), end, other)
        last = jax.lax.while_loop(is_open, block, _Pair(both, zeros, jnp.zeros((), widest(int))))
        return jnp.where(jnp.isfinite(last.difference), last.difference, 0), last.blocks

    def comparison(is_fresh: jax.Array, most: jax.Array) -> tuple[jax.Array, jax.Array]:
        other = jax.lax.cond(is_fresh, lambda: job.refill(end.state, first), lambda: end)
        return compare(other, jnp.where(is_fresh, 0, _EXAGGERATION), most)

    zeros = jnp.zeros(job.k, widest())
    return jax.lax.map(lambda one: comparison(*one), (jnp.array([False, True]), blocks))
