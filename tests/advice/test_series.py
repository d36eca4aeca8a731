import jax
import numpy as np
import pandas as pd
import pytest
from scipy.ndimage import gaussian_filter1d

import lattice as lt
from lattice import analysis
from tests.advice.messages import refused, warned
from tests.advice.systems import FIRING, close, simulate
from tests.systems import Logistic

slow = pytest.mark.slow


def henon(length):
    """Its exponent is 0.419 and its correlation dimension 1.21 (Sprott, Chaos and Time-Series Analysis)."""
    points = [(0.1, 0.1)]
    for _ in range(length + 99):
        x, y = points[-1]
        points.append((1 - 1.4 * x * x + y, 0.3 * x))
    return np.array(points[100:])


POINTS = henon(3000)
X = POINTS[:, 0]
PLANE = {"dimension": 2, "delay": 1}


def has_henons_exponent(series, **options):
    close(analysis.largest_exponent(series, **PLANE | options).exponent, 0.419, rtol=0.1)


def has_henons_dimension(series, **options):
    close(analysis.correlation_dimension(series, **options).dimension, 1.21, rtol=0.06)


def test_embeddings(memory):
    with refused("lower the dimension or the delay"):
        analysis.delay_embedding(np.arange(5), dimension=3, delay=3)
    assert analysis.delay_embedding(np.arange(5), dimension=2, delay=3).tolist() == [[0, 3], [1, 4]]
    assert analysis.delay_embedding(np.arange(5), dimension=3, delay=2).tolist() == [[0, 2, 4]]
    with refused("take the first minimum of the mutual information"):
        analysis.correlation_dimension(X, dimension=2, delay=None)
    with refused("pass dimension= and delay= to embed one variable"):
        analysis.correlation_dimension(X)
    has_henons_dimension(X, **PLANE)
    with warned("divide each by its standard deviation"):
        analysis.correlation_dimension(skewed := POINTS * [1, 1e4])
    has_henons_dimension(skewed / skewed.std(0))
    memory(1e6)
    with refused("lower the dimension"):
        analysis.delay_embedding(X, dimension=1000, delay=1)
    close(analysis.delay_embedding(X, **PLANE), np.c_[X[:-1], X[1:]])


def test_the_range_of_a_correlation_sum():
    with refused("move or widen it"):
        analysis.correlation_dimension(POINTS, fit_range=(1e-8, 2e-8))
    has_henons_dimension(POINTS, fit_range=(0.01, 0.2))
    with warned("look at lt.plot.correlation_sum, and pass fit_range="):
        short = analysis.correlation_dimension(POINTS[:150])
    assert len(lt.plot.correlation_sum(short).lines[0].get_xdata()) > 10
    close(analysis.correlation_dimension(POINTS[:150], fit_range=(0.03, 0.5)).dimension, 1.21, rtol=0.15)


def test_false_neighbours():
    with refused("lower one of them"):
        analysis.false_nearest_neighbors(X[:600], delay=1, theiler=200)
    assert analysis.false_nearest_neighbors(X[:600], delay=1, theiler=10).dimension == 2
    # An orbit of the logistic map, found backwards, that passes 1 / 2 and then rests at 0.
    orbit = [0.5, 1.0] + [0.0] * 2500
    for side in np.random.default_rng(0).choice([-1, 1], 400):
        orbit.insert(0, (1 + side * np.sqrt(1 - orbit[0])) / 2)
    with refused("leaves some points without any neighbour; lower it"):
        analysis.false_nearest_neighbors(orbit, delay=1, theiler=720, max_dimension=2)
    assert analysis.false_nearest_neighbors(orbit, delay=1, theiler=10, max_dimension=2).dimension == 1

    circle = np.sin(np.arange(4000) / 40)
    with warned("Take a longer delay, as from mutual_information, or a finer recording"):
        analysis.false_nearest_neighbors(coarse := np.round(circle, 2), delay=2, max_dimension=3)
    delay = analysis.mutual_information(coarse).first_minimum
    assert analysis.false_nearest_neighbors(coarse, delay=delay, max_dimension=3).dimension == 2
    assert analysis.false_nearest_neighbors(circle, delay=2, max_dimension=3).dimension == 2


