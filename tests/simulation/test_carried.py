"""A state that is carried on to another time step, other delays or other cells."""

import gc
import pickle
import warnings

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.simulation import origins
from tests.advice.messages import refused, warned

pytestmark = pytest.mark.usefixtures("unoptimised")
XLA = {"backend": "xla"}


class Charge(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current}


def wave(**options):
    """With the past cos t, the solution is cos t."""
    return lt.Network(Charge(), loop=lt.Additive(lt.graph([(0, 0)], n=1), -1, delay=np.pi / 2, **options))


@pytest.fixture(scope="module")
def first():
    return lt.simulate(wave(), duration=5, dt=0.01, state={"x": np.cos}, **XLA)


def test_the_past_is_resampled_for_another_dt(first):
    later = lt.simulate(wave(), duration=3, dt=0.02, start=first, **XLA)
    assert (later.step, later.time) == (400, 8)
    assert later.state["x"] == pytest.approx(np.cos(8), abs=2e-8)
    for state in first.state, {**first.state}, pickle.loads(pickle.dumps(first)).state:
        anew = lt.simulate(wave(), duration=3, dt=0.02, state=state, **XLA)
        assert (anew.time, anew.state["x"]) == (3, later.state["x"])


def test_a_copy_of_a_past_tells_its_dt_by_its_length(first):
    copy = jax.tree.map(lambda x, plain: x + plain, first.state, {"x": 0.0, "past.x": 0.0})
    with warned("rows where this run keeps", "160 rows", "start="):
        lt.simulate(wave(), duration=3, dt=0.02, state=copy, **XLA)


@pytest.mark.slow
@pytest.mark.parametrize(("integrator", "order"), [("rk4", 4), ("heun", 2)])
@pytest.mark.parametrize("stride", [0.4, 10])
def test_resampling_keeps_the_order(integrator, order, stride):
    def error(dt):
        run = lt.simulate(wave(), steps=0, dt=dt / stride, integrator=integrator, state={"x": np.cos}, **XLA)
        end = lt.simulate(wave(), duration=2, dt=dt, start=run, **XLA)
        direct = lt.simulate(wave(), duration=2, dt=dt, integrator=integrator, state={"x": np.cos}, **XLA)
        return abs(end.state["x"] - direct.state["x"])[0]

    assert error(0.02) < (0.02 * max(1, 1 / stride)) ** order / 5


def test_a_clock_between_two_steps_is_refused(first):
    with refused("which is no whole number of steps of dt=", "reads 5", f"take dt={5 / 167!r}"):
        lt.simulate(wave(), steps=100, dt=0.03, start=first, **XLA)
    for options, end in (
        ({"dt": 5 / 167, "start": first}, 5 + 500 / 167),
        ({"dt": 0.03, "state": first.state}, 8),
    ):
        assert lt.simulate(wave(), steps=100, **options, **XLA).state["x"] == pytest.approx(
            np.cos(end), abs=1e-7
        )


@pytest.mark.slow
def test_stimuli_and_refractory_times_go_on_at_another_dt():
    """The cell fires at 1.03 and is held until 2.03. The pulse then adds 0.5."""
    cell = lt.Network(Perfect(refractory=1.0), on=lt.Pulse(1.0, start=0, duration=2.53))
    run = lt.simulate(cell, duration=1.5, dt=0.1, state={"V": -0.03}, **XLA)

    def end(dt, steps):
        return lt.simulate(cell, steps=steps, dt=dt, start=run, **XLA).state["V"]

    assert end(0.01, 300) == pytest.approx(0.5, abs=1e-12)
    fitting, between = jax.vmap(lambda dt: end(dt, 300))(np.array([0.01, 0.011]))
    assert fitting == pytest.approx(0.5, abs=1e-12) and np.isnan(between)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, 0])
def test_a_longer_dt_does_not_draw_the_same_noise_again(seed):
    net = lt.Network(Charge(), noise=lt.WhiteNoise(np.ones(2000)))
    zero = {"x": np.zeros(2000)}
    run = lt.simulate(net, steps=20, dt=0.1, state=zero, **XLA)
    later = lt.simulate(net, steps=20, dt=0.2, start=run, state=zero, seed=seed, **XLA)
    assert abs(np.corrcoef(run.state["x"], later.state["x"])[0, 1]) < 0.1  # the same draws would give 0.5
    assert np.var(later.state["x"]) == pytest.approx(4, rel=0.15)


