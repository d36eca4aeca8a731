"""The past is a part of the state: files, checkpoints and paths carry it on, and recorders leave it alone."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray

import lattice as lt
from tests.inputs.test_delays import echo
from tests.storage.test_format_2 import format_of

pytestmark = pytest.mark.usefixtures("unoptimised")
RUN = {"dt": 0.1, "integrator": "euler", "backend": "xla"}


def network(slope=1.0):
    class Soft(lt.Coupling):
        def emit(self, state):
            return jnp.tanh(slope * state["u"])

    return lt.Network(
        lt.Izhikevich(I=np.linspace(20, 50, 4), refractory=0.35),
        soft=Soft(lt.ring(4), 0.5, delay=0.43, max_delay=0.8),
        syn=lt.OnSpike(lt.ring(4), 2.0, tau=1.0, delay=0.65),
    )


def assert_same(state, other):
    assert state.keys() == other.keys()
    for name in state:
        np.testing.assert_array_equal(state[name], other[name], err_msg=name)


@pytest.mark.slow
def test_files_carry_the_past_on(tmp_path, chunks, chunks_of):
    chunks_of(20)
    record = {"v": lt.Trace(cells=[1, 3]), "all": lt.Measure(lambda state: state, cells=[2])}
    net, call = network(), RUN | {"state": {"u": lambda t: np.cos(t) - 13}, "record": record}
    whole = lt.simulate(net, steps=80, **call)
    assert set(whole["all"]) == {"v", "u", "syn.s", "refractory.left"}
    assert whole["all"]["syn.s"].any()
    np.testing.assert_array_equal(whole["all"]["u"][-12:-1, 0], whole.state["past.u"][:, 2])

    files = {"checkpoint": tmp_path / "job.nc", "stream": tmp_path / "run.nc"}
    chunks.interrupt(1, lambda: lt.simulate(net, steps=40, **call, **files))
    with pytest.raises(ValueError, match=r"past\.u was"):
        lt.simulate(net, steps=40, **call | {"state": {"u": lambda t: np.cos(2 * t) - 13}}, **files)
    with pytest.raises(ValueError, match="the code of the equations changed"):
        lt.simulate(network(1.001), steps=40, **call, **files)
    lt.simulate(net, steps=40, **call, **files)
    with pytest.raises(ValueError, match="equations changed"):
        lt.load(files["stream"], network(1.001))
    half = lt.load(files["stream"], net)
    assert_same(lt.simulate(net, steps=40, start=half, record=record, **RUN).state, whole.state)
    with xarray.open_dataset(files["stream"]) as file:
        assert file["state.past.u"].dims == ("state.past.u.time", "cell")
        np.testing.assert_allclose(file["state.past.u.time"], np.arange(-11, 0) * 0.1)
    assert format_of(files["stream"]) == format_of(files["checkpoint"]) == 2


def test_a_path_along_a_delay(tmp_path):
    net, options = echo(max_delay=2), RUN | {"steps": 7}
    run, expected = lt.simulate(net, state={"x": np.cos}, **RUN, steps=0), []
    for delay in 0.0, 1.93, 1.93, 0.0:
        run = lt.simulate(net.replace(delay=delay), start=run, **options)
        expected.append(run.state["x"][0])
    options |= {"state": {"x": np.cos}, "checkpoint": tmp_path / "job.nc"}
    for _ in range(2):
        found = lt.hysteresis(lambda _, run: run.state["x"][0], net, {"delay": [0.0, 1.93]}, **options)
        np.testing.assert_array_equal(np.ravel(found)[[0, 1, 3, 2]], expected)
    with pytest.raises(ValueError, match="beyond the maximum"):
        lt.hysteresis(lambda *_: pytest.fail("it ran"), net, {"delay": [0.5, 2.1]}, steps=7, **RUN)


@pytest.mark.parametrize("recorder", [lt.Trace("past.x"), lt.PhaseOrder(("x", "past.x"))])
def test_a_past_cannot_be_recorded(recorder):
    with pytest.raises(ValueError, match=r'"past\.x" is a past'):
        lt.simulate(echo(), steps=1, record={"x": recorder}, **RUN)


@pytest.mark.parametrize(
    ("cell", "coupling", "recorder", "words"),
    [
        (lt.FitzHughNagumo(), lt.OnSpike(lt.ring(3), 0.1, into="w"), lt.Trace("w"), 'spike that "c" brings'),
        (lt.FitzHughNagumo(), lt.OnSpike(lt.ring(3), 0.1, tau=1.0), lt.Trace("c.s"), 'spike that "c" brings'),
        (lt.FitzHughNagumo(), lt.OnSpike(lt.ring(3), 0.1, tau=1.0), lt.Trace("w"), None),
        (lt.FitzHughNagumo(), lt.OnSpike(lt.ring(3), 0.1, into="v"), lt.Spikes(times=False), "locates"),
        (lt.Izhikevich(), lt.Electrical(lt.ring(3), 0.1, delay=0.5), None, "interpolated across"),
        (lt.Izhikevich(), lt.Electrical(lt.ring(3), 0.1), None, None),
    ],
)
def test_derivatives_that_miss_jumps_warn(cell, coupling, recorder, words):
    def loss(I):
        record = {"r": recorder} if recorder else {}
        run = lt.simulate(lt.Network(cell.replace(I=I), c=coupling), steps=3, record=record, **RUN)
        output = run["r"] if recorder else run.state["v"]
        return getattr(output, "first", output).sum()

    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        jax.eval_shape(jax.grad(loss), 1.0)
    said = [str(each.message) for each in heard if each.category is lt.GradientWarning]
    assert any(words in text for text in said) if words else not said


def test_a_refractory_of_the_users_own(tmp_path):
    class Forgetful(lt.ResetFlow):
        variables = ("x",)
        refractory: float = 0.25

        def derivative(self, state, current):
            return {"x": 1.0}

        def reset(self, state):
            return {"x": -1.0}

    class Mindful(Forgetful):
        def reset(self, state):
            return {"x": -self.refractory}

    with pytest.warns(UserWarning, match="its equations never read"):
        lt.simulate(Forgetful(), steps=0, **RUN)
    with warnings.catch_warnings(action="error"):
        run = lt.simulate(Mindful(), steps=2, state={"x": -0.15}, **RUN)
    assert run.state == pytest.approx({"x": -0.2})
    run.save(tmp_path / "run.nc")
    assert format_of(tmp_path / "run.nc") == 1
