"""One iteration of a minimiser, for all starts at once."""

from __future__ import annotations

import functools
from collections.abc import Callable
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from lattice.core.arrays import Array
from lattice.fitting.normal_equations import Normal
from lattice.fitting.problem import Problem
from lattice.simulation.slices import SlicedJit
from lattice.tracing import digests
from lattice.tracing.digests import Code

if TYPE_CHECKING:
    import optax

_TOLERANCE = 1e-4  # a fall of the loss by less than this share is no progress
_STILL = 2e-4  # a shorter step in the parameters is no progress either, if longer ones keep failing
_RETRIES = 6  # of Levenberg-Marquardt, each with ten times the damping
_PASSES = 4  # the most times that a step is solved again after it has crossed a bound
_PATIENCE = 30  # iterations of an optax optimiser without progress

# For each start: where the optimiser is, its state, the loss at its last progress, and the iterations since.
OptaxMemory = tuple[np.ndarray, "optax.OptState", np.ndarray, np.ndarray]


class Status(IntEnum):
    """Of one start, in one stage."""

    RUNNING = 0
    CONVERGED = 1
    EXHAUSTED = 2
    FLAT = 3
    NON_FINITE = 4
    REFUSED = 5


class Search(NamedTuple):
    """The best point of each start, its loss and its `Status`, and what the method remembers."""

    points: np.ndarray
    losses: np.ndarray
    status: np.ndarray
    memory: Any  # the damping, or an `OptaxMemory`; checkpoints keep it as a plain pytree


def _is_exact(losses: np.ndarray) -> np.ndarray:
    return losses < (1e3 * np.finfo(losses.dtype).eps) ** 2


