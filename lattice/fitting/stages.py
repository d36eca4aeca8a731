"""The main loop of a fit: iterate within a stage until all starts have stopped, then begin the next."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.fitting.methods import LevenbergMarquardt, Optax, Search, Status
from lattice.fitting.problem import Problem, Reached
from lattice.simulation.driver import Job
from lattice.storage import probes
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import UserCode, is_users

Method = LevenbergMarquardt | Optax
_CODE = "the loss or the optimizer"  # the key of a fit's code in a checkpoint


class Phase(NamedTuple):
    """A search within a stage."""

    search: Search
    stage: np.ndarray

    @property
    def reached(self) -> Reached:
        return Reached(self.search.points, int(np.argmin(self.search.losses)), self.stage)


class Progress(NamedTuple):
    """All that the next iteration depends on."""

    now: Phase
    before: Phase  # the end of the last stage
    history: np.ndarray  # the lowest loss at the start of each stage and after each iteration
    stages: np.ndarray  # the index of the stage of each entry
    finished: bool = False

    @property
    def index(self) -> int:  # type: ignore[override]
        """Of the present stage."""
        return int(self.stages[-1])

    @property
    def taken(self) -> int:
        """The iterations of the present stage."""
        return int(np.count_nonzero(self.stages == self.index)) - 1


class Courses(NamedTuple):
    """The progress through the stages, and through a second course of them if the first ends poorly."""

    first: Progress
    second: Progress
    retried: bool


class Minimisation(Job[Courses]):
    """Goes through the stages from some starts. A piece is an iteration.

    Args:
        problem: What to minimise.
        points: The starts.
        method: Takes the iterations.
        iterations: The most in each stage.
        arguments: Those of the call by name, for its identity.
        own: The names of those that are the user's own code: "loss", "measure" or "optimizer".
    """

    kind, unit, label = "fit", "iteration", "fit"

    def __init__(
        self,
        problem: Problem,
        points: np.ndarray,
        method: Method,
        iterations: int,
        arguments: Mapping[str, object],
        own: set[str],
    ) -> None:
        self.problem, self.points, self.method, self.iterations = problem, points, method, iterations
        self.arguments, self.own, self.total = arguments, own, len(problem.levels) * iterations
        self.retry: Problem | None = None

    def identity(self) -> Mapping[str, object]:
        # Tracing tells what an optimiser, a loss or a measure does, with all the values that they enclose.
        probe = (
            _optimizer_probe(self.method)
            if isinstance(self.method, Optax) and "optimizer" in self.own
            else None
        )
        code = UserCode(self.method.code(self.problem.portable(), self.points), probe)
        return {**self.arguments, "iterations": self.iterations, _CODE: code, "loss": None, "measure": None}

    def begin(self, saved: Checkpoint) -> Courses:
        first = _begin(self.problem, self.points, self.method)
        return saved.resume(Courses(first, first, False))

    def recheck(self, saved: Checkpoint, progress: Courses) -> None:
        """The stored losses are test values of the model, the loss and the measure."""
        if not saved.rewritten:
            return
        optimizer_checked = "optimizer" not in self.own or not saved.unchecked
        verdict = probes.Verdict.SAME
        if self.own - {"optimizer"} or any(map(is_users, self.problem.systems)):
            search, stage = progress.first.now
            usable = np.isfinite(search.losses)
            single = self.arguments["setting"].dtype == np.float32  # type: ignore[attr-defined]

            def losses(roundings: int) -> probes.Readings:
                points = probes.nudged(search.points, roundings, single)
                return {"losses": np.asarray(self.problem.losses(points, stage))[usable]}

            verdict = probes.compare({"losses": search.losses[usable]}, losses, single)
        saved.unchecked |= saved.rewritten
        saved.verify(
            "the model, the loss or the measure",
            verdict,
            saved.rewritten if optimizer_checked else (),
            corrected=True,
        )

    def pieces(self, progress: Courses) -> Iterator[Courses]:
        first, second, retried = progress
        while not first.finished:
            first = _advance(self.problem, self.method, self.iterations, first)
            yield Courses(first, second, retried)
        self.retry = self.problem.second_course(first.now.reached)
        if self.retry is not None:
            second = second if retried else _begin(self.retry, self.points, self.method)
            while not second.finished:
                second = _advance(self.retry, self.method, self.iterations, second)
                yield Courses(first, second, True)

    def done(self, progress: Courses) -> int:
        """Of the present course, so the bar starts again with a second one."""
        now = progress.second if progress.retried else progress.first
        return self.total if now.finished else min(self.total, now.index * self.iterations + now.taken)

    def best(self, end: Courses) -> Progress:
        """The better of the courses, by the loss at the end of the first."""
        first, second, _ = end
        if self.retry is None:
            return first
        contest = _enter(self.problem, second.now.search.points, first.now.stage, self.method).search.losses
        return second if contest[second.now.reached.best] < first.now.search.losses.min() else first

    def at_first_guess(self, end: Progress) -> Progress:
        """The same history, but back at the starts, with their losses in the last stage."""
        return end._replace(now=_enter(self.problem, self.points, end.now.stage, self.method))


def _optimizer_probe(method: Optax) -> probes.Probe:
    """The test values of an optimiser: its first steps down a bowl."""
    import optax

    def bowl(position: jax.Array) -> jax.Array:
        return (jnp.arange(1, 4) * position**2).sum()

    def descend(point: jax.Array) -> list[jax.Array]:
        position = jnp.array([1.0, -0.5, 0.25]) * 10.0 ** (point % 8 - 4)
        optimizer = optax.with_extra_args_support(method.optimizer)
        changes: list[jax.Array] = []
        state = optimizer.init(position)
        for _ in range(2):
            value, slope = jax.value_and_grad(bowl)(position)
            change, state = optimizer.update(slope, state, position, value=value, grad=slope, value_fn=bowl)
            position, changes = position + change, [*changes, change]
        return changes

    return probes.at_points(descend)


def _enter(problem: Problem, points: np.ndarray, stage: np.ndarray, method: Method) -> Phase:
    losses = np.array(problem.losses(points, stage))
    usable = np.isfinite(losses) & [problem.allows(point) for point in points]
    status = np.where(usable, Status.RUNNING, Status.NON_FINITE)
    return Phase(
        Search(points, np.where(usable, losses, np.inf), status, method.begin(problem, points)), stage
    )


def _begin(problem: Problem, points: np.ndarray, method: Method) -> Progress:
    stage = problem.stage(0, points, 0)
    assert stage is not None
    phase = _enter(problem, points, stage, method)
    return Progress(phase, phase, phase.search.losses.min(keepdims=True), np.zeros(1, int))


def _advance(problem: Problem, method: Method, iterations: int, old: Progress) -> Progress:
    """One iteration, or else the move to the next stage, or else the end."""

    def noted(now: Phase, before: Phase, index: int) -> Progress:
        history = np.append(old.history, now.search.losses.min())
        return Progress(now, before, history, np.append(old.stages, index))

    (search, stage), index = old.now, old.index
    running = search.status == Status.RUNNING
    if running.any() and old.taken < iterations:
        return noted(Phase(method.advance(problem, stage, search), stage), old.before, index)
    if index and problem.regrets(old.before.reached, old.now.reached):
        kept = old.stages < index
        return Progress(old.before, old.before, old.history[kept], old.stages[kept], True)
    end = Phase(search._replace(status=np.where(running, Status.EXHAUSTED, search.status)), stage)
    goes_on = index + 1 < len(problem.levels) and (search.status != Status.NON_FINITE).any()
    if goes_on and (following := problem.stage(index + 1, search.points, end.reached.best)) is not None:
        entered = _enter(problem, search.points, following, method)
        if np.isfinite(entered.search.losses).any():
            return noted(entered, end, index + 1)
        end = Phase(search._replace(status=entered.search.status), stage)
    return old._replace(now=end, finished=True)
