"""The main loop of a fit: iterate within a stage until all starts have stopped, then begin the next."""

from typing import Any, NamedTuple

import numpy as np

from lattice.fitting.methods import LevenbergMarquardt, Optax, Search, Status
from lattice.fitting.problem import Problem, Reached
from lattice.simulation import pace
from lattice.storage.checkpoint import Checkpoint

Method = LevenbergMarquardt | Optax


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


def minimise(
    problem: Problem,
    points: np.ndarray,
    method: Method,
    iterations: int,
    saved: Checkpoint,
    show: bool | None,
) -> Progress:
    """Go through the stages from these starts, with at most so many iterations in each.

    If that ends in a poor fit and the problem has a second course of stages, take the better of the two.
    """
    first = _begin(problem, points, method)
    state: dict[str, Any] = saved.resume({"first": first, "second": first, "retried": False})

    def run(name: str, course: Problem) -> Progress:
        nonlocal state
        total, shown = len(course.levels) * iterations, 0
        with pace.progress_bar(total, show, "iteration", "fit" if name == "first" else "fit again") as count:
            while not (now := state[name]).finished:
                count(now.index * iterations + now.taken - shown)
                shown = now.index * iterations + now.taken
                state = state | {name: _advance(course, method, iterations, now)}
                saved.update(state)
            count(total - shown)
        return now

    first = run("first", problem)
    if (course := problem.second_course(first.now.reached)) is None:
        return first
    if not state["retried"]:
        state = state | {"second": _begin(course, points, method), "retried": True}
    second = run("second", course)
    contest = _enter(problem, second.now.search.points, first.now.stage, method).search.losses
    return second if contest[second.now.reached.best] < first.now.search.losses.min() else first


def _enter(problem: Problem, points: np.ndarray, stage: np.ndarray, method: Method) -> Phase:
    losses = np.array(problem.losses(points, stage))
    usable = np.isfinite(losses) & [problem.allows(point) for point in points]
    status = np.where(usable, Status.RUNNING, Status.NON_FINITE)
    return Phase(Search(points, np.where(usable, losses, np.inf), status, method.begin(points)), stage)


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
