"""An orbit with k small displacements, which are kept orthonormal while their growth is measured."""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import log
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.pasts import displaced, with_pasts, without_idle
from lattice.analysis.lyapunov.periods import whole_turns
from lattice.analysis.lyapunov.units import largest, push
from lattice.analysis.lyapunov.velocity_check import Place
from lattice.backends import choice
from lattice.backends.loop_spec import Carry, LoopSpec
from lattice.backends.sums.graph_arguments import LoopJit, UnwiredJit, learn_of_loop
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core import history, random
from lattice.core.arrays import Array, Count, Parameter, State, is_finite
from lattice.core.layout import Layout
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, Summation, anatomy
from lattice.core.system import System
from lattice.tracing.cost import work_of

_STATIC = {"static": True}
_SINGULAR = 64  # a vector that one step leaves with this many roundings of its length has collapsed
_BLURRED = 1000  # after several steps, with this many it can no longer be measured
_SATURATED = 1e-2  # a clone this far away, relative to the state, has left the linear range
_SHORTER = 0.999  # a vector that is scaled so is rounded otherwise, and a clone bends much the same
MOST_PIECES = 100  # in one direct call
_RESCALE = {4: 2.0**16, 8: 2.0**128}  # by the size of a float: small enough for squares not to overflow


class Bundle(NamedTuple):
    """The state, and its displacements in their units, with a leading axis of k."""

    state: State
    vectors: State


class Growth(NamedTuple):
    """What some steps did to each vector."""

    logs: jax.Array  # ln of the growth, or -inf from a collapse on
    blurred: jax.Array  # the intervals in which it sank into rounding errors
    saturated: jax.Array  # the intervals in which a clone went too far


class Advanced(NamedTuple):
    """What some pieces give."""

    bundle: Bundle
    growth: Growth  # with a leading axis of pieces
    oddest: Place  # the start of the piece in which the vectors grew or shrank the most
    finite: jax.Array  # whether the state is, which the host can then tell without a copy of it


class _Walk(NamedTuple):
    """Where a call stands between two pieces."""

    bundle: Bundle
    step: jax.Array
    oddest: Place
    oddness: jax.Array


class _Tally(NamedTuple):
    """Where a piece stands between two intervals."""

    bundle: Bundle
    step: jax.Array
    growth: Growth  # since the piece began


class _Cell(NamedTuple):
    """The carry of a single cell with all its tangents."""

    state: State
    vectors: list[State]
    scales: list[jax.Array]  # how often each vector has been divided by `_RESCALE`