def test_padding_is_never_taken_for_the_past():
    net, course = wave(max_delay=4), np.cos(np.arange(-16, 1)[:, None] * 0.1)
    run = lt.simulate(net, steps=5, dt=0.1, state={"x": course}, **XLA)
    assert np.isfinite(run.state["past.x"][:, 0]).tolist() == [False] * 22 + [True] * 21
    for carried in {"start": run}, {"state": jax.tree.map(np.array, run.state), "dt": 0.1}:
        with refused("give a longer past or", "reaches back 21"):
            lt.simulate(net.replace(delay=3.0), steps=5, **carried, **XLA)
        end = lt.simulate(net, steps=5, **carried, **XLA)
        assert end.state["x"] == pytest.approx(np.cos(1), abs=2e-5)
    # At t = 0.5, the integral of cos(t - 2) over a further 0.5.
    end = lt.simulate(net.replace(delay=2.0), steps=5, start=run, **XLA)
    assert end.state["x"] == pytest.approx(np.cos(0.5) - np.sin(-1) + np.sin(-1.5), abs=2e-5)


@pytest.mark.slow
def test_the_ways_to_a_longer_delay():
    def carried_on(net):
        run = lt.simulate(net, steps=5, dt=0.1, state={"x": np.cos}, **XLA)
        longer = lt.Network(Charge(), loop=lt.Additive(lt.graph([(0, 0)], n=1), -1, delay=3))
        return run, lambda **options: lt.simulate(longer, steps=5, start=run, **options, **XLA).state["x"]

    exact = np.cos(0.5) - np.sin(-2) + np.sin(-2.5)
    _, go = carried_on(wave())
    with refused("give a longer past or"):
        go()
    assert go(state={"x": lambda t: np.cos(t + 0.5)}) == pytest.approx(exact, abs=1e-5)
    assert carried_on(wave(max_delay=3))[1]() == pytest.approx(exact, abs=1e-5)


@pytest.mark.slow
def test_a_delayed_run_is_carried_on_under_jit_and_vmap():
    def go(run, dt=None):
        return lt.simulate(run.system, duration=1, dt=dt, start=run, **XLA).state["x"][0]

    def begin(size):
        course = size * np.cos(np.arange(-33, 1)[:, None] * 0.05)
        return lt.simulate(wave(max_delay=3), duration=0.5, dt=0.05, state={"x": course}, **XLA)

    runs = jax.vmap(begin)(np.array([1.0, 2.0]))
    one = jax.tree.map(lambda x: x[0], runs)
    np.testing.assert_allclose(jax.vmap(go)(runs), np.cos(1.5) * np.array([1, 2]), atol=2e-6)
    assert jax.jit(go)(one) == pytest.approx(float(go(one)), abs=1e-14)
    assert jax.jit(lambda run: go(run, 0.025))(one) == pytest.approx(np.cos(1.5), abs=2e-6)


@pytest.mark.slow
def test_a_traced_delay_needs_only_the_past_that_it_reads():
    course = np.cos(np.arange(-40, 1)[:, None] * 0.05)

    @jax.jit
    @jax.value_and_grad
    def end(delay):
        net = wave(max_delay=4).replace(delay=delay)
        return lt.simulate(net, duration=1, dt=0.05, state={"x": course}, **XLA).state["x"][0]

    exact = 1 - np.sin(1 - 1.52) + np.sin(-1.52), np.cos(1 - 1.52) - np.cos(1.52)
    np.testing.assert_allclose(end(1.52), exact, atol=1e-5)
    assert np.isnan(end(2.1)).all()


def named(*edges, **options):
    return lt.Network(Charge(), link=lt.Additive(lt.graph([tuple(edge) for edge in edges]), 1.0, **options))


def by_name(run, variable="x"):
    return dict(zip(run.system.inputs["link"].topology.names, np.asarray(run.state[variable]).T.tolist()))


def test_named_cells_keep_their_own_state():
    run = lt.simulate(named("ab", "bc", "ca"), steps=0, dt=0.1, state={"x": [1, 2, 3]}, **XLA)
    for carried in {"start": run}, {"state": run.state, "dt": 0.1}:
        assert by_name(lt.simulate(named("bc", "ca"), steps=0, **carried, **XLA)) == {"a": 1, "b": 2, "c": 3}
    with warned("has none of these cells"):
        lt.simulate(named("xy", "yz"), steps=0, start=run, **XLA)
    copies = jax.tree.map(np.array, run.state)
    assert by_name(lt.simulate(named("xy", "yz"), steps=0, dt=0.1, state=copies, **XLA)) == {
        "x": 1,
        "y": 2,
        "z": 3,
    }


