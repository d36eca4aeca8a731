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
from lattice.fitting.problem import Problem
from lattice.fitting.stages import Progress
from lattice.fitting.uncertainty import standard_errors

Entry = TypeVar("Entry")

_KEPT = "the best values before that are kept"
_REASONS = {
    Status.CONVERGED: "converged",
    Status.EXHAUSTED: "reached the most iterations",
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
_DEAD_START = "the loss is infinite or NaN at the first guess; try a smaller dt, another guess or scale="


class Fit(Result):
    """What `fit` returns. With a list of recordings, `state`, `data`, `prediction` and `times` are lists.

    Attributes:
        system: The system with the fitted values.
        parameters: Those values, by the names in `params`.
        standard_errors: By the same names, with "scale(x)" and "offset(x)" if fitted. Infinite where
            the data say nothing; absent for fields on many cells, and for all if there are very many.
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
            fitted one, or in the held-out part one that only earlier data have nudged.
        times: Of the samples. None for statistics.
        history: The lowest loss at the start of each stage and after each iteration.
        stages: The stage of each entry of `history`. Losses compare only within a stage.
        losses: The last loss of each start.
        converged: Whether the last stage of the best start ended at a minimum, which may be a local one.
        stopped: Why it ended, in words.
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

    def __repr__(self) -> str:
        def shown(name: str, value: Parameter) -> str:
            error = self.standard_errors.get(name)
            text = f"{name}={brief(np.asarray(value))}"
            return f"{text} ± {error:.2g}" if isinstance(error, float) else text

        values = ", ".join(shown(name, value) for name, value in self.parameters.items())
        errors = f"error={self.error:.3g}, held_out_error={self.held_out_error:.3g}"
        return f"Fit({values}, {errors}, stopped={self.stopped!r})"


def report(
    system: System, data: Sequence[Mapping[str, Values]], several: bool, problem: Problem, end: Progress
) -> tuple[Fit, list[str]]:
    """The result, and what to warn of."""
    (points, losses, statuses, _), parameters = end.now.search, problem.parameters
    best = end.now.reached.best
    vector, status = points[best, : len(parameters)], Status(statuses[best])
    outcome, (errors, undetermined) = problem.outcome(points, best), standard_errors(problem, end)
    stopped = _REASONS[status] if np.isfinite(losses).any() else _DEAD_START
    cautions = [] if status in (Status.CONVERGED, Status.EXHAUSTED) else [f"fit stopped: {stopped}."]
    if undetermined:
        names = ", ".join(f'"{name}"' for name in undetermined)
        cautions.append(
            f"The data do not determine {names}: other values fit about as well. Fit fewer parameters, or "
            "add data, such as another variable or another stimulus."
        )

    def plain(values: Mapping[str, Parameter]) -> dict[str, Parameter]:
        return {name: value if np.ndim(value) else float(value) for name, value in values.items()}

    def listed(values: list[Entry]) -> Entry | list[Entry]:
        return values if several else values[0]

    values, calibration = parameters.values(vector), outcome.calibration or {}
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
        converged=status == Status.CONVERGED,
        stopped=stopped,
        _fitted=outcome.fitted,
    )
    return result, cautions
