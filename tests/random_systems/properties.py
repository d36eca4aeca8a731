"""What must hold for every case. A property returns, or raises `Mismatch`, or `Skip` with a reason."""

import contextlib
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import lattice as lt
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from tests.random_systems import derivatives, other_process, running, spellings
from tests.random_systems.comparison import Mismatch, Skip, agree, distance, identical, scale
from tests.random_systems.parts import Part
from tests.random_systems.reference import event_driven, fixed_steps
from tests.random_systems.reference.network import Network, has_jumps
from tests.random_systems.reference.records import records
from tests.random_systems.running import call_of, outcome, plain_outcome, simulate, system_of

STRENGTHS = ("g", "amplitude", "sigma", "rate", "weights", "kernel", "values")  # which may be 0


def runs(case):
    """A case may diverge only if the reference does too, or cannot tell."""
    try:
        plain_outcome(case)
    except lt.DivergenceError as error:
        if not has_jumps(case):
            with np.errstate(all="ignore"):
                orbit, _ = fixed_steps.follow(running.with_drawn_edges(case))
            if np.all(np.abs(list(orbit.values())) < 1e6):
                raise Mismatch(f"the reference stays finite, but {error}") from error
        raise Skip("it diverges") from None


def fused_equals_xla(case):
    if not case.fuses:
        raise Skip("its equations do not fuse")
    agree(case, outcome(simulate(case, backend="fused"), case), plain_outcome(case))


def devices_equal_one(case):
    if not case.shape:
        raise Skip("one cell")
    run = other_process.call(
        case, lt.simulate, system_of(case), **call_of(case) | {"backend": "xla"}, devices=3
    )
    agree(case, outcome(run, case), plain_outcome(case))


def equals_reference(case):
    if has_jumps(case):
        raise Skip("a flow with jumps")
    known = running.with_drawn_edges(case)
    orbit, fired = fixed_steps.follow(known)
    state = {f"state.{name}": orbit[name][-1].reshape(case.shape) for name in case.state if name in orbit}
    agree(case, plain_outcome(case), state | records(known, orbit, fired))


def records_follow_from_traces(case):
    """For the flows whose steps the reference does not know."""
    if not has_jumps(case):
        raise Skip("the reference has its records")
    known, steps = running.with_drawn_edges(case), case.transient + case.steps
    network = Network(known)
    watch = {name: Part("Trace", variable=name) for name in network.variables}
    watch["fired"] = Part("Activity", every=1, window=1)
    run = simulate(case.but(record=watch, transient=0, steps=steps))
    orbit = {
        name: np.vstack([start, run[name].reshape(steps, -1)])[case.transient :]
        for name, start in network.start.items()
    }
    fired = run["fired"].reshape(steps, -1)[case.transient :] if network.model.reset else None
    agree(case, plain_outcome(case), records(known, orbit, fired))


def converges_to_event_driven(case):
    """The error must become tiny, or else small and a third at most of that with 8 times the step."""
    if not has_jumps(case):
        raise Skip("no flow with jumps")
    if np.prod(case.shape) > 20:
        raise Skip("too many cells for SciPy")
    case, errors = event_driven.solvable(case).but(backend="fused" if case.fuses else "xla"), []
    length = case.steps + 1 / 8  # no given time falls on the end
    try:
        exact, _ = event_driven.follow(running.with_drawn_edges(case), length * case.dt)
    except OverflowError as avalanche:
        raise Skip(str(avalanche)) from None
    for parts in (8, 64, 512, 4096):
        state = simulate(case.but(dt=case.dt / parts, steps=int(length * parts))).state
        errors.append(max(distance(np.ravel(state[name]), x) / scale(x) for name, x in exact.items()))
        if errors[-1] < 1e-6 or (errors[1:] and errors[-1] < min(1e-3, errors[-2] / 3)):
            return
    raise Mismatch(f"with steps 8 times shorter each, the errors are {', '.join(f'{x:.2g}' for x in errors)}")


def carried_on(case, carry_on):
    """`carry_on(first, **call)` runs the second half. Only the samples of a trace can be joined."""
    half = case.steps // 2
    traces = {name: x for name, x in case.record.items() if x.name == "Trace" and half % x["every"] == 0}
    call = call_of(case.but(record=traces, steps=half))
    first = lt.simulate(system_of(case), **call)
    second = carry_on(first, **{key: call[key] for key in ("steps", "record", "backend")})
    found = outcome(second, case) | {name: np.concatenate([first[name], second[name]]) for name in traces}
    whole = outcome(simulate(case), case)
    agree(case, found, {name: x for name, x in whole.items() if name.startswith("state.") or name in traces})


def equals_its_halves(case):
    carried_on(case, lambda first, **call: lt.simulate(first.system, start=first, **call))


def halves_through_a_file(case):
    def carry_on(first, **call):
        loaded = saved_and_loaded(first)
        return lt.simulate(loaded.system, start=loaded, **call)

    def saved_and_loaded(run):
        parts = [case.model, *case.inputs.values()]
        is_own = any(not hasattr(lt, part.name) or "function" in part or "strength" in part for part in parts)
        with tempfile.TemporaryDirectory() as folder:
            run.save(Path(folder, "run.nc"))
            return lt.load(Path(folder, "run.nc"), system=system_of(case) if is_own else None)

    carried_on(case, carry_on)
    identical(outcome(saved_and_loaded(whole := simulate(case)), case), outcome(whole, case))


def halves_through_cloudpickle(case):
    carried_on(
        case, lambda first, **call: other_process.call(case, lt.simulate, first.system, start=first, **call)
    )


