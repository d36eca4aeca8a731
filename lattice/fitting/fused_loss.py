"""The loss of shooting_loss.py with its windows on the `fused` back end.

A window is one loop. The data enter it step by step, and the penalties are its summands. Windows run one
after another, so derivatives take the memory of one window and not of the whole recording.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.backends import choice
from lattice.backends.loop_spec import Body, LoopSpec, Sampler
from lattice.core import checks
from lattice.core.arrays import Array, Parameter, State
from lattice.core.protocol import Summation
from lattice.fitting.shooting_loss import (
    BLOWN_UP,
    Evaluated,
    Misfit,
    Pair,
    Triple,
    cauchy,
    is_refined,
    weights_for,
    widen,
)
from lattice.fitting.windows import Rule, Windows
from lattice.simulation.slices import SlicedJit
from lattice.tracing.compile_cache import learn

Link = tuple[jax.Array, Array, Array, jax.Array]  # one window's part of `Misfit._links`

_MOST_DIRECTIONS = 10  # of forward derivatives in one kernel, whose code grows with their square
_WORTHWHILE = 2**18  # steps of all cells in all recordings, from which on kernels repay their compilation


class _Nudged(NamedTuple):
    """The carry of a window's loop for the loss."""

    state: State
    errors: list[jax.Array]  # r of each recorded variable after the latest step


class _Tangents(NamedTuple):
    """The carry of a window's loop for the curvature."""

    state: State
    tangents: list[State]  # one for each direction
    products: dict[tuple[int, int], jax.Array]  # the lower triangle of J'WJ, over the samples so far


