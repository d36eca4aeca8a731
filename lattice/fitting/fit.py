"""Fit parameters to data."""

import dataclasses
import reprlib
import warnings
from collections.abc import Callable, Mapping, Sequence, Sized
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np
from jax.typing import DTypeLike

from lattice.backends.placement import Placement
from lattice.core import checks
from lattice.core.arrays import Array, Values
from lattice.core.precision import resolve_dtype, widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.equations.model import Model
from lattice.fitting import delays
from lattice.fitting.methods import LevenbergMarquardt, Optax
from lattice.fitting.parameters import Parameters, Unknown, find_unknowns
from lattice.fitting.problem import MOST_TANGENTS, Problem
from lattice.fitting.result import Fit, report
from lattice.fitting.stages import Method, Minimisation
from lattice.fitting.summaries import StatisticOptions, Statistics, Summaries
from lattice.fitting.traces import TraceOptions, pose_traces
from lattice.fitting.units import with_measured_units
from lattice.fitting.windows import check_traces
from lattice.inputs.base import Input, Source
from lattice.inputs.network import Network
from lattice.recorders.base import Recorder
from lattice.simulation.driver import drive
from lattice.simulation.given_past import Given
from lattice.simulation.in_flight import senders
from lattice.simulation.run import Run
from lattice.simulation.start import Start, resolve_start
from lattice.storage.atomic import FilePath

if TYPE_CHECKING:
    import optax

_GRADIENT_RUNS = 4  # about what a gradient in reverse mode costs
_USUAL_WINDOW = 300  # samples, for an estimate of the work before the windows are cut