def test_the_range_of_an_exponent():
    with refused("apart in the unit of dt; widen it"):
        analysis.largest_exponent(X, **PLANE, fit_range=(2.2, 2.4))
    has_henons_exponent(X, fit_range=(2, 8))
    with refused("take a longer series, or lower theiler or the end of fit_range"):
        analysis.largest_exponent(X[:200], **PLANE, theiler=99, fit_range=(2, 99))
    has_henons_exponent(X, theiler=99, fit_range=(2, 8))


@slow
def test_an_exponent_in_doubt():
    with warned("the curve of divergence has no straight part"):
        none = analysis.largest_exponent(np.sin(np.arange(2000) / 7), dimension=2, delay=11)
    curve = lt.plot.divergence(none).lines[0].get_ydata()
    assert np.ptp(curve) < 0.5  # on a circle, neighbours stay together
    with warned("is in doubt: ", "so take a longer series or another embedding"):
        analysis.largest_exponent(X[:400], dimension=4, delay=1)
    has_henons_exponent(X, dimension=4)
    has_henons_exponent(X[:400], dimension=3)


@pytest.mark.parametrize("hole", [0, 2999])
def test_masked_samples(hole):
    masked = np.ma.masked_array(X, np.arange(3000) == hole)
    with refused("fill them, or cut out a stretch that has none"):
        has_henons_exponent(masked)
    has_henons_exponent(masked.filled(0) if hole else masked[1:])


def test_one_signal_of_several():
    waves = np.sin(2 * np.pi * np.arange(400)[:, None] * 0.1 / [3.33, 5])
    with refused("choose one cell"):
        analysis.period(waves, dt=0.1)
    close(analysis.period(waves[:, 0], dt=0.1), 3.33, rtol=1e-4)
    with refused("choose one column"):
        analysis.false_nearest_neighbors(POINTS, delay=1)
    assert analysis.false_nearest_neighbors(X, delay=1, max_dimension=3).dimension == 2


def test_uneven_times():
    def period(series, **options):
        return analysis.slow_maxima(series, **options).period

    even = np.arange(0, 50, 0.1)
    times = np.delete(even, np.s_[101::2])
    sparse, misdated = (
        pd.Series(np.sin(np.pi * times / 2), times),
        pd.Series(np.sin(np.pi * even / 2), even**2),
    )
    with refused("resample it or, if only the times are wrong, pass dt="):
        period(sparse)
    close(period(np.interp(even, times, sparse), dt=0.1), 4, rtol=0.01)
    close(period(misdated, dt=0.1), 4)


@slow
def test_traced_series():
    def orbit(system):
        return simulate(system, steps=2000, state={"x": 0.3}, record={"x": lt.Trace()})["x"]

    def exponent(series):
        return analysis.largest_exponent(series, dimension=1).exponent

    with refused("return the series and call it after"):
        jax.jit(lambda system: exponent(orbit(system)))(Logistic())
    close(exponent(jax.jit(orbit)(Logistic())), np.log(2), rtol=0.05)

    def run(cell):
        return simulate(cell, steps=300, dt=0.01, record={"V": lt.Trace(), "s": lt.Spikes(precise=True)})

    with refused("in a sweep use the period that lt.Spikes records"):
        lt.sweep(lambda cell: analysis.period(run(cell)["V"], dt=0.01), FIRING, {"I": [2, 3]})
    close(lt.sweep(lambda cell: run(cell)["s"].period, FIRING, {"I": [2, 3]}), np.log([2, 1.5]), rtol=1e-4)


def test_phases_or_onsets():
    ramps = [np.arange(40) * 0.5, np.arange(40) * 0.5 + 0.125]
    with refused("for onsets add phases=False"):
        analysis.phase_lag(ramps)
    with refused("give either onsets or phases=, not both"):
        analysis.phase_lag(ramps, phases=np.stack(ramps, axis=1))
    with refused("if each is a cell's series"):
        analysis.phase_lag(phases=ramps)
    with refused("pass an array of phases (time, *cells) as phases="):
        analysis.phase_lag(np.stack(ramps, axis=1))
    close(analysis.phase_lag(phases=np.stack(ramps, axis=1)), 0.125)
    close(analysis.phase_lag(ramps, phases=False), np.pi / 2)
    with refused("sort them and drop repeats"):
        analysis.phase_lag(jumbled := [np.array([4, 0, 8, 8]), np.array([5, 1, 9, 9])])
    close(analysis.phase_lag([np.unique(times) for times in jumbled]), np.pi / 2)
    close(analysis.phase_lag(phases=np.stack(jumbled, axis=1)), 1)