class _Branched(NamedTuple):
    """The carry of a window's loop for forecasts."""

    nudged: State
    free: State
    models: State  # the free run after the latest step, in the units of the data


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FusedMisfit(Misfit):
    """The same numbers as `Misfit`, to rounding. It takes no pasts and no surrogate gradient."""

    def _step(
        self, recording: Windows, vector: Array, stage: Array, rule: Rule, state: State, count: jax.Array
    ) -> _Nudged:
        """Take a step, compare with the sample that follows it, and move towards that."""
        state, excerpt = rule.step(state, count).state, recording.sample_after(count)
        targets = self._targets(recording, vector, excerpt, stage[0])
        off = rule.difference(state, {name: values for name, (values, _) in targets.items()})
        return _Nudged(rule.nudge(state, targets), self._residuals(recording, vector, excerpt, off, stage[0]))

    def _loss_loop(
        self, recording: Windows, vector: Array, start: Array, index: jax.Array, stage: Array
    ) -> tuple[LoopSpec, _Nudged]:
        def step(rule: Rule, carry: _Nudged, count: jax.Array) -> tuple[_Nudged, list[jax.Array]]:
            carry, data = (
                self._step(recording, vector, stage, rule, carry.state, count),
                self._data(recording.sample_after(count)),
            )
            return carry, [
                jnp.where(jnp.abs(r) < BLOWN_UP, self._penalty(name, values, r, stage[1]), np.inf)
                for r, (name, (values, _)) in zip(carry.errors, data.items())
            ]

        def body(summation: Summation) -> Body:
            return functools.partial(step, self._rule(recording, vector, is_refined(stage), summation))

        blank = [jnp.zeros(recording.setting.shape, recording.setting.dtype) for _ in recording.data]
        return _window_loop(recording, index, body), _Nudged(self._state(recording, start), blank)

    def _window(
        self, recording: Windows, vector: Array, link: Link, stage: Array, sampled: bool, traced: bool
    ) -> tuple[jax.Array, jax.Array | None, Array]:
        """A window's share of the loss, its r if `sampled`, and its d. `traced` allows derivatives."""
        index, start, following, stiffness = link
        spec, carry = self._loss_loop(recording, vector, start, index, stage)
        if sampled:
            sampler = Sampler(recording.every, None, lambda carry: carry.errors)
            spec = dataclasses.replace(spec, samplers={"errors": sampler})
        (carry, totals, samples), _ = choice.advance(spec, carry, "auto", traced)
        rule = self._rule(recording, vector, is_refined(stage))
        jump = self._jump(recording, rule, carry.state, following, stage)
        loss = (totals.sum() + stiffness * cauchy(jump, stage[1]).sum()) / self.samples
        return loss, jnp.stack(samples["errors"]) if sampled else None, jump

    def _windows(
        self, recording: Windows, vectors: Array, starts: Array, stage: Array, sampled: bool
    ) -> Evaluated:
        def one(vector: Array, starts: Array) -> Evaluated:
            losses, errors, jumps = jax.lax.map(
                lambda link: self._window(recording, vector, link, stage, sampled, traced=not sampled),
                self._links(recording, starts, stage),
            )
            return losses.sum(), errors, jumps

        return jax.lax.map(lambda both: one(*both), (vectors, starts))

    @SlicedJit
    def losses(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> jax.Array:  # type: ignore[override]
        return self._windows(recording, vectors, starts, stage, sampled=False)[0]

    @SlicedJit
    def evaluate(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> Evaluated:
        return self._windows(recording, vectors, starts, stage, sampled=True)

    def linearise(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> Triple:  # type: ignore[override]
        if self.groups == 1 or self.directions > _MOST_DIRECTIONS:  # products of matrices, which suit XLA
            return super().linearise(recording, vectors, starts, stage)
        blocks, of_vectors, of_starts = self._linearise_cells(recording, vectors, starts, stage)
        return np.moveaxis(np.asarray(blocks), -1, 2), of_vectors, of_starts  # type: ignore[return-value]

    @SlicedJit
    def _linearise_cells(self, recording: Windows, vectors: Array, starts: Array, stage: Array) -> Triple:
        """As `linearise`, but the groups are the last axis of the blocks."""

        def half(vector: Array, start: Array, following: Array, link: Link) -> jax.Array:
            link = link[0], start, following, link[3]
            return self._window(recording, vector, link, stage, sampled=False, traced=True)[0] / 2

        def one(vector: Array, starts: Array) -> Triple:
            def window(link: Link) -> tuple[jax.Array, Triple]:
                slopes = jax.grad(half, (0, 1, 2))(vector, link[1], link[2], link)
                return self._curvature(recording, vector, link, stage), slopes

            blocks, (of_vector, of_start, of_next) = jax.lax.map(
                window, self._links(recording, starts, stage)
            )
            return blocks, of_vector.sum(0), of_start + jnp.roll(of_next, 1, axis=0)

        return jax.lax.map(lambda both: one(*both), (vectors, starts))

    def _curvature_loop(
        self, recording: Windows, vector: Array, start: Array, index: jax.Array, stage: Array
    ) -> tuple[LoopSpec, _Tangents]:
        """The directions are those of `Misfit.linearise`: the variables, and then the parameters."""
        (colours, _), size = self.colours, start.shape[-1]
        directions = jnp.eye(self.directions)

        def moved(summation: Summation, count: jax.Array, vector: Array, state: State) -> _Nudged:
            rule = self._rule(recording, vector, is_refined(stage), summation)
            return self._step(recording, vector, stage, rule, state, count)

        def step(
            summation: Summation, carry: _Tangents, count: jax.Array
        ) -> tuple[_Tangents, list[jax.Array]]:
            after, linear = jax.linearize(functools.partial(moved, summation, count), vector, carry.state)
            along = [linear(by[size + colours], x) for by, x in zip(directions, carry.tangents)]
            products, data = carry.products, self._data(recording.sample_after(count))
            for k, (name, (values, _)) in enumerate(data.items()):
                penalty = functools.partial(self._penalty, name, values, width=stage[1])
                weights, slopes = weights_for(penalty, after.errors[k]), [each.errors[k] for each in along]
                products = {(i, j): x + weights * slopes[i] * slopes[j] for (i, j), x in products.items()}
            return _Tangents(after.state, [each.state for each in along], products), []

        tangents = [self._state(recording, jnp.broadcast_to(by[:size], start.shape)) for by in directions]
        blank = jnp.zeros(recording.setting.shape, recording.setting.dtype)
        products = {(i, j): blank for i in range(len(directions)) for j in range(i + 1)}
        spec = _window_loop(recording, index, lambda summation: functools.partial(step, summation))
        return spec, _Tangents(self._state(recording, start), tangents, products)

    def _curvature(self, recording: Windows, vector: Array, link: Link, stage: Array) -> jax.Array:
        """A window's J'WJ for each cell, as (k, k, cell)."""
        (index, start, following, stiffness), size = link, link[1].shape[-1]
        spec, carry = self._curvature_loop(recording, vector, start, index, stage)
        count = len(carry.tangents)
        backend = "xla" if choice.why_not_fused(spec, carry) else "auto"
        end, tangents, products = choice.advance(spec, carry, backend, traced=False)[0].carry
        block = jnp.array(
            [[products[max(i, j), min(i, j)].ravel() for j in range(count)] for i in range(count)]
        )

        def jump_from(vector: Array, end: State) -> Array:
            return self._jump(
                recording, self._rule(recording, vector, is_refined(stage)), end, following, stage
            )

        jump, linear = jax.linearize(jump_from, vector, end)
        of_end = [linear(by[size + self.colours[0]], x) for by, x in zip(jnp.eye(count), tangents)]
        of_jump = self._with_next(jnp.stack(of_end), stage)
        weighted = of_jump * stiffness * weights_for(lambda d: cauchy(d, stage[1]), jump)
        more = sum(weighted[:, None, :, i] * of_jump[..., i] for i in range(size))
        return (widen(widen(block, size, 0), size, 1) + more) / self.samples

    def _follow_window(
        self,
        recording: Windows,
        vector: Array,
        state: State,
        index: jax.Array,
        gain: Parameter,
        horizon: int,
        unwraps: bool,
    ) -> tuple[State, State, dict[str, Pair], jax.Array]:
        inside = recording.inside

        def step(rule: Rule, carry: _Branched, count: jax.Array) -> tuple[_Branched, list[jax.Array]]:
            reached, free = rule.step(carry.nudged, count).state, rule.step(carry.free, count).state
            excerpt, sampled = recording.sample_after(count), recording.is_sampled(count)
            nudged = rule.nudge(reached, self._targets(recording, vector, excerpt, gain))
            models = self._as_measured(vector, excerpt, free)
            branches = sampled & recording.branches(excerpt.numbers, horizon)
            free = {name: jnp.where(branches, nudged[name], x) for name, x in free.items()}
            counted = sampled if inside.all() else sampled & inside
            powers = [jnp.where(counted, reached[name] ** n, 0) for name in state for n in (1, 2)]
            return _Branched(nudged, free, models), [*self._squares(excerpt, models), *powers]

        def body(summation: Summation) -> Body:
            return functools.partial(step, self._rule(recording, vector, unwraps, summation))

        sampler = Sampler(recording.every, None, lambda carry: carry.models)
        spec = dataclasses.replace(_window_loop(recording, index, body), samplers={"models": sampler})
        first = _Branched(state, state, {name: state[name] for name in recording.data})
        (last, totals, samples), _ = choice.advance(spec, first, "auto", traced=False)
        squares, powers = jnp.split(totals.sum(axis=0), [2])
        means = powers.reshape(-1, 2) / (recording.length * inside.sum())
        moments = {name: (x, jnp.maximum(square - x**2, 0)) for name, (x, square) in zip(state, means)}
        return last.nudged, samples["models"], moments, squares


def _window_loop(recording: Windows, index: jax.Array, body: Callable[[Summation], Body]) -> LoopSpec:
    return LoopSpec(body, recording.setting, recording.first_step(index), recording.length * recording.every)


def on_backend(misfit: Misfit, recordings: Sequence[Windows], backend: str) -> Misfit:
    """The misfit for a user's `backend`. With "auto", only long recordings of many cells are fused."""
    checks.one_of("backend", backend, ("auto", "xla", "fused"))
    delayed = any(recording.origin for recording in recordings)
    if backend == "fused" and (delayed or misfit.surrogate is not None):
        cause = "of a system with delays" if delayed else "with surrogate="
        raise ValueError(f'backend="fused" cannot fit traces {cause}; use backend="auto" or "xla"')
    work = sum(r.samples * r.every * prod(r.setting.shape) for r in recordings)
    is_small = misfit.groups == 1 or work < _WORTHWHILE
    if delayed or misfit.surrogate is not None or (backend == "auto" and is_small):
        return misfit
    fused = _as(FusedMisfit, misfit)
    chosen = choice.choose_backend(backend, recordings, lambda: learn(_obstacle, fused, recordings))
    return misfit if chosen == "xla" else fused


def on_xla(misfit: Misfit) -> Misfit:
    """The same loss in plain JAX."""
    return _as(Misfit, misfit)


def _as(kind: type[Misfit], misfit: Misfit) -> Misfit:
    return kind(*(getattr(misfit, field.name) for field in dataclasses.fields(misfit)))


def _obstacle(misfit: FusedMisfit, recordings: Sequence[Windows]) -> str | None:
    """Why the loop of some recording has no kernel."""
    vector, start, stage = misfit.parameters.guess, misfit.units, jnp.ones(4)
    loops = (misfit._loss_loop(each, vector, start, jnp.zeros((), int), stage) for each in recordings)
    return next(filter(None, (choice.why_not_fused(*loop) for loop in loops)), None)
