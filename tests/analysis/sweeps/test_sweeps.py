import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.backends import devices
from tests.systems import DoubleWell, Henon, Linear

pytestmark = pytest.mark.usefixtures("unoptimised")


def last(system, x=1.0):
    return lt.simulate(system, steps=5, state={"x": x}, backend="xla").state["x"]


def test_labels_and_values_with_a_ragged_batch(compilations):
    a, x = np.linspace(0.5, 1, 7), [1.0, 2.0, 3.0]
    result = lt.sweep(last, Linear(), {"a": a, "x": x}, batch=4)
    assert result.dims == ("a", "x")
    np.testing.assert_allclose(result, np.outer(a**5, x))
    assert result.sel(a=1.0, x=2.0) == 2
    assert len(compilations) <= 2


def test_it_equals_single_runs_and_is_fused():
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((3, 4)), g=0.08))

    def measure(system, seed):
        run = lt.simulate(system, steps=50, seed=seed, record={"sync": lt.Synchrony()})
        return {"sync": run["sync"], "fused": run._fused}

    result = lt.sweep(measure, net, {"gap.g": [0.0, 0.05], "seed": range(3)})
    one = measure(net.replace(g=0.05), 2)["sync"]
    np.testing.assert_allclose(result["sync.m_t"][1, 2], one.m_t, rtol=1e-9)
    assert result["sync.regime"][1, 2] == one.regime
    assert result["fused"].all()


def test_a_diverged_point_is_marked_also_in_a_count():
    def spikes(system, x):
        return lt.simulate(
            system, steps=100, state={"x": x, "y": x}, record={"s": lt.Spikes()}, backend="xla"
        )["s"].count

    with pytest.warns(UserWarning, match="1 of 3 points diverged"):
        result = lt.sweep(spikes, Henon(), {"x": [0.1, 10, 0.2]})
    assert result.diverged.values.tolist() == [False, True, False]
    assert np.isnan(result[1])
    assert result[0] > 10


def test_whole_fields_as_values():
    fields = np.array([[0.5, 1.0], [1.0, 2.0], [0.0, 3.0]])
    np.testing.assert_allclose(lt.sweep(last, Linear(), {"a": fields}), fields**5)


def test_a_changed_closure_is_seen():
    scale = np.ones(2)

    def scaled(system):
        return system.a * scale

    lt.sweep(scaled, Linear(), {"a": [1.0]})
    scale = 2 * scale
    np.testing.assert_array_equal(lt.sweep(scaled, Linear(), {"a": [1.0]}), 2)


@pytest.mark.parametrize(
    ("function", "grid", "message"),
    [
        (last, {"b": [1]}, 'unknown parameter "b"'),
        (last, {"a": []}, "at least one"),
        (last, {"a": [np.nan]}, "must be finite"),
        (lambda s, a: last(s), {"a": [1]}, "both a parameter"),
        (last, {"seed": [1]}, "the function must take it"),
        (lambda s: float(last(s)), {"a": [1]}, "must compute with jax.numpy"),
        (lambda s: None, {"a": [1]}, "must return numbers"),
        (lambda s: jnp.zeros(10**9) + s.a, {"a": np.ones(10**4)}, "would take 80,000.0 GB"),
    ],
)
def test_bad_arguments(function, grid, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lt.sweep(function, Linear(), grid)


def test_a_sweep_resumes(tmp_path, monkeypatch):
    grid, to_host, calls = {"a": np.linspace(0, 1, 10)}, devices.to_host, []

    def interrupted(tree):
        if isinstance(tree, list):
            calls.append(1)
            if len(calls) == 3:
                raise KeyboardInterrupt
        return to_host(tree)

    whole = lt.sweep(last, Linear(), grid, batch=3)
    monkeypatch.setattr(devices, "to_host", interrupted)
    with pytest.raises(KeyboardInterrupt):
        lt.sweep(last, Linear(), grid, batch=3, checkpoint=tmp_path / "c.nc")
    assert lt.sweep(last, Linear(), grid, batch=3, checkpoint=tmp_path / "c.nc").identical(whole)
    assert len(calls) == 4 + 1
    with pytest.raises(ValueError, match="belongs to another call: the code of function"):
        lt.sweep(lambda s: last(s, 2.0), Linear(), grid, checkpoint=tmp_path / "c.nc")


@pytest.mark.slow
def test_four_devices_match_one():
    code = """
import numpy as np, lattice as lt
net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.ring(5), g=0.1), noise=lt.HeldNoise(0.1))
for backend in ("xla", "fused"):
    def end(system, seed):
        return lt.simulate(system, steps=30, seed=seed, backend=backend).state["x"]
    grid = {"model.sigma": np.linspace(0, 1, 7), "seed": [1, 2, 3]}
    one, four = (lt.sweep(end, net, grid, devices=d) for d in (None, 4))
    np.testing.assert_allclose(four, one, atol=1e-12)
"""
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True)


def loop(function=lambda system, run: run.state["x"], **options):
    tilts = {"tilt": np.linspace(-0.6, 0.6, 13)}
    return lt.hysteresis(
        function, DoubleWell(), tilts, duration=200, dt=0.1, state={"x": -1}, backend="xla", **options
    )


