"""The way forwards: Benettin's method, keeping its vectors at the samples and the way back between them."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Bundle
from lattice.analysis.lyapunov.vectors.backward import Triangle, product
from lattice.analysis.lyapunov.velocity_check import Fault, Place, VelocityCheck
from lattice.backends.sums.graph_arguments import LoopJit
from lattice.core.arrays import Array, Count, is_finite
from lattice.core.precision import widest
from lattice.simulation import divergence, pace
from lattice.simulation.driver import Job
from lattice.simulation.start import Start
from lattice.storage.checkpoint import Checkpoint

_PIECE_BYTES = 2**22  # of the samples of one piece, unless a single one is larger
_MOST_SAMPLES = 1000  # in one piece
_SHORTER = 8  # a piece that loses digits is taken again with an interval that is so many times shorter
_TRANSIENT_PIECES = 20  # at least, so that a vector that collapses early is replaced early


class Lengths(NamedTuple):
    """The parts of a run, in steps."""

    before: int  # the forward transient
    samples: int  # how many stretches of `every` steps follow
    every: int
    after: int  # the backward transient


class _Stretch(NamedTuple):
    """What some steps give."""

    end: Bundle
    back: Triangle  # the way back through them
    logs: Array  # as in `Growth`


class _Walk(NamedTuple):
    """Where a piece stands between two intervals."""

    bundle: Bundle
    step: jax.Array
    rounding: jax.Array  # the largest relative error that a QR decomposition left in each vector
    oddest: Place  # the start of the interval in which the vectors grew or shrank the most
    oddness: jax.Array


class _Piece(NamedTuple):
    """What `_follow` gives."""

    walk: _Walk
    stretches: _Stretch  # with a leading axis, and with pasts in order of time
    finite: jax.Array  # whether the state is


@functools.partial(LoopJit, static_argnames=("steps", "rest", "room", "backend"))
def _follow(
    method: Benettin,
    bundle: Bundle,
    first: Count,
    count: Count,
    intervals: Count,
    steps: int,
    rest: int,
    room: int,
    backend: str,
) -> _Piece:
    """Take `count` stretches, `room` at most. Each has `intervals` times `steps` steps, and then `rest`."""

    def interval(held: tuple[_Walk, Triangle, Array], length: int) -> tuple[_Walk, Triangle, Array]:
        walk, back, logs = held
        moved, r, growth = method.decomposed_interval(walk.bundle, walk.step, length, backend)
        lost = ~jnp.isfinite(growth.logs)
        rounding = jnp.finfo(r.dtype).eps * jnp.abs(r).max(axis=0) / jnp.abs(jnp.diag(r))
        oddness = jnp.abs(jnp.where(lost, 0, growth.logs)).sum()
        here = Place(walk.bundle.state, walk.step)
        walk = _Walk(
            moved,
            walk.step + length,
            jnp.fmax(walk.rounding, rounding),
            jax.tree.map(functools.partial(jnp.where, oddness > walk.oddness), here, walk.oddest),
            jnp.fmax(oddness, walk.oddness),
        )
        return walk, product(back, Triangle.inverse_of(r, lost)), logs + growth.logs

    def stretch(index: jax.Array, done: tuple[_Walk, _Stretch]) -> tuple[_Walk, _Stretch]:
        held = (done[0], nothing.back, nothing.logs)
        held = jax.lax.fori_loop(0, intervals, lambda _, held: interval(held, steps), held)
        walk, back, logs = interval(held, rest) if rest else held
        found = _Stretch(method.in_order_of_time(walk.bundle, walk.step), back, logs)
        return walk, jax.tree.map(lambda rows, row: rows.at[index].set(row), done[1], found)

    step, zeros = jnp.asarray(first, widest(int)), jnp.zeros(method.k, widest())
    nothing = _Stretch(bundle, Triangle.identity(method.k), zeros)
    walk = _Walk(bundle, step, zeros, Place(bundle.state, step), zeros[0])
    blank = jax.tree.map(lambda row: jnp.zeros((room, *row.shape), row.dtype), nothing)
    walk, stretches = jax.lax.fori_loop(0, count, stretch, (walk, blank))
    return _Piece(walk, stretches, is_finite(walk.bundle.state))


class Forward(Job[int]):
    """The whole way forwards. Its progress is the count of steps, and it fills its own attributes.

    Row 0 of the samples is the end of the forward transient. Up to there, a second set of vectors from
    another random start follows the same orbit.

    Attributes:
        states: At each sample.
        bases: The orthonormal vectors there, in units, with shape (samples + 1, k, entries).
        other_basis: The second set at row 0.
        between: For each sample but the last, the way back to it from the next.
        beyond: The way back through the backward transient.
        logs: The growth of the orthonormal vectors from each sample to the next.
        logs_beyond: That in the backward transient.
        rounding: The largest relative error of each vector in a QR decomposition after row 0.
        fault: What the velocity check found after row 0.
        bundle: Where the run stands.
    """

    kind = "covariant_vectors"

    def __init__(
        self, method: Benettin, begun: Start, lengths: Lengths, backend: str, check: VelocityCheck | None
    ) -> None:
        self.method, self.begun, self.lengths, self.backend, self.check = (
            method,
            begun,
            lengths,
            backend,
            check,
        )
        self.total, self.taken = lengths.before + lengths.samples * lengths.every + lengths.after, 0
        chunk = pace.steps_per_chunk(method.work(begun.state), "xla")
        self.longest = max(1, chunk // method.interval) * method.interval
        self.room = int(np.clip(_PIECE_BYTES // bytes_per_sample(method, begun), 1, _MOST_SAMPLES))
        self.bundle = method.refill(begun.state, begun.step)

        k, count = method.k, lengths.samples
        self.states = {name: np.empty((count + 1, *x.shape), x.dtype) for name, x in begun.state.items()}
        self.bases = np.empty((count + 1, k, method.layout.size), method.setting.dtype)
        self.other_basis = np.empty(self.bases.shape[1:], self.bases.dtype)
        self.between = Triangle(np.empty((count, k, k), widest()), np.empty((count, k), widest()))
        self.beyond = Triangle.identity(k)
        self.logs, self.logs_beyond = np.empty((count, k)), np.zeros(k)
        self.rounding, self.fault = np.zeros(k), Fault.NONE

    def identity(self) -> Mapping[str, object]:
        raise TypeError("covariant_vectors takes no checkpoint")

    def recheck(self, saved: Checkpoint, progress: int) -> None:
        raise TypeError("covariant_vectors takes no checkpoint")

    def begin(self, saved: Checkpoint) -> int:
        return 0

    def done(self, progress: int) -> int:
        return progress

    def pieces(self, progress: int) -> Iterator[int]:
        yield from self._forward_transient()
        yield from self._samples()
        for length in self._cut(self.lengths.after, self.longest):
            stretch = self._take(1, length)
            self.beyond = product(self.beyond, Triangle(*(rows[0] for rows in stretch.back)))
            self.logs_beyond += stretch.logs[0]
            yield self.taken

    @property
    def step(self) -> np.ndarray:
        """The clock."""
        return np.asarray(self.begun.step + self.taken, widest(int))

    def _forward_transient(self) -> Iterator[int]:
        method, interval = self.method, self.method.interval
        # Only its random vectors come from the other seed. The noise of the orbit is the same.
        reseeded = replace(method, setting=replace(method.setting, seed=~np.uint32(method.setting.seed)))
        other = reseeded.refill(self.bundle.state, self.step)
        longest = min(self.longest, max(1, self.lengths.before // _TRANSIENT_PIECES // interval) * interval)
        for length in self._cut(self.lengths.before, longest):
            both = self._follow_all([self.bundle, other], 1, length)
            self.taken += length
            self.bundle, other = self._refilled(method, both[0]), self._refilled(reseeded, both[1])
            yield self.taken
        first = method.in_order_of_time(self.bundle, self.step)
        self._keep(0, jax.tree.map(lambda values: np.asarray(values)[None], first))
        self.other_basis[:] = method.layout.flatten(method.in_order_of_time(other, self.step).vectors)

    def _refilled(self, method: Benettin, piece: _Piece) -> Bundle:
        """With random directions in place of those that a singular step has wiped out."""
        bundle, collapsed = piece.walk.bundle, ~np.isfinite(np.asarray(piece.stretches.logs)[0])
        return (
            method.refill(bundle.state, self.step, bundle.vectors, collapsed) if collapsed.any() else bundle
        )

    def _samples(self) -> Iterator[int]:
        every, row = self.lengths.every, 0
        *leading, last = self._cut(every, self.longest) if every > self.longest else [every]
        while row < self.lengths.samples:
            count = int(np.clip(self.longest // every, 1, min(self.room, self.lengths.samples - row)))
            parts = []
            for length in leading:  # then there is one sample, which takes several pieces
                parts.append(self._take(1, length)[1:])
                yield self.taken
            ends, back, logs = self._take(count, last)
            rows = slice(row, row + count)
            self.between.columns[rows], self.between.logs[rows], self.logs[rows] = *back, logs
            for earlier, growth in reversed(parts):
                joined = product(
                    Triangle(*(x[0] for x in earlier)), Triangle(*(x[row] for x in self.between))
                )
                self.between.columns[row], self.between.logs[row] = joined
                self.logs[row] += growth[0]
            self._keep(row + 1, ends)
            row += count
            yield self.taken

    def _cut(self, steps: int, longest: int) -> Iterator[int]:
        """Pieces of whole intervals, and then the steps that are left."""
        rest = steps % self.method.interval
        for done in range(0, steps - rest, longest):
            yield min(longest, steps - rest - done)
        if rest:
            yield rest

    def _keep(self, row: int, samples: Bundle) -> None:
        rows = slice(row, row + len(next(iter(samples.state.values()))))
        for name, values in samples.state.items():
            self.states[name][rows] = values
        for name, part in self.method.layout.unflatten(self.bases[rows]).items():
            part[...] = samples.vectors[name]

    def _take(self, count: int, length: int) -> _Stretch:
        """Move on by `count` stretches, after the forward transient."""
        here, steps = Place(self.bundle.state, self.step), count * length
        (piece,) = self._follow_all([self.bundle], count, length)
        if self.check and not self.fault:
            parts = min(-(-steps // self.method.interval), int(np.clip(steps // 100, 16, 100)))
            checked = self.taken - self.lengths.before
            self.fault = Fault(
                int(self.check.fault(here, piece.walk.oddest, checked, parts, -(-steps // parts)))
            )
        self.bundle, self.taken = piece.walk.bundle, self.taken + steps
        self.rounding = np.maximum(self.rounding, piece.walk.rounding)
        return jax.tree.map(lambda rows: np.asarray(rows)[:count], piece.stretches)

    def _follow_all(self, bundles: list[Bundle], count: int, length: int) -> list[_Piece]:
        """One program takes them all, so that they keep to one orbit, bit for bit.

        If a QR decomposition leaves a vector less than half of its digits, the interval is shortened.
        """
        method, interval = self.method, min(self.method.interval, length)
        while True:
            whole, rest = divmod(length, interval)
            pieces = [
                _follow(method, bundle, self.step, count, whole, interval, rest, self.room, self.backend)
                for bundle in bundles
            ]
            if not pieces[0].finite:
                raise divergence.explain(
                    method.system, method.setting, bundles[0].state, self.step, count * length
                )
            if interval == 1 or all(map(self._is_sharp, pieces)):
                return pieces
            interval = max(1, interval // _SHORTER)

    def _is_sharp(self, piece: _Piece) -> bool:
        allowed = np.sqrt(np.finfo(self.method.setting.dtype).eps)
        return bool(np.isfinite(piece.stretches.logs).all() and np.max(piece.walk.rounding) <= allowed)


def bytes_per_sample(method: Benettin, begun: Start) -> int:
    """The state, the vectors, and about eight matrices of k by k on the way back."""
    vectors = method.k * method.layout.size * method.setting.dtype.itemsize
    return sum(values.nbytes for values in begun.state.values()) + vectors + 64 * method.k * (method.k + 1)
