"""The main loop of a fit: iterate within a stage until all starts have stopped, then begin the next."""

from typing import NamedTuple

import numpy as np

from lattice.fitting.methods import LevenbergMarquardt, Optax, Search, Status
from lattice.fitting.problem import Problem
from lattice.simulation import pace
from lattice.simulation.checkpoint import Checkpoint


class Progress(NamedTuple):
    """All that the next iteration depends on."""

    search: Search
    stage: np.ndarray
    history: np.ndarray  # the lowest loss at the start of each stage and after each iteration
    stages: np.ndarray  # the index of the stage of each entry
    finished: bool = False

    @property
    def best(self) -> int:
        """The start with the lowest loss."""
        return int(np.argmin(self.search.losses))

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

    def enter(points: np.ndarray, stage: np.ndarray) -> Search:
        losses = np.array(problem.losses(points, stage))
        usable = np.isfinite(losses) & [problem.allows(point) for point in points]
        status = np.where(usable, Status.RUNNING, Status.NON_FINITE)
        return Search(points, np.where(usable, losses, np.inf), status, method.begin(points))

    def noted(now: Progress, search: Search, stage: np.ndarray, index: int) -> Progress:
        history, stages = np.append(now.history, search.losses.min()), np.append(now.stages, index)
        return Progress(search, stage, history, stages)

    def advance(now: Progress) -> Progress:
        search, running = now.search, now.search.status == Status.RUNNING
        if running.any() and now.taken < iterations:
            return noted(now, method.advance(problem, now.stage, search), now.stage, now.index)
        search = search._replace(status=np.where(running, Status.EXHAUSTED, search.status))
        goes_on = now.index + 1 < len(problem.levels) and (search.status != Status.NON_FINITE).any()
        if goes_on and (stage := problem.stage(now.index + 1, search.points, now.best)) is not None:
            following = enter(search.points, stage)
            if np.isfinite(following.losses).any():
                return noted(now, following, stage, now.index + 1)
            search = search._replace(status=following.status)
        return now._replace(search=search, finished=True)

    stage = problem.stage(0, points, 0)
    assert stage is not None
    search = enter(points, stage)
    progress = saved.resume(Progress(search, stage, search.losses.min(keepdims=True), np.zeros(1, int)))
    total, shown = len(problem.levels) * iterations, 0
    with pace.progress_bar(total, show, "iteration", "fit") as count:
        while not progress.finished:
            progress = advance(progress)
            saved.update(progress)
            done = total if progress.finished else progress.index * iterations + progress.taken
            count(done - shown)
            shown = done
    return progress
