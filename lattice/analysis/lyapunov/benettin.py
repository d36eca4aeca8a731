"""An orbit with k small displacements, which are kept orthonormal while their growth is measured."""

import functools
import operator
from dataclasses import dataclass, field
from math import log, prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends import choice
from lattice.backends.loop_spec import Body, Carry, LoopSpec, Sampler
from lattice.backends.xla_sums import xla_sum
from lattice.core import random
from lattice.core.arrays import State
from lattice.core.layout import Layout
from lattice.core.precision import widest
from lattice.core.protocol import Setting, Stepper, Summation, anatomy
from lattice.core.system import System
from lattice.tracing.cost import work_of

_STATIC = {"static": True}
_SINGULAR = 64  # a vector that one step leaves with this many roundings of its length has collapsed
_BLURRED = 1000  # after several steps, with this many it can no longer be measured
_SATURATED = 1e-2  # a clone this far away, relative to the state, has left the linear range
_RESCALE = {4: 2.0**16, 8: 2.0**128}  # by the size of a float: small enough for squares not to overflow


class Bundle(NamedTuple):
    """The state, and the displacements of its free variables, with a leading axis of length k."""

    state: State
    vectors: State


class Growth(NamedTuple):
    """What some steps did to each vector."""

    logs: jax.Array  # ln of the growth, or -inf from a collapse on
    blurred: jax.Array  # the intervals in which it sank into rounding errors
    saturated: jax.Array  # the intervals in which a clone went too far


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Benettin:
    """The method of Benettin, Galgani, Giorgilli and Strelcyn (1980), on tangents or on clones.

    Attributes:
        mask: Which cells are displaced, or None for all.
        delta: The relative distance of clones, or None for tangents.
        interval: The steps between QR decompositions. With 0, a single cell's tangents are kept apart
            within each step, so that a back end runs any number of steps in one call.
    """

    system: System
    setting: Setting
    mask: Any
    delta: Any
    k: int = field(metadata=_STATIC)
    interval: int = field(metadata=_STATIC)

    @property
    def layout(self) -> Layout:
        """Of a displacement."""
        return anatomy(self.system).layout(self.setting.shape).dynamic

    @property
    def free(self) -> tuple[str, ...]:
        return self.layout.names

    @jax.jit
    def refill(self, state: State, vectors: State | None = None, collapsed: Any = True) -> Bundle:
        """Put random directions in place of the collapsed vectors."""
        size = len(self.free) * prod(self.setting.shape)
        fresh = random.normal(self.setting.seed, "..", 0, (self.k, size), self.setting.dtype)
        if vectors is not None:
            fresh = jnp.where(collapsed[:, None], fresh, self._matrix(vectors))
        return Bundle(state, self._orthonormal(self._vectors(fresh))[0])

    @functools.partial(jax.jit, static_argnames=("pieces", "steps", "backend", "traced"))
    def advance(
        self, bundle: Bundle, first: Any, pieces: int, steps: int, backend: str, traced: bool
    ) -> tuple[Bundle, Growth]:
        """Take `pieces` times `steps` steps, and give the growth in each piece."""
        if not self.interval:
            return self._advance_cell(bundle, first, pieces, steps, backend, traced)

        def interval(length: int, held: Any, _: None = None) -> tuple[Any, None]:
            bundle, step, total = held
            bundle, growth = self._interval(bundle, step, length, backend, traced)
            return (bundle, step + length, jax.tree.map(jnp.add, total, growth)), None

        def piece(start: Any, _: None) -> tuple[Any, Growth]:
            held = (*start, Growth(*jnp.zeros((3, self.k), widest())))
            whole, rest = divmod(steps, self.interval)
            if whole:
                held = jax.lax.scan(functools.partial(interval, self.interval), held, length=whole)[0]
            if rest:
                held = interval(rest, held)[0]
            return held[:2], held[2]

        (bundle, _), growth = jax.lax.scan(piece, (bundle, jnp.asarray(first, widest(int))), length=pieces)
        return bundle, growth

    def obstacle(self, state: State) -> str | None:
        """Why the fused back end cannot run this, if it cannot."""
        return choice.why_not_fused(*self._example(state))

    def work(self, state: State) -> float:
        """The `work_of` a step."""
        spec, carry = self._example(state)
        work = work_of(jax.make_jaxpr(spec.body(xla_sum))(carry, spec.first).jaxpr)
        if not self.interval:
            return work
        return self.k * (
            work + (4 * self.k + 100) * len(self.free) * prod(self.setting.shape) / self.interval
        )

    def _example(self, state: State) -> tuple[LoopSpec, Carry]:
        spec, vector = self._loop_spec(np.zeros((), widest(int)), 1), {n: state[n] for n in self.free}
        if self.interval:
            return spec, (state, vector if self.delta is None else None)
        return spec, (state, [vector] * self.k, [vector[self.free[0]]] * self.k)

    def _loop_spec(self, first: Any, steps: int, **samplers: Sampler) -> LoopSpec:
        def body_for(summation: Summation) -> Body:
            stepper = Stepper(self.system, self.setting, summation).step

            def push(state: State, vector: State | None, step: jax.Array) -> tuple[State, Any]:
                if vector is None:
                    return stepper(state, step)[0], None
                free = {name: state[name] for name in vector}
                after, moved = jax.jvp(lambda free: stepper(state | free, step)[0], (free,), (vector,))
                return after, {name: moved[name] for name in vector}

            def all_vectors(carry: Carry, step: jax.Array) -> tuple[Carry, list[jax.Array]]:
                states, vectors = zip(*(push(carry[0], vector, step) for vector in carry[1]))
                return (states[0], *_keep_apart(vectors, carry[2])), []

            return (
                (lambda carry, step: (push(carry[0], carry[1], step), [])) if self.interval else all_vectors
            )

        return LoopSpec(body_for, self.setting, first, steps, samplers)

    def _interval(
        self, bundle: Bundle, first: Any, steps: int, backend: str, traced: bool
    ) -> tuple[Bundle, Growth]:
        def run(state: State, vector: State | None) -> Any:
            return choice.advance(self._loop_spec(first, steps), (state, vector), backend, traced)[0][0]

        state, vectors = bundle
        if self.delta is None:
            states, vectors = jax.vmap(run, (None, 0))(state, vectors)
        else:
            size = jnp.array([1, *(jnp.abs(state[name]).max() for name in vectors)]).max()
            delta = (self.delta * size).astype(self.setting.dtype)
            clones = {n: jnp.concatenate([state[n][None], state[n] + delta * v]) for n, v in vectors.items()}
            states = jax.vmap(lambda clone: run(state | clone, None)[0])(clones)
            vectors = {name: (states[name][1:] - states[name][0]) / delta for name in vectors}
        vectors, lengths, before = self._orthonormal(vectors)
        rounding = np.finfo(self.setting.dtype).eps * (before + (0 if self.delta is None else 1 / self.delta))
        saturated = jnp.zeros(self.k, bool) if self.delta is None else before * self.delta > _SATURATED
        # A few steps cannot take a vector below the smallest float unless one of them is singular.
        collapsed = lengths <= _SINGULAR * rounding if steps == 1 else (before == 0) & (steps <= 40)
        if self.delta is not None:
            collapsed = lengths == 0 if steps == 1 else jnp.zeros(self.k, bool)
        collapsed = jnp.cumsum(collapsed) > 0
        logs = jnp.where(collapsed, -jnp.inf, jnp.log(jnp.where(collapsed, 1, lengths).astype(widest())))
        blurred = ~collapsed & ~(lengths > _BLURRED * rounding) & (steps > 1 or self.delta is not None)
        state = {name: values[0] for name, values in states.items()}
        return Bundle(state, vectors), Growth(logs, blurred, saturated)

    def _advance_cell(
        self, bundle: Bundle, first: Any, pieces: int, steps: int, backend: str, traced: bool
    ) -> tuple[Bundle, Growth]:
        def log_lengths(carry: Carry) -> jax.Array:
            squares = jnp.stack([_dot(vector, vector).sum() for vector in carry[1]]).astype(widest())
            scales = jnp.stack(carry[2]).reshape(-1).astype(widest())
            return jnp.log(squares) / 2 + scales * log(_RESCALE[self.setting.dtype.itemsize])

        vectors = [{name: v[j] for name, v in bundle.vectors.items()} for j in range(self.k)]
        carry = (bundle.state, vectors, [jnp.zeros(self.setting.shape, self.setting.dtype)] * self.k)
        spec = self._loop_spec(first, pieces * steps, logs=Sampler(steps, None, log_lengths))
        (state, vectors, _), _, samples = choice.advance(spec, carry, backend, traced)[0]
        logs = jnp.where(
            jnp.isneginf(samples["logs"]), -jnp.inf, jnp.diff(samples["logs"], axis=0, prepend=0)
        )
        stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *vectors)
        lengths = jnp.sqrt(_dot(stacked, stacked))
        unit = {name: v / jnp.where(lengths > 0, lengths, 1) for name, v in stacked.items()}
        return Bundle(state, unit), Growth(logs, jnp.zeros_like(logs), jnp.zeros_like(logs))

    def _matrix(self, vectors: State) -> jax.Array:
        return jnp.concatenate([vectors[name].reshape(self.k, -1) for name in self.free], axis=1)

    def _vectors(self, matrix: jax.Array) -> State:
        parts = [part.reshape(self.k, *self.setting.shape) for part in jnp.split(matrix, len(self.free), 1)]
        # Masking again after each QR keeps its rounding errors from growing in the other cells.
        return {n: v if self.mask is None else jnp.where(self.mask, v, 0) for n, v in zip(self.free, parts)}

    def _orthonormal(self, vectors: State) -> tuple[State, jax.Array, jax.Array]:
        """Orthonormal vectors; the length of each one's new part; and its whole length."""
        matrix = self._matrix(vectors)
        if self.k == 1:
            r = _length(matrix, 1)[None]
            q = (matrix / jnp.where(r > 0, r, 1)).T
        else:
            q, r = jnp.linalg.qr(matrix.T)
        return self._vectors(q.T), jnp.abs(jnp.diag(r)), _length(r, 0)


def _length(matrix: jax.Array, axis: int) -> jax.Array:
    """Euclidean lengths whose squares may be beyond the range of floats."""
    largest = jnp.abs(matrix).max(axis, keepdims=True)
    return largest.squeeze(axis) * jnp.linalg.norm(matrix / jnp.where(largest > 0, largest, 1), axis=axis)


def _dot(a: State, b: State) -> jax.Array:
    return functools.reduce(operator.add, [a[name] * b[name] for name in a])


def _keep_apart(vectors: Any, scales: Any) -> tuple[list[State], list[jax.Array]]:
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