@pytest.mark.slow
def test_cells_come_and_go_with_their_pasts():
    state = {"x": lambda t: np.array([1, 2, 3]) + t}
    run = lt.simulate(named("ab", "bc", "ca", delay=0.2), steps=0, dt=0.1, state=state, **XLA)
    other = named("cd", "da", "ae", delay=0.2)
    drawn = by_name(lt.simulate(other, steps=0, dt=0.05, **XLA))
    later = lt.simulate(other, steps=0, dt=0.05, start=run, **XLA)
    assert by_name(later) == drawn | {"a": 1, "c": 3}
    pasts = by_name(later, "past.x")
    np.testing.assert_allclose(pasts["c"], 3 + 0.05 * np.arange(-7, 0))
    assert pasts["d"] == [drawn["d"]] * 7
    with warned("from its past to its start"):
        assert by_name(lt.simulate(other, steps=0, start=run, state={"x": 7}, **XLA))["d"] == 7


def test_an_origin_lives_as_long_as_its_array():
    gc.collect()
    before = len(origins._origins)
    state = lt.simulate(named("ab", "bc", "ca"), steps=0, dt=0.1, state={"x": [1, 2, 3]}, **XLA).state
    assert len(origins._origins) == before + 1
    del state
    gc.collect()
    assert len(origins._origins) == before


class Perfect(lt.ResetFlow):
    variables = ("V",)

    def derivative(self, state, current):
        return {"V": current}

    def spike_level(self):
        return 1.0

    def reset(self, state):
        return {"V": 0.0}


FIRES, TAU, G = 0.03, 10.0, 0.01
REST = {"state": {"V": 0}, "dt": 0.1, **XLA}


def relay(delay, wiring=((0, 1), (0, 2)), **options):
    """The first cell fires once. The synapses decay, and so tell how many spikes came, and when."""
    wiring = lt.graph(list(wiring)) if isinstance(wiring, tuple | list) else wiring
    return lt.Network(
        lt.IntegrateAndFire(I=0),
        kick=lt.SpikeTimes([FIRES], targets=[0], g=2, into="V"),
        syn=lt.OnSpike(wiring, G, tau=TAU, delay=delay, **options),
    )


def sent(net):
    return lt.simulate(net, duration=1, **REST)


def heard(time, delays):
    """The synapses at this time, after one spike with each of these delays."""
    ages = time - FIRES - np.asarray(delays)
    return np.where(ages > 0, G * np.exp(-ages / TAU), 0)


@pytest.mark.parametrize(("old", "new"), [(0.5, 1.8), (1.8, 0.5), (1.5, 1.8)])
def test_a_spike_arrives_once_when_the_delay_changes(old, new):
    net = relay(old, max_delay=1.8)
    end = lt.simulate(net.replace(delay=new), duration=1, start=sent(net), **XLA)
    np.testing.assert_allclose(end.state["syn.s"], heard(2, [np.inf, old, old]), atol=1e-13)


def test_a_part_of_what_is_due_is_refused():
    net = relay(1.8)
    run = lt.simulate(net.replace(delay=0.5), steps=0, start=sent(net), **XLA)
    copies = jax.tree.map(np.array, run.state)
    none = {name: x for name, x in copies.items() if "arriving" not in name}
    with refused("as a run left them, or none"):
        lt.simulate(run.system, steps=1, dt=0.1, state={"syn.arriving_size": copies["syn.arriving_size"]})
    for state, delay in (copies, 1.8), (none, np.inf):
        end = lt.simulate(run.system, duration=1, start=sent(net), state=state, **XLA)
        assert end.state["syn.s"][1] == pytest.approx(heard(2, delay), rel=1e-7)


