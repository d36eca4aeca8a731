"""Every recorder against NumPy on the full trace, in a run whose chunks divide none of the spacings."""

import numpy as np
import pytest

import lattice as lt
from lattice.simulation import pace
from tests import oracles

STEPS, CHOSEN = 250, [17, 3, 3, 30]
START = oracles.rulkov_start((5, 7))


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
    }
    net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid((5, 7)), g=0.08, normalize=True))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pace, "steps_per_chunk", lambda *args, **kwargs: 50)
        return lt.simulate(net, steps=STEPS, state=START, record=record, backend=request.param)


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