def test_the_times_of_a_local_order():
    phases = np.array([[0, 0, 0, np.pi]])
    with refused("times is for onsets"):
        analysis.local_order(phases, lt.ring(4), times=[0.0])
    close(analysis.local_order(phases, lt.ring(4)), [[0, 1, 0, 1]])


@slow
def test_phases_under_a_transformation():
    def onsets(behind, precise=False):
        state, record = {"theta": 0.01 - behind * np.arange(2)}, {"s": lt.Spikes(precise=precise)}
        return simulate(lt.PhaseOscillator(), steps=600, dt=np.pi / 100, state=state, record=record)["s"]

    lags = np.pi * np.array([0.25, 0.5])
    with refused("call this inside the function given to vmap"):
        analysis.phase_lag(jax.vmap(onsets)(lags))
    with refused("phases need onsets that were recorded without precise=True"):
        jax.vmap(lambda lag: analysis.phase_lag(onsets(lag, precise=True)))(lags)
    close(jax.jit(jax.vmap(lambda lag: analysis.phase_lag(onsets(lag))))(lags), lags)


def test_a_rank_that_leaves_no_noise():
    def noisy(length):
        return np.sqrt(2) * np.sin(np.arange(length)) + 0.1 * np.random.default_rng(0).normal(size=length)

    with refused("lower the rank, or give a longer series"):
        analysis.svd_snr(noisy(1600))
    close(analysis.svd_snr(noisy(1600), rank=2), 20, atol=1.5)
    close(analysis.svd_snr(noisy(10**6)), 20, atol=1.5)


def test_rough_maxima():
    def rough(samples, noise):
        wave = np.sin(2 * np.pi * np.arange(10 * samples) / samples)
        return wave + noise * np.random.default_rng(0).normal(size=len(wave))

    for series in rough(5, 0), rough(200, 0.2):
        with warned("record the slow variable more often, smooth it, or give prominence="):
            analysis.slow_maxima(series)
    assert analysis.slow_maxima(rough(200, 0)).count == 10
    assert analysis.slow_maxima(gaussian_filter1d(series, 5)).count == 10
    assert analysis.slow_maxima(series, prominence=1.2).count in (9, 10)  # the first rises from 0 only


def test_spiral_tips():
    row, column = np.indices((6, 7))
    x, y = column - 3.5, row - 2.5
    with refused("two variables need center="):
        analysis.spiral_tips(x, y)
    with refused("pass the second one, or leave it out for a phase"):
        analysis.spiral_tips(x, center=(0, 0))
    with refused("spiral_tips needs most="):
        jax.jit(analysis.spiral_tips)(phase := np.arctan2(y, x))
    traced = jax.jit(lambda phase: analysis.spiral_tips(phase, most=1))(phase)
    for tips in analysis.spiral_tips(x, y, center=(0, 0)), analysis.spiral_tips(phase), traced:
        close(tips.positions, [[2.5, 3.5]])


@slow
def test_an_embedding_that_is_too_small():
    """The exponent of Lorenz's attractor is 0.906."""
    x, y, z, series = 1.0, 1.0, 1.0, []
    for _ in range(320_000):
        x, y, z = x + 0.001 * 10 * (y - x), y + 0.001 * (x * (28 - z) - y), z + 0.001 * (x * y - 8 / 3 * z)
        series.append(y)
    with warned("in a larger embedding, so raise the dimension"):
        analysis.largest_exponent(series[20_000::50], dimension=2, delay=3, dt=0.05)
    close(
        analysis.largest_exponent(series[20_000::50], dimension=3, delay=3, dt=0.05).exponent, 0.906, rtol=0.1
    )
