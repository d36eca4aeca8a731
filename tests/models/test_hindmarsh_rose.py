"""Propagation below threshold. The references come from an independent implementation."""

import jax
import numpy as np
import pytest

import lattice as lt

AT_ZERO = {"x": 0.0, "y": 0.0, "z": 0.0}
WIRING = {"chain": lt.chain(10, directed=True), "loop": lt.graph([(0, 1), (1, 2), (2, 3), (3, 1), (3, 4)])}


def fires(system, duration=10_000, state=AT_ZERO, seed=0):
    """Which cells fire in the second half."""
    record = {"spikes": lt.Spikes(times=False)}
    run = lt.simulate(
        system, duration=duration, dt=0.1, state=state, seed=seed, record=record, backend="fused"
    )
    return run["spikes"].last > duration / 2


def driven(first, background, coupling):
    currents = jax.numpy.where(np.arange(coupling.topology.n) == 0, first, background)
    return lt.Network(lt.HindmarshRose(I=currents), link=coupling)


def assert_edges(success, edges, *columns, step=0.01):
    """For each column of settings, the current at the edge succeeds and the one a step below fails."""
    currents = np.concatenate([np.subtract(edges, step), edges])
    below, at = jax.jit(jax.vmap(success))(currents, *np.tile(columns, 2)).reshape(2, -1)
    np.testing.assert_array_equal(at, True)
    np.testing.assert_array_equal(below, False)


def test_lowest_current_that_fires():
    expected = [1.260, 1.268, 1.277, 1.287, 1.300, 1.312, 1.331, 1.332]

    def success(I, r):
        return fires(lt.HindmarshRose(I=I, r=r), duration=20_000)

    assert_edges(success, expected, 0.001 * np.arange(1, 9), step=0.001)


@pytest.mark.slow
def test_regimes_and_bursts_of_one_cell():
    record = {"spikes": lt.Spikes(), "bursts": lt.Bursts()}
    cells = lt.HindmarshRose(I=[1.29, 1.31, 3.33, 3.6, 2.0, 3.0])
    run = lt.simulate(
        cells, transient=5000, duration=5000, dt=0.1, state=AT_ZERO, record=record, backend="xla"
    )
    spikes = run["spikes"]
    assert spikes.count[0] == 0
    assert np.ptp(spikes.intervals(1)) < 0.11 and np.ptp(spikes.intervals(3)) < 0.11
    assert len(np.unique(spikes.intervals(2).round())) > 15
    for cell in [4, 5]:
        after_a_pause = spikes.times_of(cell)[1:][spikes.intervals(cell) > 70]
        onsets = run["bursts"].times_of(cell)
        assert 10 < len(after_a_pause) < spikes.count[cell] / 1.5
        np.testing.assert_allclose(onsets[onsets > spikes.times_of(cell)[0]], after_a_pause)


@pytest.mark.slow
def test_revival():
    net = driven(1.31, 1.29, lt.Electrical(WIRING["chain"], g=1))
    x = lt.simulate(net, duration=10_000, dt=0.1, state=AT_ZERO, record={"x": lt.Trace()}, backend="xla")["x"]
    peaks = [1.60, 1.64, 1.70, 1.70, 1.41, 0.41, 0.77, 1.12, 1.29, 1.61]
    np.testing.assert_allclose(x[50_000:].max(axis=0), peaks, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wiring", "first", "g", "expected"),
    [
        ("chain", 1.30, [0.2, 0.3, 0.4, 0.6, 1.0, 1.5, 2.0], [1.26, 1.14, 1.07, 0.93, 0.71, 0.76, 0.81]),
        ("loop", 1.31, [0.4, 0.6, 1.0, 1.5, 2.0], [1.27, 1.20, 1.11, 1.05, 1.04]),
    ],
)
def test_propagation_through_gap_junctions(wiring, first, g, expected):
    def success(background, g):
        return fires(driven(first, background, lt.Electrical(WIRING[wiring], g)))[-1]

    assert_edges(success, expected, g)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("wiring", "expected"),
    [
        ("chain", [0.94, 1.09, 1.14, 1.15, 0.68, 0.86, 0.95, 0.99, 0.57, 0.68, 0.80, 0.82]),
        ("loop", [0.95, 1.10, 1.17, 1.21, 0.68, 0.84, 0.95, 0.97, 0.62, 0.66, 0.78, 0.81]),
    ],
)
def test_propagation_through_chemical_synapses(wiring, expected):
    def success(background, g, steepness):
        return fires(driven(1.31, background, lt.Sigmoidal(WIRING[wiring], -g, steepness=steepness))).all()

    # The references are upper edges of failure: seven columns also have lone successes further down.
    assert_edges(success, expected, np.repeat([0.4, 1, 2], 4), np.tile([2.5, 5, 7.5, 10], 3))


@pytest.mark.slow
def test_the_loop_sustains_itself():
    def sustained(background, g, seed):
        return fires(
            driven(0, background, lt.Sigmoidal(WIRING["loop"], -g, steepness=5)), state={}, seed=seed
        )

    # The published edge is at 0.9 for g 1, and moves by up to 0.3 with the start.
    background, g = np.repeat([[1.2, 0.5, 1.2], [1, 1, 0]], 4, axis=1)
    above, below, uncoupled = np.reshape(
        jax.jit(jax.vmap(sustained))(background, g, np.arange(12)), (3, 4, 5)
    )
    assert above[:, 1:].all(axis=1).any() and not above[:, 0].any()
    assert not below.any() and not uncoupled.any()
