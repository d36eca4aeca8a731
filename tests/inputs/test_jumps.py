"""Jumps at the values where a step's bookkeeping could lose them: 0, both signs, ties and brief synapses."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lattice as lt
from lattice.backends.sums.xla_sums import stepper_of
from lattice.core.protocol import Setting, anatomy
from tests.advice.messages import warned

pytestmark = pytest.mark.usefixtures("unoptimised")
SPIKE = np.log(2)  # of an IntegrateAndFire cell with I = 2 that starts at 0


def listener(g, weight=1.0, backend="xla", dtype=None, **options):
    synapse = lt.OnSpike(lt.graph([(0, 1)], weights=jnp.reshape(weight, 1)), g, **options)
    net = lt.Network(lt.IntegrateAndFire(I=np.array([2.0, 0.0])), syn=synapse)
    run = lt.simulate(
        net, duration=1.2, dt=0.01, integrator="heun", state={"V": 0.0}, backend=backend, dtype=dtype
    )
    return run.state["V"][1]


def test_a_synapse_of_strength_0_has_its_slope():
    along = jax.jit(lambda both, way: jax.jvp(lambda both: listener(*both, into="V"), (both,), (way,))[1])
    at_no_g, nearby, at_no_weight = (
        along(np.array(both), np.array(way))
        for both, way in [([0.0, 1], [1.0, 0]), ([1e-9, 1], [1.0, 0]), ([1.0, 0], [0.0, 1])]
    )
    np.testing.assert_allclose([at_no_g, at_no_weight], nearby, rtol=1e-12)
    np.testing.assert_allclose(at_no_g, np.exp(SPIKE - 1.2), rtol=1e-4)


@pytest.mark.slow
def test_so_it_has_in_float32_on_fused():
    def end(weight):
        return listener(1.0, weight, backend="fused", dtype="float32", tau=1.0)

    np.testing.assert_allclose(
        jax.jvp(end, (0.0,), (1.0,))[1], (1.2 - SPIKE) * np.exp(SPIKE - 1.2), rtol=1e-4
    )


@pytest.mark.slow
def test_spikes_from_outside_of_size_0_have_their_slopes_and_are_lost_in_a_held_cell():
    """The cells are held until 0.25, which lies within the step of the first two spikes."""

    def end(g):
        net = lt.Network(
            lt.IntegrateAndFire(refractory=np.full(4, 0.25)),
            jumps=lt.SpikeTimes([0.22, 0.28], targets=[0, 1], weights=jnp.full(2, g), g=1.0, into="V"),
            decays=lt.SpikeTimes([0.33], g=g, tau=1.0, cells=2),
            random=lt.Poisson(20.0, g=g, into="V", cells=3),
        )
        return lt.simulate(net, steps=10, dt=0.1, state={"V": 1.0}, backend="xla").state["V"]

    both = jax.jit(lambda g: jax.jvp(end, (g,), (1.0,)))
    slopes = both(0.0)[1]
    np.testing.assert_allclose(slopes, both(0.01)[0] / 0.01, rtol=1e-9)
    np.testing.assert_allclose(slopes[:3], [0, np.exp(-0.72), 0.67 * np.exp(-0.67)], rtol=2e-3)
    assert slopes[3] > 5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The derivative of a single sample is right")
def test_a_fit_leaves_a_strength_of_0():
    synapse = lt.OnSpike(lt.graph([(0, 1)]), 0.0, into="V")
    found = lt.fit(
        lt.Network(lt.IntegrateAndFire(I=np.array([2.0, 0.0])), syn=synapse),
        {"V": 0.3 * np.exp(SPIKE - 1.2)},
        params=["syn.g"],
        duration=1.2,
        dt=0.01,
        state={"V": 0.0},
        integrator="heun",
        record={"V": lt.Trace(every=120)},
        measure=lambda run: {"V": run["V"][0, 1]},
        optimizer=optax.lbfgs(),
        backend="xla",
    )
    assert found.parameters["syn.g"] == pytest.approx(0.3, rel=1e-3)


def test_a_refractory_time_has_its_slope_at_0_and_at_a_whole_number_of_steps():
    """V = t - 1 - refractory after the first spike, which falls on the end of a step."""

    def end(refractory):
        cell = lt.IntegrateAndFire(I=1.0, g=0.0, refractory=refractory)
        state = {"V": np.array([0, 0, 0.05])}
        return lt.simulate(cell, steps=14, dt=0.125, state=state, integrator="euler", backend="xla").state[
            "V"
        ]

    np.testing.assert_allclose(jax.jvp(end, (np.array([0, 0.25, 0]),), (np.ones(3),))[1], -1)


def test_jumps_of_both_signs_in_one_list_are_those_of_two():
    def run(**inputs):
        net, record = lt.Network(lt.IntegrateAndFire(), **inputs), {"s": lt.Spikes(times=False)}
        return lt.simulate(net, steps=1, dt=0.1, state={"V": 0.95}, record=record, backend="xla")

    one = run(both=lt.SpikeTimes([0.01, 0.09], weights=np.array([-0.1, 0.09]), g=1.0, into="V"))
    two = run(down=lt.SpikeTimes([0.01], g=-0.1, into="V"), up=lt.SpikeTimes([0.09], g=0.09, into="V"))
    assert one["s"].count == 0 and one.state["V"] == pytest.approx(float(two.state["V"]), rel=1e-14)
    assert one.state["V"] == pytest.approx(np.dot([0.95, -0.1, 0.09], np.exp([-0.1, -0.09, -0.01])), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wiring", "delay", "backend"),
    [
        (lt.graph([(0, 1), (2, 1)], weights=[-0.1, 0.09]), None, "fused"),
        (lt.graph([(0, 1), (2, 1)], weights=[-0.1, 0.09]), np.array([0.1, 0.1]), "fused"),
        (lt.grid(3, kernel=np.array([-0.1, 0, 0.09])), None, "xla"),
    ],
)
def test_edges_of_both_signs_make_no_spike(wiring, delay, backend):
    """The outer cells fire at 0.01 and 0.09, and the middle one rests just below its threshold."""
    cells = lt.IntegrateAndFire(
        I=np.array([1.0, 0, 1]), g=np.array([0, 1.0, 0]), V_rest=np.array([0, 0.995, 0])
    )
    net = lt.Network(cells, syn=lt.OnSpike(wiring, np.array([0, 1.0, 0]), into="V", delay=delay))
    steps = 1 if delay is None else 2
    end = lt.simulate(net, steps=steps, dt=0.1, state={"V": [0.99, 0.995, 0.91]}, backend=backend).state["V"]
    assert end[1] == pytest.approx(0.995 - 0.1 * np.exp(-0.09) + 0.09 * np.exp(-0.01), abs=1e-3)


@pytest.mark.parametrize("backend", ["xla", pytest.param("fused", marks=pytest.mark.slow)])
def test_a_synapse_briefer_than_the_step_brings_its_charge(backend):
    """Cell 0 fires at 0.098, into perfect integrators. As many others get that spike from a list."""
    tau = np.array([1, 0.001, 0.03, 0.099, 1, 0.001, 0.03, 0.099])
    net = lt.Network(
        lt.IntegrateAndFire(I=0.1 * np.eye(8)[0], g=0.0, V_threshold=np.r_[1, np.full(7, 9)]),
        syn=lt.OnSpike(lt.graph([(0, 1), (0, 2), (0, 3)], 8), 1 / tau, tau=tau),
        given=lt.SpikeTimes([0.098], g=1 / tau, tau=tau, cells=[5, 6, 7]),
    )
    record = {name: lt.Trace(name) for name in ("V", "syn.s")}
    run = lt.simulate(
        net, steps=4, dt=0.1, state={"V": 0.9902 * np.eye(8)[0]}, record=record, backend=backend
    )
    left = np.exp(-(0.1 * np.arange(1, 5)[:, None] - 0.098) / tau[1:4])
    np.testing.assert_allclose(run["syn.s"][:, 1:4], left / tau[1:4], atol=1e-9)
    np.testing.assert_allclose(run["V"][:, [1, 2, 3, 5, 6, 7]], np.tile(1 - left, 2), atol=1e-9)


def test_a_jump_at_the_end_of_a_refractory_time_counts_in_float32():
    net = lt.Network(
        lt.IntegrateAndFire(refractory=5.0), syn=lt.SpikeTimes(5 * np.arange(8.0), g=2.0, into="V")
    )
    for dt, first in [(0.1, 0.0), (0.1, 1.03), (0.01, 1.037)]:
        changed, record = net.replace(times=first + 5 * np.arange(8.0)), {"s": lt.Spikes(times=False)}
        run = lt.simulate(changed, steps=4000, dt=dt, dtype="float32", record=record, backend="xla")
        assert run["s"].count == 8


@pytest.mark.slow
def test_poisson_jumps_reach_reset_cells_on_a_masked_grid():
    """Some 30 jumps come in each step, and each cell fires at most once in it."""
    gap = lt.Electrical(lt.grid((3, 3), mask=np.arange(9).reshape(3, 3) > 0), 0.1)
    net = lt.Network(lt.IntegrateAndFire(), gap=gap, drive=lt.Poisson(300.0, g=1.0, into="V"))
    run = lt.simulate(
        net, steps=3, dt=0.1, integrator="euler", record={"s": lt.Spikes(times=False)}, backend="xla"
    )
    np.testing.assert_array_equal(run["s"].count.ravel(), [0, *[3] * 8])


def test_an_empty_list_keeps_its_targets(tmp_path):
    net = lt.Network(lt.Rulkov(sigma=np.zeros(2)), cue=lt.SpikeTimes([], targets=[], g=1.0))
    lt.simulate(net, steps=1, backend="xla").save(tmp_path / "run.nc")
    for system in net, lt.load(tmp_path / "run.nc").system:
        with pytest.raises(ValueError, match="targets must have one entry for each of the 2 times"):
            system.replace(times=[1.0, 2.0])


def test_hooks_that_nothing_calls_draw_a_warning():
    class Scaled(lt.OnSpike):
        def emit(self, state):
            return 0.5

    class Resetting(lt.Additive):
        def reset(self, state):
            return {}

    class Helped(Resetting):
        def emit(self, state):
            return self.reset(state)

    with warned("is never called, since a spike only makes a variable"):
        Scaled(lt.ring(3), 1.0)
    with warned(".reset is never called, since only a cell is reset"):
        Resetting(lt.ring(3), 1.0)
    Helped(lt.ring(3), 1.0)


@pytest.mark.slow
def test_the_ways_out_of_those_warnings():
    """A factor in g is tested above, and own couplings in test_own_couplings.py."""

    class Counting(lt.ResetFlow):
        variables = ("V", "own", "heard")

        def derivative(self, state, current):
            return {"V": 1 - state["V"], "own": 0.0, "heard": 0.0}

        def reset(self, state):
            return {"V": -1.0, "own": state["own"] + 1}

    net = lt.Network(Counting(), syn=lt.OnSpike(lt.ring(3), 0.5, into="heard"))
    end = lt.simulate(
        net, duration=3, dt=0.05, state={"V": -1.0, "own": 0.0, "heard": 0.0}, backend="xla"
    ).state
    np.testing.assert_allclose([end["own"], end["heard"]], 3 // SPIKE)


class Wandering(lt.Flow):
    """x rises through 0 at t = 1, and y counts the spikes that arrive."""

    variables = ("x", "y")

    def derivative(self, state, current):
        return {"x": 1.0, "y": 0.0}


def test_noise_at_the_level_of_a_synapse_draws_a_warning():
    def counts(steps=2000, sigma=0.1, into="x", **options):
        synapse = lt.OnSpike(lt.ring(20, directed=True), 1.0, into="y", level=0.0, **options)
        net = lt.Network(Wandering(), syn=synapse, noise=lt.WhiteNoise(sigma, into=into))
        return lt.simulate(net, steps=steps, dt=1e-3, state={"x": -1.0, "y": 0.0}, backend="xla").state["y"]

    with warned("Give that OnSpike a rearm= far below the level"):
        assert counts().max() > 1.5
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(counts(rearm=-0.5), 1)
        np.testing.assert_allclose(counts(sigma=0.0), 1)
        counts(steps=0, into="y")


def test_a_synapse_under_a_step_keeps_its_other_inputs():
    synapse = lt.OnSpike(lt.ring(3), 1.0, tau=0.08)
    net = lt.Network(lt.IntegrateAndFire(I=0.0), syn=synapse, tonic=lt.Constant(5.0, into="syn.s"))
    run = lt.simulate(net, duration=30, dt=0.1, state={"V": 0.0}, backend="xla")
    np.testing.assert_allclose([run.state["syn.s"], run.state["V"]], 5.0 * 0.08)


def test_only_both_signs_and_brief_synapses_add_to_a_step():
    def network(weights=(1.0, 2.0), tau=1.0):
        wiring = lt.graph([(0, 1), (1, 0)], weights=np.array(weights))
        return anatomy(lt.Network(lt.IntegrateAndFire(), syn=lt.OnSpike(wiring, 1.0, tau=tau)))

    def extras(system):
        setting = Setting(0.1, np.uint32(0), (2,), np.dtype(float), "euler")
        inputs = stepper_of(system, setting).surroundings
        return inputs.spike_links[0].unsigned is not None, bool(inputs.decays)

    for weights in (1.0, 2.0), (-1.0, 0.0):
        assert extras(network(weights).sized_for(0.1)) == (False, False)
    assert extras(network((1.0, -2.0), tau=0.05).sized_for(0.1)) == (True, True)
    changed = network().sized_for(0.1).replace({"syn.weights": np.array([1.0, -2.0]), "syn.tau": 0.05})
    assert extras(changed) == (True, True)