def test_hysteresis_jumps_at_the_folds():
    result = loop()
    fold = 2 / np.sqrt(27)
    np.testing.assert_array_equal(result.sel(direction="forward") > 0, result.tilt > fold)
    np.testing.assert_array_equal(result.sel(direction="backward") > 0, result.tilt > -fold)
    assert loop(back=False).equals(result.sel(direction="forward", drop=True))


def test_hysteresis_resumes(tmp_path):
    calls = []

    def measure(system, run):
        calls.append(1)
        if len(calls) == 18:
            raise KeyboardInterrupt
        return run.state["x"]

    with pytest.raises(KeyboardInterrupt):
        loop(measure, checkpoint=tmp_path / "c.nc")
    assert loop(measure, checkpoint=tmp_path / "c.nc").identical(loop())
    assert len(calls) == 26 + 1 + 2 + 2  # the interrupted one, two traces, and two points checked


def test_hysteresis_goes_on_past_a_divergence():
    with pytest.warns(UserWarning, match="1 of 3 points diverged"):
        result = lt.hysteresis(
            lambda s, run: run.state["x"],
            Linear(),
            {"a": [2, 1e300, 2]},
            steps=3,
            state={"x": 1},
            back=False,
            backend="xla",
        )
    np.testing.assert_array_equal(result, [8, np.nan, 64])


def test_lowest_is_not_misled_by_a_gap():
    def condition(system, edge):
        return ((system.a > edge) & (system.a < 0.45)) | ((system.a > 0.8) & (edge < 1))

    result = lt.analysis.lowest(
        condition, Linear(), "a", np.linspace(0, 1, 11), grid={"edge": [0.234, 0.5, 2]}, tolerance=1e-6
    )
    np.testing.assert_allclose(result, [0.234, 0.8, np.nan], atol=1e-6)
    assert result.monotonic.values.tolist() == [False, True, False]


def test_census_of_a_double_well():
    starts = np.append(np.linspace(-0.95, 1.95, 30), 1e6)
    found = lt.analysis.census(DoubleWell(), {"x": starts}, duration=10, transient=30, dt=0.1)
    np.testing.assert_array_equal(found.labels, np.append(starts[:-1] < 0, -1))
    np.testing.assert_allclose(found.shares, [20 / 31, 10 / 31])
    np.testing.assert_allclose([state["x"] for state in found.states], [1, -1])


def test_census_sees_one_chaotic_attractor():
    assert len(lt.analysis.census(Henon(), 20, region={"x": (-0.5, 0.5)}, steps=5000, transient=100)) == 1
    with pytest.raises(ValueError, match="pass region="):
        lt.analysis.census(Henon(), steps=10)


@pytest.mark.slow
def test_a_checkpoint_sees_what_only_the_kernel_holds(tmp_path):
    def peaks(variable):
        return lambda s: lt.simulate(s, steps=5, record={"p": lt.Peaks(variable)}, backend="fused")["p"]

    lt.sweep(peaks("x"), Henon(), {"a": [1.0]}, checkpoint=tmp_path / "c.nc")
    with pytest.raises(ValueError, match="the code of function changed"):
        lt.sweep(peaks("y"), Henon(), {"a": [1.0]}, checkpoint=tmp_path / "c.nc")


def test_a_path_widens_types_keeps_text_and_sees_closures(tmp_path):
    def measure(scale):
        def function(system, run):
            x = float(run.state["x"])
            return {"x": 0 if x < 0 else scale * x, "side": "low" if x < 0 else "the high one"}

        return function

    for _ in range(2):
        result = loop(measure(0.5), back=False, checkpoint=tmp_path / "c.nc")
        assert result["side"][[0, -1]].values.tolist() == ["low", "the high one"]
        assert result["x"][-1] == pytest.approx(0.5 * np.roots([-1, 0, 1, 0.6]).real.max())
    with pytest.raises(ValueError, match="the code of function changed"):
        loop(measure(2.0), back=False, checkpoint=tmp_path / "c.nc")


def test_an_unused_axis_and_a_short_pulse_are_noticed():
    with pytest.warns(UserWarning, match='does not depend on "a"'):
        lt.sweep(lambda s: last(Linear()), Linear(), {"a": [0.1, 0.2]})
    net = lt.Network(DoubleWell(), pulse=lt.Pulse(1.0, start=0, duration=1.0))
    with pytest.raises(ValueError, match="at least one step"):
        lt.sweep(lambda s: lt.simulate(s, steps=3, dt=0.1, backend="xla"), net, {"duration": [0.04, 1]})


def test_the_duration_of_a_pulse_can_be_swept_through_an_analysis_that_takes_a_duration():
    def charge(system, *, duration=5):
        return lt.simulate(system, duration=duration, state={"x": 0}, backend="xla").state["x"]

    net = lt.Network(Linear(a=1), push=lt.Pulse(1.0, 0.0, 1.0))
    np.testing.assert_allclose(lt.sweep(charge, net, {"duration": [2, 3]}), [2, 3])