@pytest.mark.slow
def test_spikes_of_each_edge_outlast_several_changes_and_a_file(tmp_path):
    delays = np.array([0.52, 3.14])
    run = sent(relay(delays))
    for net, dt in (relay(delays[::-1]), 0.1), (relay(0.3), 0.25):
        lt.simulate(net, duration=0.5, dt=dt, start=run, **XLA).save(tmp_path / "run.nc")
        run = lt.load(tmp_path / "run.nc")
    end = lt.simulate(relay(None), duration=4, dt=0.05, start=run, backend="fused")
    np.testing.assert_allclose(end.state["syn.s"], heard(6, [np.inf, *delays]), atol=1e-13)
    assert set(end.state) == {"V", "syn.s", "syn.spikes"}


@pytest.mark.slow
def test_spikes_of_both_signs_find_their_named_target_at_their_own_times():
    """Both fall in one old step, in which their weights cancel."""
    wiring = lt.graph([("a", "b"), ("a", "c"), ("a", "c")], weights=[1, 1, -1])
    run = sent(relay(np.array([2.0, 1.48, 1.55]), wiring))
    other = lt.Network(run.system.model, syn=relay(0.5, [("c", "b"), ("a", "b")]).inputs["syn"])
    end = lt.simulate(other, duration=2, **(REST | {"dt": 0.01, "state": run.state}))
    expected = [heard(3, 1.48) - heard(3, 1.55), heard(3, 2.0), 0]
    np.testing.assert_allclose(end.state["syn.s"], expected, atol=1e-13)


@pytest.mark.slow
def test_a_traced_delay_does_not_move_the_spikes_on_their_way():
    net = relay(1.5, max_delay=1.8)

    @jax.jit
    def end(delay, run):
        def synapse(delay):
            return lt.simulate(net.replace(delay=delay), duration=1, start=run, **XLA).state["syn.s"][1]

        return jax.jvp(synapse, (delay,), (1.0,))

    for delay in 0.5, 1.5, 1.8:
        np.testing.assert_allclose(end(delay, sent(net)), [heard(2, 1.5), 0], atol=1e-13)


@pytest.mark.slow
def test_a_spike_of_a_map_arrives_once():
    class Counter(lt.Map):
        variables = ("x", "n")

        def update(self, state, current):
            return {"x": state["x"] + 1, "n": state["n"] + current}

    def counted(*delays):
        nets = [
            lt.Network(Counter(), syn=lt.OnSpike(lt.graph([(0, 1)]), 1.0, delay=x, max_delay=7))
            for x in delays
        ]
        run = lt.simulate(nets[0], steps=3, state={"x": [-0.5, 5], "n": 0}, **XLA)
        return lt.simulate(nets[1], steps=9, start=run, record={"n": lt.Trace("n")}, **XLA)["n"][
            :, 1
        ].tolist()

    assert counted(5.5, 1) == [0, 0, 0, 0.5, 1, 1, 1, 1, 1]
    assert counted(1, 6) == [1] * 9


@pytest.mark.slow
def test_hysteresis_along_a_delay_resumes_with_its_spikes(tmp_path):
    def synapse(system, run):
        if run.step == 30 and not (tmp_path / "stopped").exists():
            (tmp_path / "stopped").touch()
            raise KeyboardInterrupt
        return float(run.state["syn.s"][1])

    def walk():
        options = {"duration": 1, "back": False, "checkpoint": tmp_path / "walk.ckpt", **REST}
        return lt.hysteresis(synapse, relay(2.5), {"delay": [2.5, 0.5, 2.0, 1.0]}, **options)

    with pytest.raises(KeyboardInterrupt):
        walk()
    np.testing.assert_allclose(walk(), heard(np.arange(1, 5), 2.5), atol=1e-13)


@pytest.mark.slow
def test_a_fitted_delay_does_not_move_the_spikes_on_their_way():
    run = sent(relay(1.5, max_delay=1.8))
    net = lt.Network(run.system.model, syn=run.system.inputs["syn"])
    options = {"record": {}, "measure": lambda run: {"s": run.state["syn.s"][1]}, "duration": 1, **XLA}
    with warnings.catch_warnings(action="ignore"):  # that the data do not determine the delay
        found = lt.fit(net, {"s": 2 * heard(2, 1.5)}, params=["syn.g", "delay"], start=run, **options)
    assert found.system.parameters["syn.g"] == pytest.approx(2 * G, rel=1e-5)
    assert found.system.parameters["syn.delay"] == pytest.approx(1.5)