def resumes_from_a_checkpoint(case):
    advance, pieces = Recording.advance, iter(range(2))

    def interrupted(*arguments):
        if next(pieces, None) is None:
            raise KeyboardInterrupt
        return advance(*arguments)

    with tempfile.TemporaryDirectory() as folder, mock.patch.object(pace, "steps_per_chunk", lambda *_: 7):
        path = Path(folder, "run.ckpt")
        with mock.patch.object(Recording, "advance", interrupted), contextlib.suppress(KeyboardInterrupt):
            simulate(case, checkpoint=path)
            raise Mismatch("the run was not interrupted")
        if not path.exists():
            raise Mismatch("the interrupted run left no checkpoint")
        agree(case, outcome(simulate(case, checkpoint=path), case), plain_outcome(case))


def parameters_of(case):
    return {name if "." in name else f"model.{name}": x for name, x in system_of(case).parameters.items()}


def given_parameters(case):
    """The arguments of the case that are parameters, as they were given."""
    return {name: value for name in parameters_of(case) if (value := case.value(name)) is not None}


def altered(value):
    """A little smaller, with its zeros elsewhere or gone."""
    if isinstance(value, Part):
        return value.but(values=altered(value["values"]))
    return 0.99 * np.roll(value, 1) if np.ndim(value) else 0.99 * value or 0.001


def replace_equals_building_anew(case):
    values = given_parameters(case)
    for name, part in case.couplings.items():
        if "delay" in part and "max_delay" not in part:  # then the delays are fixed, and so are their edges
            values = {key: x for key, x in values.items() if key not in (f"{name}.delay", f"{name}.kernel")}
    other = system_of(case.with_values({name: altered(x) for name, x in values.items()}))
    built = parameters_of(case)
    for name, given in values.items():
        if isinstance(given, Part) or np.shape(given) != np.shape(built[name]):  # building has resolved it
            values[name] = built[name]
    run = lt.simulate(other.replace(values), **call_of(case) | {"backend": "xla"})
    agree(case, outcome(run, case), plain_outcome(case))


def sweep_equals_loop(case):
    """Over a parameter of the model, and over one of an input if there is any."""
    values, random = given_parameters(case), np.random.default_rng(case.choice)
    own = f"model.{list(case.model.arguments)[-1]}"
    grid = {own: [values[own], altered(values[own])]}
    if not case.couplings and len(case.model.arguments) == 1:  # see `system_of`
        grid = {own: [np.broadcast_to(x, case.shape) for x in grid[own]]}
    others = {name: [x, 0 * np.asarray(x)] for name, x in values.items() if name.split(".")[1] in STRENGTHS}
    for name, part in case.inputs.items():
        if "max_delay" in part and isinstance(part["delay"], float):
            others[f"{name}.delay"] = [part["delay"], part["max_delay"]]
    others = [(name, pair) for name, pair in others.items() if not name.startswith("model.")]
    grid |= [others[random.integers(len(others))]] if others else []
    call = call_of(case)

    def function(system):
        return outcome(lt.simulate(system, **call), case, traced=True)

    arrays = {name: np.array(pair, float) for name, pair in grid.items()}
    swept = running.unwatched(lt.sweep(function, system_of(case), arrays))
    for index in np.ndindex((2,) * len(grid)):
        point = case.with_values({name: pair[k] for (name, pair), k in zip(grid.items(), index)})
        # A sweep returns no lists of onsets, and it keeps the pasts of edges that a point does not have.
        apart = re.compile(r"state\.past\..*|.*\.(spikes|times|cells)")
        expected = {name: x for name, x in plain_outcome(point).items() if not apart.fullmatch(name)}
        agree(point, {name: x.values[index] for name, x in swept.items()}, expected)


def same_in_spelling(rewrite):
    def check(case):
        if (other := rewrite(case)) is None:
            raise Skip("nothing to rewrite")
        # The variables of inputs and the pasts may be others.
        names = [f"state.{name}" for name in case.state], tuple(other.record)
        expected = {
            k: x for k, x in plain_outcome(case).items() if k in names[0] or k.split(".")[0] in names[1]
        }
        agree(case, outcome(simulate(other), other), expected)

    return check


def cell_equals_uncoupled_copies(case):
    if not case.shape:
        raise Skip("one cell")
    copies, alone = spellings.last_cell_alone(case)
    state = simulate(copies).state
    found = {f"state.{name}": np.ravel(state[name])[-1] for name in alone.state}
    agree(alone, found, {name: plain_outcome(alone)[name] for name in found})


PROPERTIES = {
    "runs": runs,
    "fused = xla": fused_equals_xla,
    "devices = one": devices_equal_one,
    "NumPy reference": equals_reference,
    "records from traces": records_follow_from_traces,
    "event-driven limit": converges_to_event_driven,
    "halves": equals_its_halves,
    "halves by file": halves_through_a_file,
    "halves by cloudpickle": halves_through_cloudpickle,
    "checkpoint": resumes_from_a_checkpoint,
    "sweep = loop": sweep_equals_loop,
    "replace = anew": replace_equals_building_anew,
    "grad = jvp": derivatives.grad_equals_jvp,
    "jvp = differences": derivatives.jvp_equals_differences,
    "grid as graph": same_in_spelling(spellings.grid_as_graph),
    "delay as array": same_in_spelling(spellings.delay_as_array),
    "spike list as two": same_in_spelling(spellings.spike_list_as_two),
    "input of strength 0": same_in_spelling(spellings.added_input_of_strength_0),
    "cell as copies": cell_equals_uncoupled_copies,
}
# These compile again for other values, at least with code of one's own.
COSTLY = ("halves by file", "checkpoint", "sweep = loop")


def check(name, case):
    with running.settings_of(case):
        PROPERTIES[name](case)
