"""Every model and every capability, through everything that takes a system.

A capability is a row in tests/capabilities.py, and a use is a function in `USES`.
"""

import contextlib
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import lattice as lt
from lattice.backends import xla
from lattice.core import platform
from lattice.core.layout import TIMER
from lattice.core.protocol import anatomy
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from tests.capabilities import GROUPS, KINDS, ROWS, Case
from tests.models.catalogue import MODELS, network
from tests.pretend_gpu import pretend_gpu

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_no_model_is_left_out():
    public = [getattr(lt, name) for name in lt.__all__]
    models = {cls for cls in public if isinstance(cls, type) and issubclass(cls, lt.Map | lt.Flow)}
    assert models - {lt.Map, lt.Flow, lt.ResetFlow} <= {type(case.model) for case in MODELS.values()}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_simulate_under_jit_vmap_and_jvp(name):
    net, dt = network(name), MODELS[name].dt
    # The schemes know no model, and tests/core/test_integrators.py has them all. Euler compiles soonest.
    options = {
        "steps": 40,
        "dt": dt,
        "integrator": dt and "euler",
        "record": {"spikes": lt.Spikes(times=False)},
    }

    def end(g):
        run = lt.simulate(net.replace({f"{kind}.g": g[k] for k, kind in enumerate(net.inputs)}), **options)
        return run.state, run["spikes"].count

    # One program gives values, and derivatives by each coupling's g with their central differences.
    h, each = 1e-7, np.eye(len(net.inputs))
    points, directions = 0.01 + np.concatenate([0 * each, h * each, -h * each]), np.tile(each, (3, 1))
    batch = jax.jit(jax.vmap(lambda g, direction: jax.jvp(end, (g,), (direction,), has_aux=True)))
    states, slopes, counts = jax.device_get(batch(points, directions))

    fused = lt.simulate(net, backend="fused", **options)
    np.testing.assert_array_equal(fused["spikes"].count, counts[0])
    assert counts[0].any()
    for variable, values in fused.state.items():
        at, above, below = np.split(states[variable], 3)
        np.testing.assert_allclose(values, at[0], rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(
            slopes[variable][: len(each)], (above - below) / (2 * h), rtol=1e-5, atol=1e-6
        )
    assert (np.abs(slopes[net.model.variables[0]]).reshape(len(points), -1).max(axis=1) > 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_lyapunov_in_a_sweep(name):
    """The exponents add up to the growth of volume, which the Jacobian of the whole run gives too."""
    model, dt, _ = MODELS[name]
    parameter, value = next(iter(model.parameters.items()))
    values, start = [value, 1.1 * value], lt.simulate(model, steps=0, dt=dt, backend="xla").state
    options = {"steps": 30, "dt": dt, "integrator": dt and "euler", "backend": "xla"}

    def volume(system):
        return lt.lyapunov(system, state=start, **options).exponents.sum() * 30 * (dt or 1)

    def jacobian(value):
        def end(state):
            return lt.simulate(model.replace({parameter: value}), state=state, **options).state

        return jax.numpy.array([list(row.values()) for row in jax.jacfwd(end)(start).values()])

    expected = np.linalg.slogdet(jax.jit(jax.vmap(jacobian))(np.array(values)))[1]
    np.testing.assert_allclose(lt.sweep(volume, model, {parameter: values}), expected, rtol=1e-6)


SCHEME = {"dt": 0.1, "integrator": "euler"}
RUN = SCHEME | {"steps": 10, "backend": "xla"}
FINE = RUN | {"dt": 0.02}


def flat_end(system, **options):
    return ravel_pytree(lt.simulate(system, **RUN | options).state)[0]


def assert_same_end(run, system, **options):
    np.testing.assert_allclose(
        ravel_pytree(run.state)[0], flat_end(system, **options), rtol=1e-10, atol=1e-12
    )


def jacobian_inside(case, state, steps):
    """Of some steps, between the cells within the mask."""
    flat, unravel = ravel_pytree(state)

    def end(start):
        after = lt.simulate(case.network, state=unravel(start), **RUN | {"steps": steps}).state
        return ravel_pytree({name: after[name] for name in state})[0]

    whole = jax.jit(jax.jacfwd(end))(flat)
    inside = np.tile(case.inside.ravel(), len(state))
    return np.asarray(whole)[inside][:, inside]


def back_ends(case, folder):
    run = lt.simulate(case.network, **RUN | {"backend": "fused"})
    assert run.backend == "fused"
    assert_same_end(run, case.network)


def jit_vmap_grad(case, folder):
    def loss(values):
        return jax.numpy.sin(flat_end(case.at(values))).sum()

    steps = 1e-6 * np.eye(len(case.names))
    losses, slopes = jax.jit(jax.vmap(jax.value_and_grad(loss)))(case.values + np.vstack([steps, -steps]))
    above, below = np.split(losses, 2)
    np.testing.assert_allclose(slopes.mean(axis=0), (above - below) / 2e-6, rtol=1e-6)
    assert np.abs(slopes).min() > 1e-3


def largest_exponent(case):
    """With pasts and timers the Jacobian is singular, so this follows one tangent through a long run."""
    fine = FINE | {"steps": 10_000}
    state = lt.simulate(case.network, **fine).state
    flat, unravel = ravel_pytree(state)
    direction = np.random.default_rng(0).normal(size=len(flat))
    tangent = jax.jvp(lambda x: flat_end(case.network, state=unravel(x), **fine), (flat,), (direction,))[1]
    growth = np.log(np.linalg.norm(tangent) / np.linalg.norm(direction))
    assert lt.lyapunov(case.network, state=state, k=1, **fine).exponents[0] == pytest.approx(
        growth / 200, abs=0.02
    )


def lyapunov(case, folder):
    if case.group == "timed":
        return largest_exponent(case)
    state = lt.simulate(case.network, **RUN).state
    found, jacobian = lt.lyapunov(case.network, state=state, **RUN), jacobian_inside(case, state, 10)
    assert len(found.exponents) == len(jacobian)
    assert found.exponents.sum() == pytest.approx(np.linalg.slogdet(jacobian)[1])
    return None


def covariant_vectors(case, folder):
    """The tangent of `simulate` takes each vector to the next, which holds before they converge too."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has not converged")
        found = lt.analysis.covariant_vectors(
            case.network, k=2, every=10, transient=10, **FINE | {"steps": 20}
        )
    start = lt.simulate(case.network, **FINE | {"steps": 20})
    assert_all_close({name: values[0] for name, values in found.states.items()}, start.state)

    def end(moving):
        return lt.simulate(case.network, start=start, state=moving, **FINE).state

    before, after = ({name: values[i] for name, values in found.vectors.items()} for i in (0, 1))
    state = {name: start.state[name] for name in before}
    pushed = jax.jit(jax.vmap(lambda vector: jax.jvp(end, (state,), (vector,))[1]))(before)
    growth = np.exp(found.finite_time_exponents[1] * 10 * FINE["dt"])
    for name, values in after.items():
        # What no later step reads of a past or a timer is left at zero.
        is_read = case.inside if name in "vw" else values != 0
        assert values.any(), name
        assert_all_close(np.where(is_read, pushed[name], 0), (values.T * growth).T)


def fixed_points(case, folder):
    if "refractory" in case.rows:  # the cell rests only if it is driven less
        case = Case({name: row._replace(input=row.input.replace(I=-0.5)) for name, row in case.rows.items()})
    point = lt.analysis.fixed_points(case.network, {"v": (-2, 0)}, starts=8)[0]
    for name, values in lt.simulate(case.network, state=point.state, **RUN).state.items():
        if name != TIMER:
            np.testing.assert_allclose(values[case.inside], point.state[name][case.inside], atol=1e-9)
    state = {name: values for name, values in point.state.items() if name != TIMER}
    multipliers = np.abs(np.linalg.eigvals(jacobian_inside(case, state, 1)))
    np.testing.assert_allclose(np.sort(np.abs(1 + 0.1 * point.eigenvalues)), np.sort(multipliers), atol=1e-7)


def sweep(case, folder):
    ends = lt.sweep(flat_end, case.network, {name: [2 * x] for name, x in zip(case.names, case.values)})
    np.testing.assert_allclose(np.ravel(ends), flat_end(case.at(2 * case.values)), rtol=1e-10, atol=1e-12)


def fit(case, folder):
    state = lt.simulate(case.network, **RUN).state
    run = lt.simulate(case.network, state=state, record={name: lt.Trace(name) for name in "vw"}, **RUN)
    data = {name: np.where(case.inside, run[name], 99.0) for name in "vw"}
    options = {"state": state, "nudging": 0, "holdout": 0, "window": 5}
    found = lt.fit(case.at(1.3 * case.values), data, params=case.names, **options, **SCHEME)
    np.testing.assert_allclose([found.system.parameters[name] for name in case.names], case.values, rtol=1e-4)


def save_and_load(case, folder):
    lt.simulate(case.network, **RUN).save(folder / "run.nc")
    loaded = lt.load(folder / "run.nc", case.network)
    assert_same_end(lt.simulate(loaded.system, start=loaded, **RUN), case.network, steps=20)


def checkpoint(case, folder):
    advance, begun = Recording.advance, []

    def interrupted(recording, state, notes, done, *rest):
        begun.append(int(done))
        if len(begun) == 2:
            raise KeyboardInterrupt
        return advance(recording, state, notes, done, *rest)

    with mock.patch.object(pace, "steps_per_chunk", return_value=5):
        with mock.patch.object(Recording, "advance", interrupted):
            with pytest.raises(KeyboardInterrupt):
                lt.simulate(case.network, checkpoint=folder / "job.nc", **RUN)
            resumed = lt.simulate(case.network, checkpoint=folder / "job.nc", **RUN)
        assert begun == [0, 5, 5]
        assert_same_end(resumed, case.network)


def devices(case, folder):
    """JAX counts its devices as it starts, so this takes a process of its own."""
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    command = [sys.executable, "-m", "tests.test_conformance", *case.rows]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=600, check=False)
    if done.returncode:
        raise ValueError(done.stderr)


def on_two_devices(case):
    run = lt.simulate(case.network, devices=2, **RUN)
    assert_same_end(run, case.network)


class Seen(NamedTuple):
    """What the package did on a pretended GPU."""

    lines: set  # that were told that they are not on the CPU, as (file, number)
    unrolled: set  # the factors of its loops


_visit = jax.make_user_context(default_value=None)


@contextlib.contextmanager
def on_a_gpu():
    """Everything within is traced anew, whatever ran before, and so can be seen to take its branch."""
    seen, on_cpu, scan = Seen(set(), set()), platform.on_cpu, jax.lax.scan

    def asked():
        caller = sys._getframe(1)
        seen.lines.add((Path(caller.f_code.co_filename), caller.f_lineno))
        assert not on_cpu()
        return False

    def scanned(*arguments, **options):
        seen.unrolled.add(options.get("unroll"))
        return scan(*arguments, **options)

    with (
        pretend_gpu(host=False),
        _visit(object()),
        mock.patch.object(platform, "on_cpu", asked),
        mock.patch.object(jax.lax, "scan", scanned),
        mock.patch.object(xla, "fenced", side_effect=AssertionError("a GPU needs no fence")),
    ):
        yield seen


def assert_all_close(found, expected, rtol=1e-9):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=rtol, atol=1e-11), found, expected)


def runs_on_a_gpu(system, **scheme):
    """Two turns of the unrolled loop and a remainder, against the other back end."""
    options = scheme | {"steps": 19, "record": {"trace": lt.Trace()}}
    expected = lt.simulate(system, backend="fused", **options)
    with on_a_gpu() as seen:
        run = lt.simulate(system, **options)
    assert (run.device, run.backend, 8 in seen.unrolled) == ("gpu", "xla", True)
    assert_all_close((run.state, run["trace"]), (expected.state, expected["trace"]))


def gpu_branches(case, folder):
    runs_on_a_gpu(case.network, **SCHEME)


QUICK = [back_ends]
SLOW = [jit_vmap_grad, lyapunov, covariant_vectors, fixed_points, sweep, fit]
SLOW += [save_and_load, checkpoint, devices, gpu_branches]
USES = {use.__name__: use for use in QUICK + SLOW}


def marks(use):
    return [pytest.mark.slow] if USES[use] in SLOW else []


@pytest.mark.parametrize(
    ("use", "group"),
    [
        pytest.param(use, group, marks=marks(use))
        for use in USES
        for group in GROUPS
        if Case.of(use, group).rows
    ],
)
def test_every_capability_works(use, group, tmp_path):
    case = Case.of(use, group)
    np.testing.assert_array_equal(anatomy(case.network).mask, case.inside if group == "masked" else None)
    USES[use](case, tmp_path)


@pytest.mark.parametrize(
    ("name", "use"),
    [pytest.param(name, use, marks=marks(use)) for name, row in ROWS.items() for use in row.refused],
)
def test_or_is_refused_by_name(name, use, tmp_path):
    with pytest.raises(ValueError, match=ROWS[name].refused[use]):
        USES[use](Case({name: ROWS[name]}), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_system_takes_the_branches_for_a_gpu(name):
    system, parameter, scheme = KINDS[name]
    runs_on_a_gpu(system, **scheme)

    def loss(value, backend="auto"):
        state = lt.simulate(system.replace({parameter: value}), steps=9, backend=backend, **scheme).state
        return jax.numpy.sin(ravel_pytree(state)[0]).sum()

    at = system.parameters[parameter]
    difference = (loss(at + 1e-6, "fused") - loss(at - 1e-6, "fused")) / 2e-6
    with on_a_gpu() as seen:
        slope = jax.jit(jax.grad(loss))(at)
    assert 8 in seen.unrolled
    assert float(slope) == pytest.approx(float(difference), rel=1e-5)
    assert abs(slope) > 1e-3


def tour(system, device):
    """A result of each use that has a branch for a GPU."""

    def median(state):
        return jax.numpy.sort(state["x"].ravel())[5]

    def traced(system):
        return lt.simulate(system, steps=17, record={"x": lt.Trace(cells=[1, 4, 4])})["x"].sum()

    # The intervals of the rare samples do not nest, so one of them needs a branch.
    record = {"often": lt.Measure(median, every=200), "seldom": lt.Measure(median, every=301)}
    run = lt.simulate(system, steps=602, record=record | {"x": lt.Trace(cells=[0])})
    start = {name: np.asarray(values) for name, values in lt.simulate(system, steps=0).state.items()}
    data = {"x": np.asarray(lt.simulate(system, steps=12, state=start, record={"x": lt.Trace()})["x"])}
    options = {"params": ["g"], "state": start, "nudging": 0, "holdout": 0, "window": 6}
    spectrum = lt.lyapunov(system, k=2, steps=20)
    swept = lt.sweep(traced, system, {"g": [0.05, 0.1, 0.15]})
    fitted = lt.fit(system.replace(g=0.13), data, **options)
    assert {result.device for result in (run, spectrum, swept, fitted)} == {device}
    return {
        "samples": dict(run.records),
        "gradient": jax.jit(jax.grad(lambda g: traced(system.replace(g=g))))(0.1),
        "exponents": spectrum.exponents,
        "sweep": swept.values,
        "fit": round(fitted.system.parameters["gap.g"], 4),
    }


class Damped(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 0.99 * jax.numpy.cos(state["x"]) + current}

    def initial(self, uniform):
        return {"x": uniform(-2.0, 2.0)}


@pytest.mark.slow
def test_no_branch_for_a_gpu_is_left_out():
    """The CPU goes first, so its compilations are there to be mistaken for the GPU's."""
    system = lt.Network(Damped(), gap=lt.Electrical(lt.grid((3, 2), "no-flux"), g=0.05))
    expected = tour(system, "cpu")
    with on_a_gpu() as seen:
        assert_all_close(tour(system, "gpu"), expected)
    assert expected["fit"] == pytest.approx(0.05)
    branches = {
        (path, number)
        for path in Path(lt.__file__).parent.rglob("*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if "platform.on_cpu()" in line.replace("`platform.on_cpu()`", "")
    }
    assert len(branches) > 5
    assert not branches - seen.lines, "let `tour` reach these lines"


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    on_two_devices(Case({name: ROWS[name] for name in sys.argv[1:]}))