class _Lengths(NamedTuple):
    """Of each vector, before it was made orthonormal."""

    new: jax.Array  # of its part at right angles to the vectors before it
    whole: jax.Array
    triangle: jax.Array  # R, whose column j has its coordinates in the orthonormal vectors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Benettin:
    """The method of Benettin, Galgani, Giorgilli and Strelcyn (1980), on tangents or on clones.

    Attributes:
        mask: Which cells are displaced, or None for all.
        delta: The relative distance of clones, or None for tangents.
        units: The size of each variable, in which its displacements are measured.
        periods: Of each dynamic variable, as `periods_of` gives them.
        reach: Of each past, as `reach_of` gives it.
        interval: The steps between QR decompositions. With 0, a single cell's tangents are kept apart
            within each step, so that a back end runs any number of steps in one call.
    """

    system: System
    setting: Setting
    mask: Array | None
    delta: Parameter | None
    units: Mapping[str, Array]
    periods: Mapping[str, Array]
    reach: Mapping[str, Array]
    k: int = field(metadata=_STATIC)
    interval: int = field(metadata=_STATIC)

    @property
    def layout(self) -> Layout:
        """Of a displacement."""
        return displaced(self.system, self.setting.shape)

    @UnwiredJit
    def refill(
        self, state: State, step: Count, vectors: State | None = None, collapsed: Array | None = None
    ) -> Bundle:
        """Random orthonormal vectors or, given `vectors`, random directions in place of the collapsed."""
        fresh = random.normal(self.setting.seed, "..", 0, (self.k, self.layout.size), self.setting.dtype)
        if vectors is not None and collapsed is not None:
            fresh = jnp.where(collapsed[:, None], fresh, self.layout.flatten(vectors))
        return Bundle(state, self._orthonormal(self._vectors(fresh), state, step)[0])

    def in_order_of_time(self, bundle: Bundle, step: Count) -> Bundle:
        """The bundle after `step` steps, with its pasts as users have them."""
        whole = anatomy(self.system).layout(self.setting.shape)
        return Bundle(
            history.in_order_of_time(bundle.state, whole, step),
            jax.vmap(lambda vector: history.in_order_of_time(vector, self.layout, step))(bundle.vectors),
        )

    @UnwiredJit
    def without_units(self, bundle: Bundle, step: Count) -> Bundle:
        """The bundle for a user: the first j vectors keep their span, and are orthonormal as they stand."""
        wide = {name: values.astype(widest()) for name, values in bundle.vectors.items()}
        vectors = self._orthonormal(self._from_units(wide), bundle.state, step)[0]
        narrow = {name: values.astype(self.setting.dtype) for name, values in vectors.items()}
        return self.in_order_of_time(Bundle(bundle.state, narrow), step)

    def decomposed_interval(
        self, bundle: Bundle, first: jax.Array, steps: int, backend: str
    ) -> tuple[Bundle, jax.Array, Growth]:
        """One interval of tangents, the R of the QR decomposition that ends it, and its growth."""
        state, vectors = _Intervals(self, backend, False).move(bundle, first, steps)
        vectors, lengths = self._orthonormal(vectors, state, first + steps)
        return Bundle(state, vectors), lengths.triangle, _tangent_growth(lengths, steps)

    def shaken_interval(
        self, bundle: Bundle, first: jax.Array, exaggeration: jax.Array, backend: str
    ) -> tuple[Bundle, jax.Array]:
        """One interval and the logarithms of its growth, with `exaggeration` times its rounding errors added.

        The errors are measured, as the difference that it makes to move shorter vectors. So they are those of
        the sums that the step really takes.
        """

        def move(index: jax.Array, held: Bundle) -> Bundle:
            length = jnp.asarray([1, _SHORTER], self.setting.dtype)[index]
            weight = jnp.asarray([1 - exaggeration, exaggeration], self.setting.dtype)[index]
            scaled = Bundle(bundle.state, {name: length * v for name, v in bundle.vectors.items()})
            state, vectors = _Intervals(self, backend, False).move(scaled, first, self.interval)
            return Bundle(state, {n: v + weight / length * vectors[n] for n, v in held.vectors.items()})

        nothing = Bundle(bundle.state, jax.tree.map(jnp.zeros_like, bundle.vectors))
        state, vectors = jax.lax.fori_loop(0, 1 + (exaggeration > 0), move, nothing)
        vectors, lengths = self._orthonormal(vectors, state, first + self.interval)
        return Bundle(state, vectors), jnp.log(lengths.new).astype(widest())

    @functools.partial(LoopJit, static_argnames=("steps", "backend"))
    def advance(self, bundle: Bundle, first: Count, pieces: Count, steps: int, backend: str) -> Advanced:
        """Take `pieces` times `steps` steps. One compilation serves any number up to `MOST_PIECES`."""

        def piece(index: jax.Array, held: tuple[_Walk, jax.Array]) -> tuple[_Walk, jax.Array]:
            walk, growth = self._piece(held[0], steps, backend, False)
            return walk, held[1].at[index].set(jnp.stack(growth))

        table = jnp.zeros((MOST_PIECES, 3, self.k), widest())
        walk, table = jax.lax.fori_loop(0, pieces, piece, (_begin_walk(bundle, first), table))
        return Advanced(walk.bundle, Growth(*table.swapaxes(0, 1)), walk.oddest, is_finite(walk.bundle.state))

    @functools.partial(LoopJit, static_argnames=("pieces", "steps", "backend", "traced"))
    def advance_traced(
        self, bundle: Bundle, first: Count, pieces: int, steps: int, backend: str, traced: bool = True
    ) -> Advanced:
        """As `advance`, for a fixed number of pieces, so that JAX can differentiate it."""
        walk, growth = jax.lax.scan(
            lambda walk, _: self._piece(walk, steps, backend, traced),
            _begin_walk(bundle, first),
            length=pieces,
        )
        return Advanced(walk.bundle, growth, walk.oddest, is_finite(walk.bundle.state))

    def _piece(self, walk: _Walk, steps: int, backend: str, traced: bool) -> tuple[_Walk, Growth]:
        runner = _Intervals if self.interval else _SingleCell
        bundle, growth = runner(self, backend, traced).piece(walk.bundle, walk.step, steps)
        oddness, here = jnp.abs(growth.logs).sum(), Place(walk.bundle.state, walk.step)
        oddest = jax.tree.map(functools.partial(jnp.where, oddness > walk.oddness), here, walk.oddest)
        return _Walk(bundle, walk.step + steps, oddest, jnp.fmax(oddness, walk.oddness)), growth

    def obstacle(self, state: State) -> str | None:
        """Why the fused back end cannot run this, if it cannot. It is worked out once for each structure."""
        return learn_of_loop(Benettin._obstacle, "fused", self, state)

    def work(self, state: State) -> float:
        """The `work_of` a step. It is worked out once for each structure."""
        return learn_of_loop(Benettin._work, "xla", self, state)

    def _obstacle(self, state: State) -> str | None:
        return choice.why_not_fused(*self._example(state))

    def _work(self, state: State) -> float:
        spec, carry = self._example(state)
        work = work_of(jax.make_jaxpr(spec.body(xla_sum))(carry, spec.first))
        if not self.interval:
            return work
        decomposition = (4 * self.k + 100) * self.layout.size
        return self.k * (work + decomposition / self.interval)

    def _example(self, state: State) -> tuple[LoopSpec, Carry]:
        """A loop of one step, and a carry of the right shapes."""
        spec, vector = self._loop_spec(np.zeros((), widest(int)), 1), self.layout.select(state)
        if self.interval:
            return spec, (state, vector if self.delta is None else None)
        return spec, _Cell(state, [vector] * self.k, [vector[self.layout.names[0]]] * self.k)

    def _loop_spec(self, first: Count, steps: int) -> LoopSpec:
        body = functools.partial(_OneVectorStep if self.interval else _AllVectorsStep, self)
        return LoopSpec(body, self.setting, first, steps)

    def _from_units(self, vector: State) -> State:
        return {name: values * self.units[name] for name, values in vector.items()}

    def _in_units(self, vector: State) -> State:
        return {name: values * (1 / self.units[name]) for name, values in vector.items()}

    def _vectors(self, matrix: jax.Array) -> State:
        """The displacements that are the rows of a matrix."""
        vectors = {name: jnp.asarray(part) for name, part in self.layout.unflatten(matrix).items()}
        if self.mask is None:
            return vectors
        # Masking again after each QR keeps its rounding errors from growing in the other cells.
        return {name: jnp.where(self.mask, part, 0) for name, part in vectors.items()}

    def _orthonormal(self, vectors: State, state: State, step: Count) -> tuple[State, _Lengths]:
        matrix = jnp.asarray(self.layout.flatten(without_idle(vectors, state, step, self.reach)))
        if self.k == 1:
            r = _length(matrix, 1)[None]
            q = (matrix / jnp.where(r > 0, r, 1)).T
        else:
            q, r = _qr(matrix.T)
        lengths = _Lengths(jnp.abs(jnp.diag(r)), _length(r, 0), r)
        return without_idle(self._vectors(q.T), state, step, self.reach), lengths


