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
from lattice.analysis.lyapunov.vectors.geometry import angles_between_spans, units_of_entries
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

    Sample 0 is the end of the forward transient. Up to the last sample, a second set of vectors from another
    random start follows the same orbit, to tell how far the first can be trusted.

    Attributes:
        bundles: Where the run stands, with each set of vectors.
        states: At each sample.
        bases: The orthonormal vectors there, in units, with shape (samples + 1, k, entries).
        back: For each sample the way back to it: from the next, or from the end of the backward transient.
        logs: The growth of the orthonormal vectors in the same stretches.
        disagreement: The largest of the `angles_between_spans` of the two sets at any sample.
        rounding: The largest relative error of each vector in a QR decomposition after sample 0.
        fault: What the velocity check found after sample 0.
        pieces_taken: The steps and the growth of each piece of the whole run.
    """

    kind = "covariant_vectors"

    def __init__(
        self, method: Benettin, begun: Start, lengths: Lengths, backend: str, check: VelocityCheck | None
    ) -> None:
        self.method, self.begun, self.lengths = method, begun, lengths
        self.backend, self.check = backend, check
        self.total, self.taken = lengths.before + lengths.samples * lengths.every + lengths.after, 0
        chunk = pace.steps_per_chunk(2 * method.work(begun.state), "xla")
        self.longest = max(1, chunk // method.interval) * method.interval
        self.room = int(np.clip(_PIECE_BYTES // bytes_per_sample(method, begun), 1, _MOST_SAMPLES))
        self.units = units_of_entries(method)

        # The other seed only draws vectors. The noise of the orbit is the same for both sets.
        self.drawers = [method, replace(method, setting=replace(method.setting, seed=~method.setting.seed))]
        self.bundles = [drawer.refill(begun.state, begun.step) for drawer in self.drawers]

        k, rows = method.k, lengths.samples + 1
        self.states = {name: np.empty((rows, *x.shape), x.dtype) for name, x in begun.state.items()}
        self.bases = np.empty((rows, k, method.layout.size), method.setting.dtype)
        self.back = Triangle(*(np.repeat(part[None], rows, axis=0) for part in Triangle.identity(k)))
        self.logs, self.disagreement, self.rounding = np.zeros((rows, k)), np.zeros(k), np.zeros(k)
        self.fault = Fault.NONE
        self.pieces_taken: list[tuple[int, np.ndarray]] = []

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
        yield from self._rare_samples() if self.lengths.every > self.longest else self._frequent_samples()
        del self.bundles[1:]
        for length in self._cut(self.lengths.after, self._longest_in(self.lengths.after)):
            self._extend(self.lengths.samples, length)
            yield self.taken

    @property
    def step(self) -> np.ndarray:
        """The clock."""
        return np.asarray(self.begun.step + self.taken, widest(int))

    def _longest_in(self, transient: int) -> int:
        """The steps in a piece of a transient."""
        interval = self.method.interval
        return min(self.longest, max(1, transient // _TRANSIENT_PIECES // interval) * interval)

    def _forward_transient(self) -> Iterator[int]:
        for length in self._cut(self.lengths.before, self._longest_in(self.lengths.before)):
            for index, piece in enumerate(self._move_on(1, length)):
                if (collapsed := ~np.isfinite(np.asarray(piece.stretches.logs)[0])).any():
                    state, vectors = self.bundles[index]
                    self.bundles[index] = self.drawers[index].refill(state, self.step, vectors, collapsed)
            yield self.taken
        ends = [self.method.in_order_of_time(bundle, self.step) for bundle in self.bundles]
        self._keep(0, *jax.tree.map(lambda values: np.asarray(values)[None], ends))

    def _frequent_samples(self) -> Iterator[int]:
        """A piece has one or more samples."""
        samples, every = self.lengths.samples, self.lengths.every
        most = min(self.longest // every, self.room)
        for row in range(0, samples, most):
            count = min(most, samples - row)
            own, other = self._take(count, every)
            rows = slice(row, row + count)
            self.back.columns[rows], self.back.logs[rows], self.logs[rows] = *own.back, own.logs
            self._keep(row + 1, own.end, other.end)
            yield self.taken

    def _rare_samples(self) -> Iterator[int]:
        """A sample takes several pieces."""
        for row in range(self.lengths.samples):
            for length in self._cut(self.lengths.every, self.longest):
                ends = self._extend(row, length)
                yield self.taken
            self._keep(row + 1, *ends)

    def _cut(self, steps: int, longest: int) -> Iterator[int]:
        """Pieces of whole intervals, and then the steps that are left."""
        rest = steps % self.method.interval
        for done in range(0, steps - rest, longest):
            yield min(longest, steps - rest - done)
        if rest:
            yield rest

    def _keep(self, row: int, own: Bundle, other: Bundle) -> None:
        """Store samples from this row on."""
        basis, other_basis = (np.asarray(self.method.layout.flatten(each.vectors)) for each in (own, other))
        rows = slice(row, row + len(basis))
        for name, values in own.state.items():
            self.states[name][rows] = values
        self.bases[rows] = basis
        angles = angles_between_spans(basis, other_basis, self.units)
        self.disagreement = np.maximum(self.disagreement, angles.max(axis=0))

    def _extend(self, row: int, length: int) -> list[Bundle]:
        """Add some steps to the stretch that begins at the sample `row`, and return where they end."""
        taken = self._take(1, length)
        so_far, more = Triangle(*(x[row] for x in self.back)), Triangle(*(x[0] for x in taken[0].back))
        self.back.columns[row], self.back.logs[row] = product(so_far, more)
        self.logs[row] += taken[0].logs[0]
        return [stretch.end for stretch in taken]

    def _take(self, count: int, length: int) -> list[_Stretch]:
        """`_move_on` after the forward transient, where the checks apply."""
        here, steps = Place(self.bundles[0].state, self.step), count * length
        checked, pieces = self.taken - self.lengths.before, self._move_on(count, length)
        walk = pieces[0].walk
        self.rounding = np.maximum(self.rounding, walk.rounding)
        if self.check and not self.fault:
            # The check takes about one of these parts, as it takes one piece of `lyapunov`.
            parts = min(-(-steps // self.method.interval), int(np.clip(steps // 100, 16, 100)))
            self.fault = Fault(int(self.check.fault(here, walk.oddest, checked, parts, -(-steps // parts))))
        return [jax.tree.map(lambda rows: np.asarray(rows)[:count], piece.stretches) for piece in pieces]

    def _move_on(self, count: int, length: int) -> list[_Piece]:
        """Take `count` stretches of `length` steps with each set of vectors.

        One program takes both sets, so that they keep to one orbit, bit for bit. If a QR decomposition leaves
        a vector less than half of its digits, both take the piece again with a shorter interval.
        """
        method, interval = self.method, min(self.method.interval, length)
        while True:
            whole, rest = divmod(length, interval)
            pieces = [
                _follow(method, bundle, self.step, count, whole, interval, rest, self.room, self.backend)
                for bundle in self.bundles
            ]
            if not pieces[0].finite:
                state = self.bundles[0].state
                raise divergence.explain(method.system, method.setting, state, self.step, count * length)
            if interval == 1 or all(map(self._is_sharp, pieces)):
                break
            interval = max(1, interval // _SHORTER)
        self.bundles, self.taken = [piece.walk.bundle for piece in pieces], self.taken + count * length
        self.pieces_taken.append((count * length, np.asarray(pieces[0].stretches.logs).sum(axis=0)))
        return pieces

    def _is_sharp(self, piece: _Piece) -> bool:
        allowed = np.sqrt(np.finfo(self.method.setting.dtype).eps)
        logs, rounding = np.asarray(piece.stretches.logs), np.asarray(piece.walk.rounding)
        return bool(np.isfinite(logs).all() and rounding.max() <= allowed)


def bytes_per_sample(method: Benettin, begun: Start) -> int:
    """The state, the vectors, and about eight matrices of k by k on the way back."""
    vectors = method.k * method.layout.size * method.setting.dtype.itemsize
    return sum(values.nbytes for values in begun.state.values()) + vectors + 64 * method.k * (method.k + 1)
