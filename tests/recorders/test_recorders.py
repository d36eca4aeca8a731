"""Every recorder against NumPy on the full trace, in a run whose chunks divide none of the spacings."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.simulation import pace
from tests import oracles

pytestmark = pytest.mark.usefixtures("unoptimised")

STEPS, CHOSEN = 250, [17, 3, 3, 30]
START = oracles.rulkov_start((5, 7))
NET = lt.Network(
    lt.Rulkov(), populations={"few": [17, 3, 30]}, gap=lt.Electrical(lt.grid((5, 7)), g=0.08, normalize=True)
)
POPULATION = {
    "rate": lt.Rate(window=20),
    "few rate": lt.Rate(window=21, every=7, cells="few"),
    "chi": lt.Chi(),
    "few chi": lt.Chi(every=3, cells="few"),
    "peaks": lt.Peaks(),
    "few peaks": lt.Peaks("y", cells="few"),
    "y": lt.Trace("y", cells="few"),
}


@pytest.fixture(scope="module", params=["xla", "fused"])
def run(request):
    record = {
        "x": lt.Trace(),
        "thin": lt.Trace(every=7, cells=CHOSEN),
        "one": lt.Trace(every=120, cells=9),
        "pair": lt.Trace(every=3, cells=[(1, 2), (4, 6)]),
        "max": lt.Measure(lambda state: {"x": state["x"].max()}, every=4),
        "activity": lt.Activity(every=6, window=3),
        "sync": lt.Synchrony(),
        "some": lt.Synchrony(every=5, cells=CHOSEN),
        "memory": lt.Memory(),
        "spikes": lt.Spikes(),
        "bursts": lt.Bursts(level=-0.5, rearm=-0.9, cells=CHOSEN),
        **POPULATION,
    }
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pace, "steps_per_chunk", lambda *args, **kwargs: 50)
        return lt.simulate(NET, steps=STEPS, state=START, record=record, backend=request.param)


@pytest.fixture
def x(run):
    return run["x"].reshape(STEPS, -1)


def test_traces(run, x):
    expected = oracles.rulkov_trace(START, 50, lambda x: oracles.grid_current(x, 0.08))["x"]
    np.testing.assert_allclose(run["x"][:50], expected, rtol=0, atol=1e-9)
    np.testing.assert_array_equal(run["x"][-1], run.state["x"])
    np.testing.assert_array_equal(run["thin"], x[6::7, CHOSEN])
    np.testing.assert_array_equal(run["one"], x[119::120, 9])
    np.testing.assert_array_equal(run["pair"], x[2::3, [9, 34]])
    np.testing.assert_array_equal(run["max"]["x"], x[3::4].max(1))
    assert run.times("one").tolist() == [120, 240]


def test_activity(run):
    expected = [(run["x"][end - 3 : end] > 0).any(0) for end in range(6, STEPS + 1, 6)]
    np.testing.assert_array_equal(run["activity"], expected)


def test_synchrony(run, x):
    for sync, values in [(run["sync"], x), (run["some"], x[4::5, CHOSEN])]:
        np.testing.assert_allclose(sync.m_t, values.var(1), atol=1e-12)
        np.testing.assert_allclose(sync.mean_field, values.mean(1), atol=1e-12)
        np.testing.assert_allclose([sync.m, sync.q], [values.var(), values.mean(1).var()])


def test_memory(run, x):
    expected = np.array([np.cov(row, START["x"].ravel(), bias=True)[0, 1] for row in x])
    np.testing.assert_allclose(run["memory"].c, expected, atol=1e-12)
    np.testing.assert_allclose(run["memory"].maxima(100), expected[:200].reshape(2, 100).max(1))


@pytest.mark.parametrize(
    ("name", "cells", "level", "rearm"), [("spikes", range(35), 0, 0), ("bursts", CHOSEN, -0.5, -0.9)]
)
def test_events(run, x, name, cells, level, rearm):
    events, values = run[name], np.vstack([START["x"].ravel(), x])
    times = [oracles.onsets(values[:, cell], level, rearm) for cell in cells]
    for index, expected in enumerate(times):
        np.testing.assert_array_equal(events.times_of(index), expected)
    intervals = np.concatenate([np.diff(t) for t in times])
    assert len(intervals) > 10
    np.testing.assert_array_equal(events.intervals(), intervals)
    np.testing.assert_allclose(events.rate.ravel(), [len(t) / STEPS for t in times])
    phases = 2 * np.pi * (np.array([t[0] if len(t) else np.nan for t in times]) / intervals.mean() % 1)
    np.testing.assert_allclose(events.phases.ravel(), phases)
    density, _ = np.histogram(phases[np.isfinite(phases)], 8, (0, 2 * np.pi), density=True)
    np.testing.assert_allclose(events.phase_distribution(8)[1], density)


def test_rate(run, x):
    above = np.vstack([START["x"].ravel(), x]) > 0
    spikes = above[1:] & ~above[:-1]
    for name, cells, window in [("rate", slice(None), 20), ("few rate", [17, 3, 30], 21)]:
        expected = [spikes[max(end - window, 0) : end, cells].mean() for end in run.times(name).astype(int)]
        assert max(expected) > 0
        np.testing.assert_allclose(run[name], expected, atol=1e-15)


def test_chi(run, x):
    for chi, values in [(run["chi"], x), (run["few chi"], x[2::3, [17, 3, 30]])]:
        expected = values.mean(1).var() / values.var(0).mean()
        np.testing.assert_allclose([chi.chi_squared, chi.chi], [expected, np.sqrt(expected)])
        np.testing.assert_allclose(chi.mean_field, values.mean(1), atol=1e-12)


def test_peaks(run):
    np.testing.assert_array_equal(run["peaks"], run["x"].max(0))
    np.testing.assert_array_equal(run["few peaks"], run["y"].max(0))


@pytest.mark.slow
def test_population_measures_are_the_same_under_jit_and_vmap(run):
    backend = run.backend

    def measure(sigma):
        net = NET.replace(sigma=sigma)
        return lt.simulate(net, steps=STEPS, state=START, record=POPULATION, backend=backend).records

    batch = jax.jit(jax.vmap(measure))(np.array([0.3, -0.25]))
    for name in POPULATION:
        for found, expected in zip(jax.tree.leaves(batch[name]), jax.tree.leaves(run[name]), strict=True):
            np.testing.assert_allclose(found[1], expected, atol=1e-6)
    assert not np.allclose(*batch["rate"])


class Ramp(lt.ResetFlow):
    variables = ("v",)
    slope: float = 0.25

    def derivative(self, state, current):
        return {"v": self.slope + current}

    def reset(self, state):
        return {"v": -1.0}


def test_rate_counts_resets_per_unit_of_time_and_still_cells_have_no_chi():
    record = {"rate": lt.Rate(window=80, every=40), "chi": lt.Chi(cells=1)}
    cells = Ramp(slope=np.array([0.25, 0.0]))
    run = lt.simulate(cells, duration=40, dt=0.1, state={"v": -0.51}, record=record, backend="xla")
    np.testing.assert_allclose(run["rate"], np.full(10, 0.25 / 2))
    assert np.isnan(run["chi"].chi)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.Rate(window=10, every=3), "multiple of every=3"),
        (lambda: lt.Rate(window=2.5), "window must be a whole number"),
        (lambda: lt.simulate(NET, steps=1, record={"chi": lt.Chi()}), "two samples"),
        (lambda: lt.simulate(NET, steps=0, record={"peaks": lt.Peaks()}), "one step"),
        (lambda: lt.simulate(NET, steps=5, record={"rate": lt.Rate(cells="fev")}), 'mean "few"'),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_regime_of_a_variable_in_small_units():
    class Turn(lt.Map):
        variables = ("x", "y")
        shrink: float = 1.0

        def update(self, state, current):
            x, y = state["x"], state["y"]
            return {"x": self.shrink * (0.6 * x - 0.8 * y), "y": self.shrink * (0.8 * x + 0.6 * y)}

    options = {"steps": 200, "state": {"x": np.full(3, 1e-9), "y": 0}, "record": {"s": lt.Synchrony()}}
    regimes = [lt.simulate(Turn(shrink), backend="xla", **options)["s"].regime for shrink in (1.0, 0.95)]
    assert regimes == ["complete", "quiescent"]