def _begin_walk(bundle: Bundle, first: Count) -> _Walk:
    step = jnp.asarray(first, widest(int))
    return _Walk(bundle, step, Place(bundle.state, step), jnp.zeros((), widest()))


class _OneVectorStep:
    """The body of a loop that carries the state and one tangent, or None for a clone."""

    def __init__(self, job: Benettin, summation: Summation) -> None:
        self.stepper = Stepper(job.system, job.setting, summation)

    def __call__(
        self, carry: tuple[State, State | None], step: jax.Array
    ) -> tuple[tuple[State, State | None], list[jax.Array]]:
        state, vector = carry
        if vector is None:
            return (self.stepper.step(state, step).state, None), []
        return push(self.stepper, state, vector, step), []


class _AllVectorsStep:
    """The body of a loop that carries a single cell, and keeps its tangents apart."""

    def __init__(self, job: Benettin, summation: Summation) -> None:
        self.job, self.stepper = job, Stepper(job.system, job.setting, summation)

    def __call__(self, cell: _Cell, step: jax.Array) -> tuple[_Cell, list[jax.Array]]:
        moved = [push(self.stepper, cell.state, self.job._from_units(v), step) for v in cell.vectors]
        vectors = [self.job._in_units(vector) for _, vector in moved]
        return _Cell(moved[0][0], *_keep_apart(vectors, cell.scales)), []


