"""A state that is carried on to another time step, other delays or other cells."""

import gc
import pickle

import jax
import jax.numpy as jnp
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
        with refused("steps, and the delay needs", "reaches back 21"):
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
    with refused("steps, and the delay needs"):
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


class Listener(lt.ResetFlow):
    """Jumps add up in n, and its integral m tells when they came. V fires once, if it starts above 0."""

    variables = ("V", "n", "m")

    def derivative(self, state, current):
        return {"V": jnp.where(state["V"] > -1, 1.0, 0.0), "n": 0.0, "m": state["n"]}

    def spike_level(self):
        return 1.0

    def reset(self, state):
        return {"V": -5.0}


FIRES = 0.03
SILENT = {"n": 0, "m": 0}
EULER = {"integrator": "euler", **XLA}  # which is exact for these cells, and quick to compile


def relay(delay, edges=((0, 1), (0, 2)), **options):
    return lt.Network(
        Listener(), syn=lt.OnSpike(lt.graph(list(edges)), 1.0, into="n", delay=delay, **options)
    )


def sent(net, duration):
    state = {"V": [1 - FIRES, -5, -5], **SILENT}
    return lt.simulate(net, duration=duration, dt=0.1, state=state, **EULER)


def assert_arrived(run, delays):
    np.testing.assert_allclose(run.state["n"], [0, 1, 1], atol=1e-12)
    np.testing.assert_allclose(run.time - run.state["m"][1:], FIRES + np.broadcast_to(delays, 2), atol=1e-9)


@pytest.mark.parametrize(("old", "new"), [(2.0, 5.0), (5.0, 2.0), (5.0, 0.5)])
def test_a_spike_arrives_once_when_the_delay_changes(old, new):
    net = relay(old, max_delay=5)
    run = lt.simulate(net.replace(delay=new), duration=3, start=sent(net, 3), **XLA)
    assert_arrived(lt.simulate(run.system, duration=3, start=run, **XLA), old)


@pytest.mark.slow
def test_spikes_of_each_edge_outlast_several_changes_and_a_file(tmp_path):
    delays = np.array([0.52, 3.14])
    run = sent(relay(delays), 1)
    for net, dt in (relay(delays[::-1]), 0.1), (relay(0.3), 0.25), (relay(None), 0.05):
        lt.simulate(net, duration=0.5, dt=dt, start=run, backend="fused").save(tmp_path / "run.nc")
        run = lt.load(tmp_path / "run.nc", Listener)
    end = lt.simulate(run.system, duration=4, start=run, backend="fused")
    assert_arrived(end, delays)
    assert set(end.state) == {"V", "n", "m", "syn.spikes"}


@pytest.mark.slow
def test_a_spike_finds_its_named_target_though_edges_are_reordered():
    run = sent(relay(np.array([2.0, 3.0]), [("a", "b"), ("a", "c")]), 1)
    other = relay(np.array([1.0, 2.0, 3.0]), [("c", "b"), ("a", "c"), ("a", "b")])
    end = lt.simulate(other, duration=4, dt=0.1, state=run.state, **EULER)
    np.testing.assert_allclose(end.state["m"], [5 - 3.03, 5 - 2.03, 0], atol=1e-9)


@pytest.mark.slow
def test_spikes_on_their_way_under_transformations():
    net = relay(2.0, max_delay=5)
    run = sent(net, 1)

    def late(delay, run):
        return 7 - lt.simulate(net.replace(delay=delay), duration=6, start=run, **XLA).state["m"][1]

    np.testing.assert_allclose(jax.vmap(late, (0, None))(np.array([0.5, 2, 5]), run), 2.03, atol=1e-9)
    assert jax.grad(late)(2.0, run) == 0
    assert jax.grad(lambda delay: late(3.0, sent(net.replace(delay=delay), 1)))(2.0) == pytest.approx(1)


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
    calls = []

    def heard(system, run):
        calls.append(float(run.time))
        if len(calls) == 3:
            raise KeyboardInterrupt
        return float(run.state["m"][1])

    def walk():
        path, state = {"delay": [3.0, 0.5, 4.0, 1.0, 5.0, 2.0]}, {"V": [1 - FIRES, -5, -5], **SILENT}
        options = {"duration": 1, "dt": 0.1, "back": False, "checkpoint": tmp_path / "walk.ckpt", **EULER}
        return lt.hysteresis(heard, relay(3.0, max_delay=5), path, state=state, **options)

    with pytest.raises(KeyboardInterrupt):
        walk()
    np.testing.assert_allclose(walk(), [0, 0, 0, 0.97, 1.97, 2.97], atol=1e-9)


def test_a_part_of_what_is_due_is_refused():
    net = relay(5.0)
    run = lt.simulate(net.replace(delay=2.0), duration=1, start=sent(net, 3), **XLA)
    copies = jax.tree.map(np.array, run.state)
    with refused("as a run left them, or none"):
        lt.simulate(run.system, steps=1, dt=0.1, state={"syn.arriving_size": copies["syn.arriving_size"]})
    none = {name: x for name, x in copies.items() if "arriving" not in name}
    assert not lt.simulate(run.system, duration=3, dt=0.1, state=none, **EULER).state["n"].any()
    assert lt.simulate(run.system, duration=3, dt=0.1, state=copies, **EULER).state["n"].tolist() == [0, 1, 1]


@pytest.mark.slow
def test_spikes_of_both_signs_keep_their_own_times_in_shorter_steps():
    """Both fall in one old step, in which their weights cancel."""
    wiring = lt.graph([(0, 2), (1, 2)], weights=[1, -1])
    net = lt.Network(Listener(), syn=lt.OnSpike(wiring, 1.0, into="n", delay=0.5))
    run = lt.simulate(net, steps=1, dt=0.1, state={"V": [0.985, 0.925, -5], **SILENT}, **EULER)
    end = lt.simulate(net, duration=1, dt=0.01, start=run, record={"n": lt.Trace("n", cells=2)}, **XLA)
    assert np.flatnonzero(abs(end["n"]) > 1e-9).tolist() == list(range(41, 47))
    assert end.state["m"][2] == pytest.approx(0.06, abs=1e-12)