class LevenbergMarquardt:
    """Gauss-Newton steps, damped in proportion to the loss."""

    iterations = 50

    def begin(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        return np.ones(len(points))

    def code(self, problem: Problem, points: np.ndarray) -> ClosedJaxpr:
        """What an iteration computes, by which a checkpoint knows its call."""
        return jax.make_jaxpr(type(problem).losses)(problem, points, problem.stage(0, points, 0))

    def advance(self, problem: Problem, stage: np.ndarray, search: Search) -> Search:
        points, losses, status, damping = map(np.array, search)
        (low, high), count = problem.limits, len(problem.parameters)
        status[(status == Status.RUNNING) & _is_exact(losses)] = Status.CONVERGED
        pending = status == Status.RUNNING
        normals = problem.linearise(points, stage) if pending.any() else []
        for start in np.flatnonzero(pending):
            if not (np.isfinite(normals[start].blocks).all() and np.isfinite(normals[start].gradient).all()):
                status[start], pending[start] = Status.NON_FINITE, False
            elif not normals[start].gradient.any():
                status[start], pending[start] = Status.FLAT, False
        # The length of a step is a sum of mean squares. So a parameter with a value per cell counts as much
        # as a single number, and so do all the window starts together.
        shares = [np.full(n, 1 / n) for n in (int(np.prod(slot.shape)) for slot in problem.parameters.slots)]
        metric = np.hstack([*shares, np.full(len(low) - count, 1 / max(len(low) - count, 1))])
        metric /= problem.units**2
        for attempt in range(_RETRIES):
            if not pending.any():
                break
            trials, timid, allowed = points.copy(), np.zeros_like(pending), pending.copy()
            for start in np.flatnonzero(pending):
                weights = damping[start] * losses[start] * metric
                trials[start] = _bounded_step(normals[start], weights, points[start], low, high)
                step = trials[start] - points[start]
                # No `@` on long vectors here: the threads of BLAS would spin on the cores that the runs need.
                timid[start] = (
                    attempt == 0 and np.sum((weights * step + 0.1 * normals[start].gradient) * step) > 0
                )
                allowed[start] = problem.allows(trials[start])
            tried = np.asarray(problem.losses(trials, stage))
            better = allowed & (tried < losses)
            status[better & ~timid & (tried > (1 - _TOLERANCE) * losses)] = Status.CONVERGED
            if attempt:
                moved = np.sum((trials - points)[:, :count] ** 2 * metric[:count], axis=1)
                status[better & (search.memory > 1) & (moved < _STILL**2)] = Status.CONVERGED
            points[better], losses[better] = trials[better], tried[better]
            pending &= ~better
            damping[better] = np.maximum(damping[better] / (10 if attempt == 0 else 2), 1e-6)
            damping[pending] = np.maximum(damping[pending] * 10, 10.0 ** (attempt - 2))
            if attempt == _RETRIES - 1:
                status[pending] = Status.CONVERGED  # not even a short step goes downhill
                status[pending & ~np.isfinite(tried)] = Status.NON_FINITE
                status[pending & ~allowed] = Status.REFUSED
        return Search(points, losses, status, damping)


def _bounded_step(
    normal: Normal, damping: np.ndarray, point: np.ndarray, low: Array, high: Array
) -> np.ndarray:
    """Where a step leads. Unknowns that would cross a bound stop on it, and the others adapt to that."""
    frozen = ((point <= low) & (normal.gradient >= 0)) | ((point >= high) & (normal.gradient <= 0))
    inside = point
    for _ in range(_PASSES):
        wanted = np.where(frozen, inside, point + normal.step(damping, frozen, inside - point))
        inside = np.clip(wanted, low, high)
        if not (crossing := (wanted < low) | (wanted > high)).any():
            break
        frozen |= crossing
    return inside


class Optax:
    """Any optimiser of optax, by default L-BFGS or Adam. Steps are projected on the bounds."""

    iterations = 300

    def __init__(self, optimizer: optax.GradientTransformation | None, true_slopes: bool = True) -> None:
        if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(f"optimizer must be one of optax, such as optax.adam(0.01), got {optimizer!r}")
        self.optimizer = _default(true_slopes) if optimizer is None else optimizer
        # A user's optimiser is traced once in each fit, when the size of a point is known.
        self._identity = Code() if optimizer is None else None

    def _identify(self, points: np.ndarray) -> Code:
        """What the optimiser traces to. A schedule in it may read values that changed since the last fit."""
        if self._identity is None:
            _, self._identity = digests.trace(functools.partial(_trial_step, self.optimizer), points[0])
        return self._identity

    def begin(self, problem: Problem, points: np.ndarray) -> OptaxMemory:
        state = jax.vmap(self.optimizer.init)(jnp.asarray(points / problem.units))
        # Plain arrays lose JAX's weak types, which would compile the second step anew.
        state = jax.tree.map(np.asarray, state)
        return points, state, np.full(len(points), np.inf), np.zeros(len(points), int)

    def code(self, problem: Problem, points: np.ndarray) -> ClosedJaxpr:
        """What an iteration computes, by which a checkpoint knows its call."""
        arguments = (problem, problem.stage(0, points, 0), points, self.begin(problem, points)[1])
        return jax.make_jaxpr(functools.partial(_step, self.optimizer, self._identify(points)))(*arguments)

    def advance(self, problem: Problem, stage: np.ndarray, search: Search) -> Search:
        points, losses, status = map(np.array, search[:3])
        current, state, mark, idle = search.memory
        stepped = _step(self.optimizer, self._identify(points), problem, stage, current, state)
        moved, state, values, slopes = jax.device_get(stepped)
        running = status == Status.RUNNING
        allowed = np.array([problem.allows(point) for point in current])
        better = running & allowed & (values < losses)
        points[better], losses[better] = current[better], values[better]
        progressed = losses < (1 - _TOLERANCE) * mark
        # A surrogate gradient may have a long way to go to a threshold, on which the loss stays as it is.
        is_crossing = (values == losses) & (np.abs(moved - current) / problem.units > _STILL).any(axis=1)
        mark, idle = np.where(progressed, losses, mark), np.where(progressed, 0, idle + ~is_crossing)
        status[running & ((idle >= _PATIENCE) | _is_exact(losses))] = Status.CONVERGED
        status[running & (slopes == 0) & ~_is_exact(losses)] = Status.FLAT
        status[running & ~allowed] = Status.REFUSED
        status[running & ~np.isfinite(values + slopes + moved.sum(axis=1))] = Status.NON_FINITE
        moved = np.where((status == Status.RUNNING)[:, None], moved, points)
        return Search(points, losses, status, (moved, state, mark, idle))


@functools.cache
def _default(true_slopes: bool) -> optax.GradientTransformation:
    """L-BFGS, or Adam for a surrogate gradient. That is not the true slope, and misleads a line search."""
    import optax

    return optax.lbfgs() if true_slopes else optax.adam(0.02)


def _update(
    optimizer: optax.GradientTransformation,
    loss: Callable[[Array], Array],
    point: Array,
    state: optax.OptState,
) -> tuple[jax.Array, optax.OptState, jax.Array, jax.Array]:
    """The change that an optimiser proposes, its next state, and the loss and its gradient at `point`."""
    import optax

    if all(optax.tree_utils.tree_get(state, name) is not None for name in ("value", "grad")):
        value, slope = optax.value_and_grad_from_state(loss)(point, state=state)  # a line search has them
    else:
        value, slope = jax.value_and_grad(loss)(point)
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(slope, state, point, value=value, grad=slope, value_fn=loss)
    return change, state, value, slope


def _trial_step(
    optimizer: optax.GradientTransformation, point: jax.Array
) -> tuple[jax.Array, optax.OptState]:
    """All of an optimiser's code, on a loss that is quick to trace."""
    return _update(optimizer, lambda x: jnp.sum(x**2), point, optimizer.init(point))[:2]


@functools.partial(SlicedJit, static_argnames=["optimizer"])
def _step(
    optimizer: optax.GradientTransformation,
    code: Code,
    problem: Problem,
    stage: Array,
    points: Array,
    states: optax.OptState,
) -> tuple[jax.Array, optax.OptState, jax.Array, jax.Array]:
    """One step from each start. `code` is that of the optimiser, so that a changed one compiles anew."""

    units = problem.units

    def loss(scaled: Array) -> Array:
        return problem.losses(
            _project(scaled, *(limit / units for limit in problem.limits))[None] * units, stage
        )[0]

    def step(point: Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array, jax.Array]:
        change, state, value, slope = _update(optimizer, loss, point / units, state)
        low, high = problem.limits
        pressing = ((point <= low) | (point >= high)) & (low < high)
        return (
            jnp.clip(point + change * units, low, high),
            state,
            value,
            jnp.abs(slope).max() + pressing.any(),
        )

    return jax.vmap(step)(points, states)


@jax.custom_vjp
def _project(point: Array, low: Array, high: Array) -> jax.Array:
    """Clip. The gradient passes at a bound too, unless it points outwards."""
    return jnp.clip(point, low, high)


def _inwards(kept: tuple[jax.Array, jax.Array, jax.Array], slope: jax.Array) -> tuple[jax.Array, None, None]:
    point, low, high = kept
    return jnp.where(((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)), 0, slope), None, None


_project.defvjp(lambda *kept: (jnp.clip(*kept), kept), _inwards)