@dataclass(frozen=True, eq=False)
class _Intervals:
    """Move the vectors for an interval, make them orthonormal, note how they grew, and repeat."""

    job: Benettin
    backend: str
    traced: bool

    def piece(self, bundle: Bundle, first: jax.Array, steps: int) -> tuple[Bundle, Growth]:
        tally, length = (
            _Tally(bundle, first, Growth(*jnp.zeros((3, self.job.k), widest()))),
            self.job.interval,
        )
        whole, rest = divmod(steps, length)
        if whole:
            tally, _ = jax.lax.scan(lambda at, _: (self._interval(at, length), None), tally, length=whole)
        if rest:
            tally = self._interval(tally, rest)
        return tally.bundle, tally.growth

    def move(self, bundle: Bundle, first: jax.Array, steps: int) -> Bundle:
        """The bundle after some steps, with its vectors as they have grown."""
        if self.job.delta is None:
            return self._move_tangents(bundle, first, steps)
        return self._move_clones(bundle, first, steps, self.job.delta)

    def _interval(self, tally: _Tally, steps: int) -> _Tally:
        delta = self.job.delta
        state, vectors = self.move(tally.bundle, tally.step, steps)
        vectors, lengths = self.job._orthonormal(vectors, state, tally.step + steps)
        growth = _tangent_growth(lengths, steps) if delta is None else _clone_growth(lengths, steps, delta)
        return _Tally(Bundle(state, vectors), tally.step + steps, jax.tree.map(jnp.add, tally.growth, growth))

    def _move_tangents(self, bundle: Bundle, first: jax.Array, steps: int) -> Bundle:
        """Each tangent travels with its own copy of the orbit."""
        vectors = self.job._from_units(bundle.vectors)
        states, vectors = jax.vmap(lambda v: self._run(bundle.state, v, first, steps))(vectors)
        return Bundle({name: copies[0] for name, copies in states.items()}, self.job._in_units(vectors))

    def _move_clones(self, bundle: Bundle, first: jax.Array, steps: int, delta: Parameter) -> Bundle:
        """The orbit is member 0 of a batch, and the others start a small distance along each vector."""
        state, vectors = bundle.state, self.job._from_units(bundle.vectors)
        # Whole turns are set aside, or they would set the distance of the clones and round it away.
        present = {name: whole_turns(state[name], period) for name, period in self.job.periods.items()}
        turns = with_pasts(present, self.job.layout)
        state = state | {name: state[name] - turns[name] for name in turns}
        sizes = largest(state, tuple(vectors), anatomy(self.job.system).mask)
        size = jnp.array([1, *(each / self.job.units[name] for name, each in zip(vectors, sizes))]).max()
        distance = (delta * size).astype(self.job.setting.dtype)
        clones = {n: jnp.concatenate([state[n][None], state[n] + distance * v]) for n, v in vectors.items()}
        states = jax.vmap(lambda clone: self._run(state | clone, None, first, steps)[0])(clones)
        vectors = {name: (states[name][1:] - states[name][0]) / distance for name in vectors}
        state = {name: members[0] + turns.get(name, 0) for name, members in states.items()}
        return Bundle(state, self.job._in_units(vectors))

    def _run(self, state: State, vector: State | None, first: jax.Array, steps: int) -> Carry:
        spec = self.job._loop_spec(first, steps)
        outcome, _ = choice.advance(spec, (state, vector), self.backend, self.traced)
        return outcome.carry


def _tangent_growth(lengths: _Lengths, steps: int) -> Growth:
    """One step can be seen to be singular. After several, a short vector may just be lost in rounding."""
    rounding = np.finfo(lengths.new.dtype).eps * lengths.whole
    never = jnp.zeros(lengths.new.shape, bool)
    if steps == 1:
        return _growth(lengths, collapsed=lengths.new <= _SINGULAR * rounding, blurred=never, saturated=never)
    return _growth(lengths, collapsed=never, blurred=~(lengths.new > _BLURRED * rounding), saturated=never)


def _clone_growth(lengths: _Lengths, steps: int, delta: Parameter) -> Growth:
    """A clone also suffers the rounding of the state, which is 1 / delta times as large as its vector."""
    rounding = np.finfo(lengths.new.dtype).eps * (lengths.whole + 1 / delta)
    return _growth(
        lengths,
        collapsed=(lengths.new == 0) & (steps == 1),
        blurred=~(lengths.new > _BLURRED * rounding),
        saturated=lengths.whole * delta > _SATURATED,
    )


