"""Systems, recorders and results through pickle, cloudpickle and copy."""

import abc
import copy
import dataclasses
import functools
import inspect
import pickle
import sys
import types
import typing

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.core.component import Component
from lattice.core.result import Result
from tests.advice.messages import refused
from tests.capabilities import KINDS, ROWS
from tests.clusters.worker import in_new_process
from tests.models.catalogue import MODELS, network
from tests.storage.cases import assert_same, extremes

pytestmark = pytest.mark.usefixtures("unoptimised")

SCRIPT = """
import jax.numpy as jnp
import lattice as lt

OFFSET = 0.0

class Logistic(lt.Map):
    variables = ("x",)
    r: float = 3.9
    power: int = 1

    @property
    def offset(self):
        return OFFSET

    def update(self, state, current):
        return {"x": self.r * state["x"] * (1 - state["x"] ** self.power) + current + self.offset + OFFSET}

class Damped(Logistic):
    loss: float = 0.0

    def update(self, state, current):
        return {"x": super().update(state, current)["x"] - self.loss * state["x"]}

class Pull(lt.Coupling):
    gain: float = 1.0

    def edge(self, source, target):
        return self.gain * (source["x"] - target["x"])

class Tired(lt.ResetFlow):
    variables = ("v",)
    refractory: float = 1.0

    def derivative(self, state, current):
        return {"v": 1 / self.refractory}

    def spike_level(self):
        return 1.0

    def reset(self, state):
        return {"v": 0.0}
"""


@pytest.fixture
def script(monkeypatch):
    """A user's `__main__`, whose classes no other process can import."""
    monkeypatch.setitem(sys.modules, "__main__", main := types.ModuleType("__main__"))
    exec(SCRIPT, vars(main))
    return main


def pickled(value):
    return pickle.loads(pickle.dumps(value))


def assert_equal(found, expected):
    assert type(found) is type(expected)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    np.testing.assert_equal(*([*map(np.asarray, jax.tree.leaves(x))] for x in (found, expected)))


def ramp(t):
    return np.float32(0.1) * t.astype(np.float32) + 0.3 * jnp.ones(2, np.float32)


def components():
    ring = lt.ring(4)
    return [
        *map(network, MODELS),
        *(row.input for row in ROWS.values() if not isinstance(row.input, lt.Stimulus)),
        lt.Stimulus(ramp, cells=[0]),
        *(kind.system for kind in KINDS.values()),
        lt.excitatory_inhibitory(4, 2, 1, 1, 1, 1),
        lt.graph([("a", "b"), ("b", "c")]),
        *(lt.GABA_A(ring, 0.1), lt.Sinusoidal(ring, 0.1), lt.Kinetic(ring, 0.1, alpha=1, beta=2, reversal=0)),
        *(lt.HeldNoise(0.1, cells=slice(2)), lt.OUNoise(0.1, 2), lt.Sampled(np.arange(3.0), 0.1)),
        *(lt.Pulse(1, 2, 3, cells=[1]), lt.PulseTrain(1, 3, 2), lt.Sine(1, 2)),
        lt.SpikeTimes([0.5, 1], g=0.1, into="V", targets=[1, 0]),
        *(lt.Activity(), lt.Bursts(), lt.Chi(), lt.Measure(extremes), lt.Memory(reference=np.ones(3))),
        *(lt.Peaks(), lt.PhaseOrder(), lt.PhaseVelocity(), lt.Rate(), lt.Spikes(), lt.Synchrony()),
        lt.Trace(cells=["a"]),
    ]


@pytest.mark.parametrize("through", [pickled, copy.copy, copy.deepcopy])
def test_every_public_class_comes_back_equal(through):
    parts = components()
    for part in parts:
        assert_equal(through(part), part)
    networks = [part for part in parts if isinstance(part, lt.Network)]
    met = {type(x) for x in (*parts, *(x for net in networks for x in (net.model, *net.inputs.values())))}
    public = {x for x in map(vars(lt).get, lt.__all__) if inspect.isclass(x) and issubclass(x, Component)}
    assert public - met == {lt.Coupling, lt.Flow, lt.Map, lt.ResetFlow}


