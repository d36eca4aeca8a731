"""The result of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import field
from typing import TypeVar

import numpy as np

from lattice.core.arrays import Array, Parameter, Values
from lattice.core.component import brief
from lattice.core.result import Result
from lattice.core.system import System
from lattice.fitting.methods import Status
from lattice.fitting.problem import Outcome, Problem
from lattice.fitting.stages import Progress
from lattice.fitting.uncertainty import standard_errors

Entry = TypeVar("Entry")

_ROUNDING = 1e-12  # a difference of losses that means nothing
_KEPT = "the best values before that are kept"
_REASONS = {
    Status.CONVERGED: "converged",
    Status.EXHAUSTED: "reached the most iterations; raise iterations=",
    Status.FLAT: (
        "the loss is flat in all parameters here; start where they have an effect, or for a gradient "
        "through a threshold pass surrogate="
    ),
    Status.NON_FINITE: (
        f"the loss or its gradient became infinite or NaN; {_KEPT}. Try bounds, a smaller dt, a shorter "
        "window or smaller steps of the optimizer"
    ),
    Status.REFUSED: f"the search led to values that the system refuses; {_KEPT}. Give bounds",
}
_ADVICE = "Try another guess, starts=, or other parameters"
_NO_GAIN = f"the search ended worse than it began, so the first guess is kept. {_ADVICE}"
_DEAD_START = "the loss is infinite or NaN at the first guess; try a smaller dt, another guess or scale="


class Fit(Result):
    """What `fit` returns. With a list of recordings, `state`, `data`, `prediction` and `times` are lists.

    Attributes:
        system: The system with the fitted values.
        parameters: Those values, by the names in `params`.
        standard_errors: By the same names, with "scale(x)" and "offset(x)" if fitted. Infinite where
            the data say nothing, and NaN where they could not be trusted: the repr says why. Absent for
            fields on many cells, and for all if there are very many.
        undetermined: The names of the parameters that the data do not pin down.
        scale: By recorded variable, as given or fitted: data = scale * model + offset.
        offset: Likewise.
        state: The fitted state at time 0, for `simulate(state=)`. None for statistics.
        error: The root mean square of `prediction` - `data` over the fitted part, in standard deviations of
            the data. For statistics, relative to their targets.
        held_out_error: The same over the held-out part, or NaN if there is none. For statistics, over runs
            with other seeds.
        data: What was fitted.
        prediction: The model's version of it. For traces, each window runs freely from its first state: a
            fitted one, or in the held-out part one that only earlier data have nudged. If chaos
            allows no run so long, they are shorter, and the repr gives their length.
        times: Of the samples. None for statistics.
        history: The lowest loss at the start of each stage and after each iteration.
        stages: The stage of each entry of `history`. Losses compare only within a stage.
        losses: The last loss of each start.
        converged: Whether the last stage of the best start ended at a minimum, which may be a local one,
            and the fit there is not poor.
        stopped: Why it ended, in words.
        device: Where the search ran, as `Run.device`.
    """

    system: System
    parameters: dict[str, Parameter]
    standard_errors: dict[str, Parameter]
    undetermined: tuple[str, ...] = field(metadata={"static": True})
    scale: dict[str, Parameter]
    offset: dict[str, Parameter]
    state: dict[str, Array] | list[dict[str, Array]] | None
    error: float
    held_out_error: float
    data: Mapping[str, Values] | list[Mapping[str, Values]]
    prediction: dict[str, Array] | list[dict[str, Array]]
    times: np.ndarray | list[np.ndarray] | None
    history: np.ndarray
    stages: np.ndarray
    losses: np.ndarray
    converged: bool
    stopped: str = field(metadata={"static": True})
    _fitted: list[int] | None  # the samples of each recording before its held-out part
    _notes: tuple[str, ...] = field(default=(), metadata={"static": True})  # for the repr
    device: str = field(default="cpu", metadata={"static": True})

    def __repr__(self) -> str:
        def shown(name: str, value: Parameter) -> str:
            error = self.standard_errors.get(name)
            text = f"{name}={brief(np.asarray(value))}"
            return f"{text} ± {error:.2g}" if isinstance(error, float) and not np.isnan(error) else text

        values = ", ".join(shown(name, value) for name, value in self.parameters.items())
        errors = f"error={self.error:.3g}, held_out_error={self.held_out_error:.3g}"
        return f"Fit({values}, {errors}, stopped={self.stopped!r}{''.join(f'; {n}' for n in self._notes)})"


def _judge(problem: Problem, end: Progress, guess: Progress) -> tuple[Progress, Outcome, str | None]:
    """The better of the end and the first guess, how well it fits, and what went wrong, if anything."""
    search = end.now.search
    outcome = problem.outcome(problem.tidied(end.now.reached, guess.now.search.points))
    if not np.isfinite(search.losses).any():
        return end, outcome, _DEAD_START
    # Each stage has a loss of its own, so going downhill in all of them can still end higher up.
    is_lower = guess.now.search.losses.min() < search.losses.min() - _ROUNDING
    if is_lower or outcome.flaw:
        at_guess = problem.outcome(guess.now.reached)
        if is_lower or at_guess.error < outcome.error:
            return guess, at_guess, _NO_GAIN
    status = Status(search.status[end.now.reached.best])
    failures = [] if status == Status.CONVERGED else [_REASONS[status]]
    failures += [f"the fit is poor: {outcome.flaw}. {_ADVICE}"] if outcome.flaw else []
    return end, outcome, "; ".join(failures) or None


def report(
    system: System,
    data: Sequence[Mapping[str, Values]],
    several: bool,
    problem: Problem,
    end: Progress,
    guess: Progress,
    ceilings: Mapping[str, float],
) -> tuple[Fit, list[str]]:
    """The result, and what to warn of. `ceilings` has the `max_delay` of each fitted delay."""
    end, outcome, failure = _judge(problem, end, guess)
    (points, losses, _, _), parameters = end.now.search, problem.parameters
    best = end.now.reached.best
    vector, (errors, undetermined) = points[best, : len(parameters)], standard_errors(problem, end)
    undetermined = () if failure == _NO_GAIN else undetermined  # the curvature at a guess tells nothing
    notes = [f"errors are of free runs of {outcome.horizon} samples"] if outcome.horizon else []
    values, bounded = parameters.values(vector), parameters.at_bounds(vector)
    doubt = "the fit has not converged" if failure else "the fit has ended on a bound" if bounded else None
    if errors and (doubt := doubt or problem.doubt(end.now.reached)):
        errors = {name: np.where(np.isinf(error), np.inf, np.nan) for name, error in errors.items()}
        notes.append(f"no standard errors, as {doubt}")
    cautions = [f"fit stopped: {failure}."] if failure else []
    if undetermined:
        names = ", ".join(f'"{name}"' for name in undetermined)
        cautions.append(
            f"The data do not determine {names}: other values fit about as well. Fit fewer parameters, or "
            "add data, such as another variable, another stimulus or a longer run."
        )
    for name in bounded:
        if np.max(values[name]) >= ceilings.get(name, np.inf):
            cautions.append(
                f'"{name}" ended at its max_delay of {ceilings[name]:g}, and the best value may lie beyond. '
                "Build the coupling with a larger max_delay=."
            )
        elif not failure:
            cautions.append(
                f'"{name}" ended on a bound, so the data have not settled its value. Unless that is a true '
                "limit, widen the bounds."
            )

    def plain(values: Mapping[str, Parameter]) -> dict[str, Parameter]:
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    def listed(values: list[Entry]) -> Entry | list[Entry]:
        return values if several else values[0]

    calibration = outcome.calibration or {}
    result = Fit(
        system=parameters.checked(system, vector),
        parameters=plain(
            {slot.name: values[slot.name] for slot in parameters.slots if slot.prefix is not None}
        ),
        standard_errors=plain(errors),
        undetermined=undetermined,
        scale=plain({name: pair[0] for name, pair in calibration.items()}),
        offset=plain({name: pair[1] for name, pair in calibration.items()}),
        state=None if outcome.state is None else listed(outcome.state),
        error=outcome.error,
        held_out_error=outcome.held_out_error,
        data=listed(list(data)),
        prediction=listed(outcome.prediction),
        times=None if outcome.times is None else listed(outcome.times),
        history=end.history,
        stages=end.stages,
        losses=losses,
        converged=failure is None,
        stopped=failure or _REASONS[Status.CONVERGED],
        _fitted=outcome.fitted,
        _notes=tuple(notes),
    )
    return result, cautions