def fit(
    system: System,
    data: Mapping[str, Values] | Sequence[Mapping[str, Values]],
    *,
    params: Sequence[str],
    bounds: Mapping[str, tuple[Values | None, Values | None]] | None = None,
    dt: float | None = None,
    integrator: str | None = None,
    state: Mapping[str, Given] | Sequence[Mapping[str, Given]] | None = None,
    start: Run | None = None,
    dtype: DTypeLike | None = None,
    stimuli: Sequence[Input | Mapping[str, Input] | None] | None = None,
    every: int = 1,
    scale: float | str | Mapping[str, float | str] = 1.0,
    offset: float | str | Mapping[str, float | str] = 0.0,
    holdout: float = 0.2,
    window: int | None = None,
    nudging: float | Sequence[float] | None = None,
    loss: Callable[[Array, Array], Array] | None = None,
    steps: int | None = None,
    duration: float | None = None,
    transient: float = 0,
    record: Mapping[str, Recorder] | None = None,
    measure: Statistics | None = None,
    backend: str = "auto",
    starts: int | Mapping[str, Values] = 1,
    optimizer: "optax.GradientTransformation | None" = None,
    iterations: int | None = None,
    surrogate: float | None = None,
    seed: int = 0,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit parameters to traces, chaotic ones too, or to statistics of a run.

    Traces are cut into windows whose first states are fitted as well (multiple shooting), and the model is
    nudged towards the data with a gain that falls from stage to stage. With `steps` or `duration`, the data
    are statistics instead.

    Args:
        system: A model or a `Network`. Its values are the first guess.
        data: Arrays (time, *cells) by variable, as `Trace` records them, with NaN in gaps. Or targets for
            "rate", "m" and "q". A list of such dicts is several recordings.
        params: The names of the parameters to fit. Each keeps its shape.
        bounds: (low, high) by name, with None for no bound. A delay also stays between 0 and its
            `max_delay`.
        dt: The time step of a flow.
        integrator: As in `simulate`.
        state: What is known of the state at time 0, or a list with that of each recording. It may give
            the past, as in `simulate`.
        start: A run whose last state is the state at time 0. It gives dt and the integrator too.
        dtype: That of the runs for statistics, as in `simulate`. Traces are fitted in float64.
        stimuli: For each recording, an input to add to the system or a dict of them by name.
        every: The steps between the samples of a trace.
        scale: In data = scale * model + offset: a number or "fit", or a dict of those by variable.
        offset: Likewise.
        holdout: The share at the end of each trace that only tests the fit.
        window: The most samples in a window. By default 32 correlation times of the data.
        nudging: The share of its distance from each sample by which the model is moved, or a list with that
            of each stage. By default it falls from strong to none, or as far as chaos allows.
        loss: An elementwise `loss(model, data)` for traces. By default the square, tempered for outliers.
        steps: The length of the runs that give statistics.
        duration: The same in units of time.
        transient: What those runs drop first.
        record: Recorders for statistics of your own.
        measure: From a run with those recorders to a dict of the statistics.
        backend: As in `simulate`. For traces, "auto" takes "fused" only for long recordings of many cells.
        starts: How many searches to run side by side from scattered guesses, or their guesses by name.
        optimizer: One of optax. It sees each parameter in units of its size. By default Levenberg-Marquardt,
            or `optax.lbfgs()` if there are too many parameters for that, or Adam for a surrogate gradient.
        iterations: The most in each stage: by default 50, or 300 with optax.
        surrogate: A width, to differentiate thresholds as `lt.surrogate_gradient` does.
        seed: For hidden variables' first guesses, further starts, and noise.
        checkpoint: A file that keeps the progress, from which the same call carries on.
        progress: Whether to show a bar. By default, long fits show one in a terminal or a notebook.

    Warns:
        UserWarning: If the data do not determine some parameters, or the fit is poor, has not converged or
            has ended on a bound.

    Example:
        result = lt.fit(lt.HindmarshRose(I=2.5), {"x": recording}, params=["I", "r"], dt=0.05)
        result.system, result.standard_errors, result.held_out_error
    """
    if checks.is_transformed((system, data)):
        raise TypeError("fit cannot run under jit, vmap or grad, or inside a sweep; loop, or pass starts=")
    several = isinstance(data, list | tuple)
    recordings = _recordings(data)
    known = _per_recording("state", state, len(recordings))
    extra = _per_recording("stimuli", stimuli, len(recordings))
    if steps is None and duration is None:
        dtype = _dtype_for_traces(dtype)
    of_runs = steps is not None or duration is not None
    members = _Members(system, params, starts, None if of_runs else recordings, window)
    with Placement(backend, (system, known, start, extra), members=members.estimate) as placement:

        def starts_of(system: System, delays_vary: bool = False) -> list[Start]:
            return [
                resolve_start(
                    _stimulated(system, inputs),
                    dt=dt,
                    integrator=integrator,
                    state=given,
                    start=start,
                    seed=seed,
                    dtype=dtype,
                    placement=placement,
                    delays_vary=delays_vary,
                )
                for inputs, given in zip(extra, known)
            ]

        begun = starts_of(system)
        unknowns = [delays.within_reach(each, begun[0]) for each in find_unknowns(system, params, bounds)]
        if longest := delays.longest_delays(system, unknowns):
            starts_of(system.replace(longest))  # refuses a past that the search could reach beyond
            if senders(system):
                begun = starts_of(system, delays_vary=True)
        begun = [delays.at_time_zero(each) for each in begun]
        carried = () if start is None else tuple(start.state)
        known = [delays.known_state(each, given or {}, carried) for each, given in zip(begun, known)]
        if start is not None:
            _check_clock(begun)
        _check_alike(begun, unknowns)
        if surrogate is not None:
            surrogate = checks.positive("surrogate", checks.single("surrogate", surrogate))
        for name, function in ("loss", loss), ("measure", measure):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {reprlib.repr(function)}")
        of_traces = TraceOptions(every, window, nudging, scale, offset, holdout, loss)
        of_statistics = StatisticOptions(steps, duration, transient, record, measure, backend)
        method: Method | None = None if optimizer is None else Optax(optimizer)
        iterations = None if iterations is None else checks.whole("iterations", iterations)

        problem: Problem
        if steps is None and duration is None:
            _refuse(
                of_statistics._replace(backend="auto"), "statistics; give steps= or duration= to fit those"
            )
            delays.refuse_spikes(begun[0], "traces", "fit statistics, with steps= or duration=")
            labels = [f"data[{index}]" if several else "data" for index in range(len(recordings))]
            traces = [*map(check_traces, labels, recordings, begun)]
            recordings = [*traces]
            for caution in dict.fromkeys(
                x for pair in zip(begun, traces) for x in delays.unrecorded_pasts(*pair)
            ):
                warnings.warn(caution, stacklevel=2)
            problem, points = pose_traces(
                begun, traces, known, unknowns, starts, of_traces, surrogate, backend
            )
        else:
            _refuse(of_traces, "traces; leave out steps= and duration= to fit those")
            if surrogate:
                delays.refuse_spikes(begun[0], "a surrogate gradient", "leave out surrogate=")
            parameters = Parameters.of(unknowns)
            differentiated = bool(method or surrogate) or 2 * len(parameters) > MOST_TANGENTS
            problem = Summaries.pose(
                begun, recordings, known, parameters, of_statistics, surrogate, differentiated
            )
            points = parameters.starts(starts, int(begun[0].setting.seed))
            method = method or (Optax(None, not surrogate) if differentiated else None)
        problem = with_measured_units(problem, points, unknowns)
        method = method or (
            LevenbergMarquardt() if problem.tangents <= MOST_TANGENTS else Optax(None, not surrogate)
        )
        iterations = method.iterations if iterations is None else iterations

        identity: dict[str, object] = {}
        if checkpoint is not None:
            identity = {"system": [each.system for each in begun], "setting": begun[0].setting}
            identity |= {
                "params": [unknown.slot.name for unknown in unknowns],
                "bounds": bounds,
                "starts": starts,
            }
            identity |= {"data": [{k: np.asarray(v) for k, v in each.items()} for each in recordings]}
            identity |= (
                of_traces._asdict() | of_statistics._asdict() | {"state": known, "surrogate": surrogate}
            )
            del identity["backend"]
        functions = {"loss": loss, "measure": measure, "optimizer": optimizer}
        own = {name for name, function in functions.items() if function is not None}
        job = Minimisation(problem, points, method, iterations, identity, own)
        end = job.best(drive(job, checkpoint, progress))
        guess, ceilings = job.at_first_guess(end), delays.ceilings(system, unknowns)
        result, cautions = report(system, recordings, several, problem, end, guess, ceilings)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return dataclasses.replace(result, device=placement.kind)


class _Members(NamedTuple):
    """The arguments of `fit` that tell roughly how many copies of the system take each step together."""

    system: System
    params: Sequence[str]
    starts: int | Mapping[str, Values]
    traces: Sequence[Mapping[str, Values]] | None
    window: int | None

    def estimate(self, *_: System | Setting) -> float:
        """Starts, times derivatives, times windows."""
        if isinstance(self.starts, Mapping):
            starts = max(map(_count_rows, self.starts.values()), default=1)
        else:
            starts = checks.whole("starts", self.starts, 1)
        unknowns = sum(prod(each.slot.shape) for each in find_unknowns(self.system, self.params, None))
        copies = starts * (1 + unknowns if unknowns <= MOST_TANGENTS else _GRADIENT_RUNS)
        samples = max((_count_rows(x) for traces in self.traces or () for x in traces.values()), default=1)
        window = _USUAL_WINDOW if self.window is None else checks.whole("window", self.window, 1)
        return copies * max(1, samples / window)


def _count_rows(values: Values) -> int:
    """Of values that have not been checked yet."""
    return len(values) if isinstance(values, Sized) and getattr(values, "shape", None) != () else 1


def _recordings(data: Mapping[str, Values] | Sequence[Mapping[str, Values]]) -> list[Mapping[str, Values]]:
    recordings = list(data) if isinstance(data, list | tuple) else [cast(Mapping[str, Values], data)]
    if not (recordings and all(isinstance(each, Mapping) and each for each in recordings)):
        raise TypeError(
            'data must be a dict from variables to traces, such as {"x": recording}, or a list of such '
            f"dicts, got {reprlib.repr(data)}"
        )
    return recordings


def _per_recording(name: str, given: Any, count: int) -> list[Any]:
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(f"{name} must have one entry for each of the {count} recordings, got {len(given)}")
    return list(given)


def _stimulated(system: System, inputs: Input | Mapping[str, Input] | None) -> System:
    if inputs is None:
        return system
    network = system if isinstance(system, Network) else Network(cast(Model, system))
    return network.with_inputs(**(inputs if isinstance(inputs, Mapping) else {"stimulus": inputs}))


def _check_clock(begun: Sequence[Start]) -> None:
    """The data begin at time 0, so a run that is carried on would meet its stimuli at other times."""
    for each in begun:
        if each.step and any(isinstance(part, Source) for _, part in anatomy(each.system).parts):
            raise ValueError(
                f"fit counts time from 0, so stimuli and noise cannot carry on from step {each.step} of "
                "`start`; pass state=start.state instead, with the stimuli shifted back by the time that "
                "`start` has run"
            )


def _dtype_for_traces(dtype: DTypeLike | None) -> np.dtype:
    if dtype is not None and resolve_dtype(dtype) != widest():
        raise ValueError(
            f"traces are fitted in {widest()}, got dtype={dtype!r}, which applies only to statistics; "
            "leave out dtype"
        )
    return widest()


def _check_alike(begun: Sequence[Start], unknowns: list[Unknown]) -> None:
    """Refuse recordings whose systems differ in their cells or in what is fitted."""
    for start in begun:
        if (start.setting.shape, anatomy(start.system).variables) != (
            begun[0].setting.shape,
            anatomy(begun[0].system).variables,
        ):
            raise ValueError("stimuli and state must give all recordings the same cells and variables")
        for slot, guess, *_ in unknowns:
            own = start.system.parameters.get(slot.prefix_in(start.system) + slot.attribute)
            if own is None or np.shape(own) != slot.shape or not np.allclose(own, guess, rtol=1e-6, atol=0):
                raise ValueError(f'"{slot.name}" is fitted for all recordings, so stimuli must not change it')


def _refuse(options: TraceOptions | StatisticOptions, purpose: str) -> None:
    for name, default in options._field_defaults.items():
        value = getattr(options, name)
        if not (value is default or (np.isscalar(value) and value == default)):
            raise ValueError(f"{name} applies only to {purpose}")