def test_a_stimulus_keeps_the_numbers_that_it_read_when_it_was_made():
    times, pattern = np.arange(3.0), np.array([1.0, 2.0])
    stimuli = []
    for slope in (0.5, 2.0):
        stimuli.append(lt.Stimulus(lambda t: jax.nn.relu(slope * t) * pattern + jnp.interp(t, times, times)))  # noqa: B023
    pattern[:] = 0

    class Echo(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": current}

    for slope, stimulus in zip((0.5, 2.0), pickle.loads(cloudpickle.dumps(stimuli))):
        run = lt.simulate(lt.Network(Echo(), drive=stimulus), steps=3, state={"x": 0}, backend="xla")
        np.testing.assert_allclose(run.state["x"], slope * 2 * np.array([1, 2]) + 2)


def test_a_stimulus_whose_operations_have_changed_is_refused_unless_it_bound_them():
    n = 2
    loose, bound = lt.Stimulus(lambda t: t**n), lt.Stimulus(lambda t, n=n: t**n)
    n = 3
    with refused("cannot be pickled: its function no longer does what it did"):
        cloudpickle.dumps(loose)
    assert pickle.loads(cloudpickle.dumps(bound))._traced({}, 3.0) == 9
    assert copy.deepcopy(loose)._traced({}, 3.0) == 9


def test_a_class_that_comes_back_still_follows_its_globals_and_takes_subclasses(script):
    back = pickle.loads(cloudpickle.dumps(script.Logistic(r=2.0)))
    script.OFFSET = 0.125

    class Scaled(script.Logistic):
        scale: float = 2.0

    for model in (back, Scaled(r=2.0), Scaled(power=1).replace(r=2.0)):
        assert lt.simulate(model, steps=1, state={"x": 0.5}, backend="xla").state["x"] == 0.75
    assert Scaled().parameters == {"r": 3.9, "scale": 2.0}


def test_a_model_may_have_a_base_with_another_metaclass(script):
    class Named(typing.Protocol):
        def name(self):
            return type(self).__name__

    class Registered(metaclass=type("Registry", (abc.ABCMeta,), {})):
        pass

    class First(script.Logistic, Named):
        pass

    class Second(lt.Rulkov, Registered):
        pass

    assert First(r=2.0).name() == "First"
    assert Second(sigma=0.25).parameters["sigma"] == 0.25


@pytest.mark.slow
def test_a_new_process_gives_the_same_runs(script, tmp_path):
    net = lt.Network(
        script.Damped(r=2.8, power=2, loss=np.linspace(0.4, 0.6, 4)),
        pull=script.Pull(lt.ring(4), 0.01, gain=0.5, delay=2),
        drive=lt.Stimulus(lambda t: 0.01 * jnp.sin(t)),
        noise=lt.HeldNoise(0.01, strength=lambda state: state["x"]),
    )
    record = {"x": lt.Trace(), "top": lt.Measure(lambda state: state["x"].max())}
    job = functools.partial(lt.simulate, steps=20, record=record)
    first = job(net, state={"x": 0.5}, seed=3)
    streamed = job(net, state={"x": 0.5}, seed=3, stream=tmp_path / "run.nc")
    loaded = lt.load(tmp_path / "run.nc", system=net)
    calls = [
        functools.partial(lt.simulate, script.Logistic(r=2.8), steps=500, state={"x": 0.3}, backend="xla"),
        functools.partial(lt.simulate, script.Tired(4.0), steps=5, dt=0.1, state={"v": 0}, backend="xla"),
        functools.partial(job, net, state={"x": 0.5}, seed=3),
        *(functools.partial(job, run.system, start=run) for run in (first, streamed, loaded)),
        functools.partial(copy.deepcopy, [streamed, loaded]),
    ]
    logistic, tired, again, *carried_on, copies = in_new_process(*calls)
    assert logistic.state["x"] == pytest.approx(1 - 1 / 2.8, rel=1e-12)
    assert tired.state["v"] == pytest.approx(0.5 / 4, rel=1e-12)
    assert type(logistic.system) is script.Logistic
    for run in (again, *copies):
        assert_same(run, first)
    for run in (*carried_on, job(again.system, start=again)):
        assert_same(run, job(net, start=first))


def results():
    """One of each kind, as small as will do."""
    an, rng = lt.analysis, np.random.default_rng(0)
    series = np.sin(0.3 * np.arange(1500)) + 0.01 * rng.normal(size=1500)
    cell, short = lt.FitzHughNagumo(I=0.5), {"steps": 200, "dt": 0.5, "backend": "xla"}
    recorders = (lt.Chi(), lt.Spikes(), lt.PhaseOrder(("v", "w"), center=(0, 1)), lt.Synchrony(), lt.Memory())
    run = lt.simulate(cell.replace(I=[0.5, 0.6]), record=dict(zip("abcde", recorders)), **short)
    trace = lt.simulate(cell, record={"v": lt.Trace("v")}, **short)["v"]
    region = {"v": (-3, 3), "w": (-3, 3)}
    return [
        run,
        an.branches(cell, "I", (0, 0.5), region, step=0.1, starts=2),
        an.fixed_points(cell, region, starts=2),
        an.nullclines(cell, region, resolution=10),
        an.cell_regime(cell, **short),
        an.census(cell, 2, **short),
        an.locking(lt.Pacemakers(), cycles=20, transient=10, max_period=5),
        an.orbit_diagram(cell, "I", [0.4, 0.5], **short),
        lt.lyapunov(cell, **short),
        an.master_stability(cell, [0.1], **short),
        an.covariant_vectors(cell, **short),
        lt.fit(cell, {"v": trace[:40]}, params=["I"], dt=0.5, iterations=1, backend="xla"),
        an.autocorrelation(series),
        an.correlation_dimension(series, dimension=2, delay=5),
        an.false_nearest_neighbors(series, delay=5, max_dimension=2),
        an.largest_exponent(series, dimension=2, delay=5),
        an.mutual_information(series),
        an.kuramoto_order(phases=rng.normal(size=(5, 3))),
        an.power_spectrum(series),
        an.spiral_tips(*np.mgrid[-1:1:4j, -1:1:4j], center=(0, 0)),
    ]


def kinds_in(value):
    if isinstance(value, Result):
        return {type(value)} | kinds_in([getattr(value, field.name) for field in dataclasses.fields(value)])
    members = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return set().union(*map(kinds_in, members))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the runs are too short to be trusted
def test_every_result_comes_back_equal_from_a_new_process(tmp_path):
    (tmp_path / "v.csv").write_text("time,v\n0,1\n1,2\n")
    made = [*results(), lt.read_series(tmp_path / "v.csv")]
    assert set(Result.__subclasses__()) - kinds_in(made) == set()
    back, shown = in_new_process(functools.partial(copy.deepcopy, made), functools.partial(repr, made))
    assert shown == repr(made)
    for result, sent in zip(made, back):
        for found in (sent, pickled(result), copy.copy(result)):
            assert_equal(found, result)
