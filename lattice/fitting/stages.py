"""The main loop of a fit: iterate within a stage until all starts have stopped, then begin the next."""

from typing import NamedTuple

import numpy as np

from lattice.fitting.methods import LevenbergMarquardt, Optax, Search, Status
from lattice.fitting.problem import Problem, Reached
from lattice.simulation import pace
from lattice.simulation.checkpoint import Checkpoint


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
    method: LevenbergMarquardt | Optax,
    iterations: int,
    saved: Checkpoint,
    show: bool | None,
) -> Progress:
    """Go through the stages from these starts, with at most so many iterations in each."""

    def enter(points: np.ndarray, stage: np.ndarray) -> Phase:
        losses = np.array(problem.losses(points, stage))
        usable = np.isfinite(losses) & [problem.allows(point) for point in points]
        status = np.where(usable, Status.RUNNING, Status.NON_FINITE)
        return Phase(Search(points, np.where(usable, losses, np.inf), status, method.begin(points)), stage)

    def noted(old: Progress, now: Phase, before: Phase, index: int) -> Progress:
        return Progress(now, before, np.append(old.history, now.search.losses.min()), np.append(old.stages, index))

    def advance(old: Progress) -> Progress:
        (search, stage), index = old.now, old.index
        running = search.status == Status.RUNNING
        if running.any() and old.taken < iterations:
            return noted(old, Phase(method.advance(problem, stage, search), stage), old.before, index)
        if index and problem.regrets(old.before.reached, old.now.reached):
            kept = old.stages < index
            return Progress(old.before, old.before, old.history[kept], old.stages[kept], True)
        end = Phase(search._replace(status=np.where(running, Status.EXHAUSTED, search.status)), stage)
        goes_on = index + 1 < len(problem.levels) and (search.status != Status.NON_FINITE).any()
        if goes_on and (following := problem.stage(index + 1, search.points, end.reached.best)) is not None:
            entered = enter(search.points, following)
            if np.isfinite(entered.search.losses).any():
                return noted(old, entered, end, index + 1)
            end = Phase(search._replace(status=entered.search.status), stage)
        return old._replace(now=end, finished=True)

    stage = problem.stage(0, points, 0)
    assert stage is not None
    first = enter(points, stage)
    progress = saved.resume(Progress(first, first, first.search.losses.min(keepdims=True), np.zeros(1, int)))
    total, shown = len(problem.levels) * iterations, 0
    with pace.progress_bar(total, show, "iteration", "fit") as count:
        while not progress.finished:
            progress = advance(progress)
            saved.update(progress)
            done = total if progress.finished else progress.index * iterations + progress.taken
            count(done - shown)
            shown = done
    return progress