@pytest.mark.slow
def test_a_traced_clock_between_two_steps_keeps_its_time(tmp_path):
    net = lt.Network(Charge(), on=lt.Constant(1.0))
    run = lt.simulate(net, steps=10, dt=0.1, state={"x": 0}, **XLA)
    jax.jit(lambda dt: lt.simulate(net, steps=10, dt=dt, start=run, **XLA))(0.3).save(tmp_path / "run.nc")
    later = lt.load(tmp_path / "run.nc", system=Charge)
    for dt, time in (0.3, 7), (0.5, 9):
        end = lt.simulate(net, steps=10, dt=dt, start=later, **XLA)
        assert end.time == pytest.approx(time) == end.state["x"]
    with refused("which is no whole number of steps of dt=", "reads 4"):
        lt.simulate(lt.Network(Charge(), on=lt.Pulse(1.0, start=5, duration=1)), steps=1, start=later)


@pytest.mark.slow
def test_padding_does_not_stop_a_search_for_nans():
    net, course = wave(max_delay=4), np.cos(np.arange(-16, 1)[:, None] * 0.1)
    with jax.debug_nans(True):
        run = lt.simulate(net, steps=5, dt=0.1, state={"x": course}, **XLA)
        assert lt.simulate(net, steps=5, start=run, **XLA).state["x"] == pytest.approx(np.cos(1), abs=2e-5)
        with refused("give a longer past or", "reaches back 21"):
            lt.simulate(net.replace(delay=3.0), steps=5, start=run, **XLA)


@pytest.mark.slow
def test_short_runs_with_spikes_on_their_way_are_the_carry_of_a_loop():
    def looped(first, then, delay):
        def go(_, run):
            return lt.simulate(then.replace(delay=delay), steps=5, dt=0.1, start=run, **XLA)

        return jax.lax.fori_loop(0, 3, go, lt.simulate(then, steps=5, start=first, **XLA))

    net = relay(1.8, max_delay=1.8)
    first = lt.simulate(net, steps=5, **REST)
    assert looped(first, net, 1.8).state["syn.s"][1] == pytest.approx(heard(2.5, 1.8))
    assert looped(first, net.replace(delay=0.7), 0.9).state["syn.s"][1] == pytest.approx(heard(2.5, 1.8))
    assert np.isnan(looped(first, net, 0.7).state["syn.s"][1])

    def synapse(delay):
        own = net.replace(delay=delay)
        return looped(lt.simulate(own, steps=5, **REST), own, delay).state["syn.s"][1]

    def unbroken(delay):
        return lt.simulate(net.replace(delay=delay), steps=25, **REST).state["syn.s"][1]

    def outlasted(first, second):
        run = lt.simulate(net.replace(delay=first), steps=4, **REST)
        return lt.simulate(net.replace(delay=second), steps=21, dt=0.1, start=run, **XLA).state["syn.s"][1]

    expected = jax.jvp(unbroken, (1.75,), (1.0,))
    with warned("Let the run outlast the delay"):
        np.testing.assert_allclose(jax.jvp(synapse, (1.75,), (1.0,)), expected, rtol=1e-12)
    np.testing.assert_allclose(jax.jvp(outlasted, (1.75, 1.75), (1.0, 7.0)), expected, rtol=1e-12)


@pytest.mark.slow
def test_spikes_that_a_traced_run_could_not_keep_are_missed():
    net = relay(1.8)

    def changed(steps):
        go = jax.jit(lambda run: lt.simulate(net.replace(delay=0.5), steps=steps, dt=0.1, start=run, **XLA))
        return lt.simulate(net, steps=0, start=go(sent(net)), **XLA)

    with refused("after that change last longer than the old delay"):
        changed(2)
    assert changed(19).state["syn.s"][1] == pytest.approx(heard(2.9, 1.8))


@pytest.mark.slow
def test_a_checkpoint_tells_two_padded_pasts_apart(tmp_path):
    def go(earliest):
        course = np.concatenate([[[earliest]], np.ones((16, 1))])
        run = lt.simulate(wave(max_delay=4), steps=5, dt=0.1, state={"x": course}, **XLA)
        state = run.state | {"x": 1.0}
        return lt.simulate(run.system, steps=1, dt=0.1, state=state, checkpoint=tmp_path / "run.ckpt", **XLA)

    with warnings.catch_warnings(action="ignore"):  # of the jump to the start
        assert go(1.0).state["x"] == go(1.0).state["x"]
        with pytest.raises(ValueError, match="without padding was"):
            go(2.0)
