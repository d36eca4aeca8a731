"""Delays, embedding dimensions and correlation dimensions, against closed forms and published figures."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.spatial.distance import pdist

import lattice as lt
from tests.systems import Lorenz

SINE = np.sin(0.1 * np.arange(3000))
REPEATING = np.tile(np.sin(2 * np.pi * np.arange(48) / 48 + 0.3), 40)
NOISE = np.random.default_rng(0).normal(size=40_000)


@pytest.fixture(scope="module")
def lorenz():
    return lt.simulate(
        Lorenz(), steps=20_000, transient=3000, dt=0.01, record={"x": lt.Trace()}, backend="xla"
    )["x"]


def henon(count):
    x = [0.1, 0.1]
    for _ in range(count + 100):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[-count:])


def eight_bit(series):
    return np.rint(255 * (series - series.min()) / np.ptp(series)).astype(np.uint8)


def test_delay_coordinates():
    points = lt.analysis.delay_embedding(pd.Series(range(7)), dimension=3, delay=2)
    assert points.tolist() == [[0, 2, 4], [1, 3, 5], [2, 4, 6]]


def test_information_of_a_gaussian_process():
    series = lfilter([1], [1, -0.8], NOISE)
    found = lt.analysis.mutual_information(series, max_lag=60, bins=30)
    blur = (np.ptp(series) / 60) ** 2 / series.var()  # the variance of the smoothing
    np.testing.assert_allclose(
        found.values, -np.log2(1 - (0.8**found.lags / (1 + blur)) ** 2) / 2, rtol=0.02, atol=0.015
    )
    assert found.first_minimum is None


@pytest.mark.parametrize(
    ("series", "period"), [(SINE, 20 * np.pi), (eight_bit(SINE), 20 * np.pi), (REPEATING, 48)]
)
def test_a_sine_unfolds_in_two_dimensions_at_a_quarter_period(series, period):
    delay = lt.analysis.mutual_information(series, max_lag=40).first_minimum
    assert abs(delay - period / 4) <= 1
    assert lt.analysis.false_nearest_neighbors(series, delay=delay, max_dimension=3).dimension == 2


@pytest.mark.parametrize("convert", [np.asarray, eight_bit])
def test_lorenz_unfolds_in_three(lorenz, convert):
    delay = lt.analysis.mutual_information(convert(lorenz), max_lag=80).first_minimum
    assert 15 <= delay <= 20
    assert lt.analysis.false_nearest_neighbors(convert(lorenz), delay=delay, max_dimension=4).dimension == 3


def test_henon_unfolds_in_two_and_noise_never():
    assert lt.analysis.false_nearest_neighbors(henon(2000), delay=1).dimension == 2
    assert lt.analysis.false_nearest_neighbors(NOISE[:1000], delay=1).dimension is None


def test_false_fractions_are_those_of_a_search_through_all_pairs():
    series = lfilter([1], [1, -1.8, 0.85], NOISE[:406])
    points = np.stack([series[2 * k : 400 + 2 * k] for k in range(4)], 1) / series.std()
    too_soon = abs(np.arange(400)[:, None] - np.arange(400)) <= 9
    expected = []
    for d in (1, 2, 3):
        distances = np.where(too_soon, np.inf, np.linalg.norm(points[:, None, :d] - points[:, :d], axis=2))
        near, gap = distances.min(1), abs(points[:, d] - points[distances.argmin(1), d])
        expected.append(np.mean((gap > 10 * near) | (np.hypot(near, gap) > 1)))
    found = lt.analysis.false_nearest_neighbors(series, delay=2, max_dimension=3, theiler=9, ratio=10, size=1)
    np.testing.assert_allclose(found.fractions, expected)


# With 3000 points the largest radii are counted in a subset.
@pytest.mark.parametrize(("count", "tolerance"), [(1000, 1e-12), (3000, 0.05)])
def test_correlation_sums_are_those_of_all_pairs_outside_the_theiler_window(count, tolerance):
    points = np.sin((0.05 * NOISE[: 3 * count].reshape(-1, 3) + [0.02, 0.04, 0.06]).cumsum(0))
    found = lt.analysis.correlation_dimension(points, theiler=30, fit_range=(0.2, 0.6))
    distances = np.sort(pdist(points, "chebyshev")[pdist(np.arange(count)[:, None]) > 30])
    expected = np.searchsorted(distances, found.radii, side="right") / len(distances)
    np.testing.assert_allclose(found.sums, expected, rtol=tolerance)
    assert found.fit_range == (0.2, 0.6)


@pytest.mark.parametrize(
    ("series", "delay", "expected", "tolerance"),
    [
        (henon(20_000), 1, 1.22, 0.036),  # with the error that Sprott gives
        (SINE, 16, 1, 0.03),
        (eight_bit(SINE), 16, 1, 0.03),
        (np.random.default_rng(0).random(3000), 1, 2, 0.07),
    ],
)
def test_correlation_dimensions(series, delay, expected, tolerance):
    found = lt.analysis.correlation_dimension(series, dimension=2, delay=delay)
    assert found.dimension == pytest.approx(expected, abs=tolerance)
    assert found.fit_range[1] > 3 * found.fit_range[0]


@pytest.mark.slow
def test_correlation_dimension_of_lorenz(lorenz):
    found = lt.analysis.correlation_dimension(lorenz, dimension=4, delay=17)
    assert found.dimension == pytest.approx(2.06, abs=0.09)


def test_correlation_dimensions_of_the_pacemakers():
    cells = lt.Pacemakers(tau=0.4, s1=0.5, s2=np.array([0.8, 1.045]))
    start = {cells.variables[0]: 0.4}
    run = lt.simulate(
        cells, steps=5000, transient=1000, state=start, record={"phase": lt.Trace()}, backend="xla"
    )
    quasiperiodic, chaotic = (
        lt.analysis.correlation_dimension(phase, dimension=1, fit_range=(0.003, 0.03)).dimension
        for phase in run["phase"].T
    )
    assert quasiperiodic == pytest.approx(1, abs=0.01)
    assert 0.6 < chaotic < 0.75


@pytest.mark.parametrize("series", [REPEATING, np.tile([0.1, 0.7], 200), NOISE[:500] > 0])
def test_repeating_points_give_a_warning_and_no_dimension(series):
    with pytest.warns(UserWarning, match="of all pairs coincide"):
        found = lt.analysis.correlation_dimension(series, dimension=2, delay=1)
    assert np.isnan(found.dimension)
    assert np.isfinite([np.log(found.sums), found.slopes]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.analysis.mutual_information(np.ones(99)), "constant"),
        (lambda: lt.analysis.false_nearest_neighbors(np.ones(99), delay=1), "constant"),
        (lambda: lt.analysis.correlation_dimension(np.ones(99), dimension=1), "constant"),
        (lambda: lt.analysis.mutual_information(np.ones((99, 2))), "choose one column"),
        (lambda: lt.analysis.mutual_information(SINE, max_lag=2000), "half the length"),
        (lambda: jax.jit(lt.analysis.mutual_information)(SINE), "cannot be traced"),
        (lambda: lt.analysis.delay_embedding(SINE, dimension=4, delay=1000), "span 3001 samples"),
        (lambda: lt.analysis.delay_embedding(SINE, dimension=2, delay=0.16), "whole number"),
        (lambda: lt.analysis.false_nearest_neighbors(SINE, delay=None), "1 for a map"),
        (lambda: lt.analysis.false_nearest_neighbors(SINE[:99], delay=16), "at least 208 samples"),
        (lambda: lt.analysis.false_nearest_neighbors(np.tile([1, 5, 2], 99), delay=1), "only 3 different"),
        (lambda: lt.analysis.correlation_dimension(SINE), "pass dimension="),
        (lambda: lt.analysis.correlation_dimension(SINE, dimension=1, theiler=2000), "at most half"),
        (lambda: lt.analysis.correlation_dimension(SINE, dimension=1, fit_range=(1, 0.1)), "low below high"),
        (lambda: lt.analysis.correlation_dimension(SINE[:99], dimension=1, fit_range=(1, 50)), "size of"),
        (
            lambda: lt.analysis.correlation_dimension(SINE[:99], dimension=1, fit_range=(1e-9, 1e-8)),
            "too few",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_rounding_that_hides_false_neighbours_gives_a_warning():
    spiking = -65 + 100 * np.exp(8 * (np.cos(0.0137 * np.arange(5000)) - 1))
    with pytest.warns(UserWarning, match="rounded to steps of 0.5"):
        lt.analysis.false_nearest_neighbors(np.round(2 * spiking) / 2, delay=1, max_dimension=2)


def test_coordinates_in_unlike_units_give_a_warning():
    with pytest.warns(UserWarning, match="divide each"):
        lt.analysis.correlation_dimension(np.random.default_rng(0).random((1000, 2)) * [1, 1e-9])