def _growth(lengths: _Lengths, collapsed: jax.Array, blurred: jax.Array, saturated: jax.Array) -> Growth:
    collapsed = jnp.cumsum(collapsed) > 0  # a vector takes those after it along
    logs = jnp.log(jnp.where(collapsed, 1, lengths.new).astype(widest()))
    return Growth(jnp.where(collapsed, -jnp.inf, logs), blurred & ~collapsed, saturated)


@dataclass(frozen=True, eq=False)
class _SingleCell:
    """A whole piece in one loop."""

    job: Benettin
    backend: str
    traced: bool

    def piece(self, bundle: Bundle, first: jax.Array, steps: int) -> tuple[Bundle, Growth]:
        k, setting = self.job.k, self.job.setting
        vectors = [{name: v[j] for name, v in bundle.vectors.items()} for j in range(k)]
        cell = _Cell(bundle.state, vectors, [jnp.zeros(setting.shape, setting.dtype)] * k)
        cell = choice.advance(self.job._loop_spec(first, steps), cell, self.backend, self.traced)[0].carry
        logs = self._log_lengths(cell)
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *cell.vectors)
        lengths = jnp.sqrt(_dot(stacked, stacked))
        unit = {name: v / jnp.where(lengths > 0, lengths, 1) for name, v in stacked.items()}
        return Bundle(cell.state, unit), Growth(logs, jnp.zeros_like(logs), jnp.zeros_like(logs))

    def _log_lengths(self, cell: _Cell) -> jax.Array:
        squares = jnp.stack([_dot(vector, vector).sum() for vector in cell.vectors]).astype(widest())
        scales = jnp.stack(cell.scales).reshape(-1).astype(widest())
        return jnp.log(squares) / 2 + scales * log(_RESCALE[self.job.setting.dtype.itemsize])


def _qr(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A QR decomposition in which the error of each row is relative to that row.

    Along a chain, an entry of 1e-30 can decide how a vector grows. Householder's reflections keep such
    entries except in the k rows of their pivots, so those rows of Q are solved for again from Q R = matrix.
    """
    # Without the barrier, XLA on a GPU copies the whole factorisation, to read R from it again later.
    q, r = jax.lax.optimization_barrier(jnp.linalg.qr(matrix))
    k = len(r)
    is_sharp = jnp.abs(jnp.diag(r)) > _BLURRED * jnp.finfo(r.dtype).eps * jnp.abs(r).max(axis=0)
    solvable = jnp.cumsum(~is_sharp) == 0
    pivots = jax.lax.linalg.triangular_solve(jnp.where(solvable, r, jnp.eye(k, dtype=r.dtype)), matrix[:k])
    return q.at[:k].set(jnp.where(solvable, pivots, q[:k])), r


def _length(matrix: jax.Array, axis: int) -> jax.Array:
    """Euclidean lengths whose squares may be beyond the range of floats."""
    largest = jnp.abs(matrix).max(axis, keepdims=True)
    return largest.squeeze(axis) * jnp.linalg.norm(matrix / jnp.where(largest > 0, largest, 1), axis=axis)


def _dot(a: State, b: State) -> jax.Array:
    return functools.reduce(operator.add, [a[name] * b[name] for name in a])


def _keep_apart(vectors: Sequence[State], scales: Sequence[jax.Array]) -> tuple[list[State], list[jax.Array]]:
    """Gram-Schmidt for one cell, elementwise and with no root or logarithm.

    Vectors are made orthogonal, but kept within range only by exact powers of two, which `scales` counts.
    """
    dtype = scales[0].dtype
    factor, noise = _RESCALE[dtype.itemsize], (_SINGULAR * float(np.finfo(dtype).eps)) ** 2
    done: list[State] = []
    squares: list[jax.Array] = []
    counts = []
    for vector, scale in zip(vectors, scales):
        square = whole = _dot(vector, vector)
        for other, other_square in zip(done, squares):
            share = _dot(vector, other) / jnp.where(other_square > 0, other_square, 1)
            vector = {name: value - share * other[name] for name, value in vector.items()}
        if done:
            square = _dot(vector, vector)
            collapsed = (square <= noise * whole) | (squares[-1] == 0)
            vector = {name: jnp.where(collapsed, 0, value) for name, value in vector.items()}
            square = jnp.where(collapsed, 0, square)
        large, small = square > factor**2, square < factor**-2
        change = jnp.where(large, 1 / factor, jnp.where(small, factor, 1)).astype(dtype)
        done.append({name: value * change for name, value in vector.items()})
        squares.append(square * change * change)
        counts.append(scale + (large.astype(dtype) - small.astype(dtype)))
    return done, counts
