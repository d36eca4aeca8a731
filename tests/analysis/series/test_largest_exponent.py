"""The largest exponent of a series, against published exponents and series that have none."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint
from scipy.ndimage import gaussian_filter1d
from scipy.signal import butter, lfilter, sosfilt

import lattice as lt
from tests.analysis.series.test_embedding import eight_bit, henon

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

STEPS = np.arange(3000)
NOISE = np.random.default_rng(0).normal(size=3000)
SPIKES = np.exp(20 * (np.cos(0.0537 * STEPS) - 1))
ROUNDINGS = pytest.mark.parametrize("convert", [np.asarray, eight_bit])


def logistic(count, start=0.3):
    x = [start]
    for _ in range(count - 1):
        x.append(4 * x[-1] * (1 - x[-1]))
    return np.array(x)


def lorenz(count, dt, start=1.0):
    def field(u, t):
        return 10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]

    return odeint(field, [start, 1, 20], dt * np.arange(count + 1000), rtol=1e-6)[1000:, 0]


def random_phases(series):
    spectrum = np.fft.rfft(series)
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * np.random.default_rng(0).random(len(spectrum))))


@ROUNDINGS
@pytest.mark.parametrize("count", [1000, 5000])
@pytest.mark.parametrize(
    ("orbit", "dimension", "expected"),
    [(henon, 2, 0.419), (henon, 4, 0.419), (logistic, 1, np.log(2)), (logistic, 2, np.log(2))],
)
def test_maps(orbit, dimension, expected, count, convert):
    found = lt.analysis.largest_exponent(convert(orbit(count)), dimension=dimension, delay=1)
    assert found.exponent == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize(
    ("dt", "dimension", "delay", "start"),
    [
        (0.02, 3, 8, 1.0),
        pytest.param(0.02, 5, 5, 2.0, marks=pytest.mark.slow),
        pytest.param(0.05, 4, 3, 3.0, marks=pytest.mark.slow),
        pytest.param(0.1, 3, 1, 4.0, marks=pytest.mark.slow),
    ],
)
def test_lorenz(dt, dimension, delay, start):
    x = lorenz(round(600 / dt), dt, start)
    for series in [x, eight_bit(x)]:
        found = lt.analysis.largest_exponent(series, dimension=dimension, delay=delay, dt=dt)
        assert found.exponent == pytest.approx(0.906, rel=0.1)


@pytest.mark.slow
def test_roessler_whose_samples_lie_far_apart_along_the_orbit():
    def field(u, t):
        return -u[1] - u[2], u[0] + 0.2 * u[1], 0.2 + u[2] * (u[0] - 5.7)

    x = odeint(field, [1, 1, 0], 0.2 * np.arange(50_000))[1000:, 0]
    found = lt.analysis.largest_exponent(x, dimension=3, delay=7, dt=0.2)
    assert found.exponent == pytest.approx(0.0714, rel=0.12)  # Sprott's table


NOT_CHAOTIC = {
    "white": lambda: NOISE,
    "red": lambda: lfilter([1], [1, -0.95], NOISE),
    "walk": lambda: NOISE.cumsum(),
    "smoothed": lambda: gaussian_filter1d(NOISE, 10),
    "narrow band": lambda: sosfilt(butter(4, [0.04, 0.06], "band", output="sos"), NOISE),
    "surrogate of Lorenz": lambda: random_phases(lorenz(3000, 0.01)),
    "sine": lambda: np.sin(0.1 * STEPS),
    "noisy sine": lambda: np.sin(0.1 * STEPS) + 0.05 * NOISE,
    "torus": lambda: np.sin(0.1 * STEPS) + 0.7 * np.sin(0.05 * (1 + np.sqrt(5)) * STEPS),
    "spikes": lambda: SPIKES,
    "noisy spikes": lambda: SPIKES + 0.003 * NOISE,
    "pulses": lambda: 1.0 * (STEPS % 37 == 0),
}


@pytest.mark.parametrize("name", NOT_CHAOTIC)
@pytest.mark.parametrize(("dimension", "delay"), [(2, 1), pytest.param(6, 4, marks=pytest.mark.slow)])
def test_noise_and_regular_series_get_no_exponent(name, dimension, delay):
    series = NOT_CHAOTIC[name]()
    for version in [series, eight_bit(series)]:
        with pytest.warns(UserWarning, match="no straight part"):
            found = lt.analysis.largest_exponent(version, dimension=dimension, delay=delay)
        assert np.isnan(found.exponent)
        assert found.fit_range is None
        assert np.isfinite(found.divergence).all()


def test_neighbours_in_red_noise_part_as_the_process_forgets():
    series = lfilter([1], [1, -0.8], NOISE)
    with pytest.warns(UserWarning, match="as fast as in noise"):
        found = lt.analysis.largest_exponent(series, dimension=1)
    # Two paths from one value differ by a Gaussian, and the middle half of ln |N(0, 1)| has the mean -0.43.
    expected = np.log(2 * (1 - 0.64 ** found.times[1:]) / 0.36) / 2 - 0.43
    np.testing.assert_allclose(found.divergence[1:], expected, atol=0.1)
    np.testing.assert_allclose(found.noise_level[1:], expected, atol=0.1)


def test_units_times_and_points():
    x = henon(1000)
    plain = lt.analysis.largest_exponent(x, dimension=2, delay=1)
    timed = pd.Series(1e-12 * x - 7e-11, 0.25 * np.arange(1000))
    scaled = lt.analysis.largest_exponent(timed, dimension=2, delay=1)
    assert scaled.exponent == pytest.approx(4 * plain.exponent)
    assert scaled.fit_range == tuple(np.divide(plain.fit_range, 4))
    np.testing.assert_allclose(scaled.divergence, plain.divergence + np.log(1e-12), atol=1e-6)
    assert lt.analysis.largest_exponent(np.stack([x[:-1], x[1:]], 1)).exponent == plain.exponent


def test_a_given_range_is_fitted_and_judged():
    x = logistic(2000)
    found = lt.analysis.largest_exponent(x, dimension=1, dt=0.1, fit_range=(0.1, 0.7))
    assert found.fit_range == pytest.approx((0.1, 0.7))
    assert found.exponent == pytest.approx(10 * np.log(2), rel=0.03)
    with pytest.warns(UserWarning, match="is not straight"):
        assert lt.analysis.largest_exponent(x, dimension=1, fit_range=(1, 18)).exponent < 0.6
    with pytest.warns(UserWarning, match="not clearly below that of noise"):
        lt.analysis.largest_exponent(gaussian_filter1d(NOISE, 10), dimension=2, delay=1, fit_range=(5, 20))


def test_noise_of_measurement_gives_a_warning():
    with pytest.warns(UserWarning, match="noise or a lack of data"):
        lt.analysis.largest_exponent(henon(3000) + 0.02 * NOISE, dimension=2, delay=1)


def test_a_change_of_regime_gives_a_warning():
    slower = [0.3]
    for _ in range(1999):
        slower.append(3.7 * slower[-1] * (1 - slower[-1]))
    with pytest.warns(UserWarning, match="not stationary"):
        lt.analysis.largest_exponent(np.concatenate([logistic(2000), slower]), dimension=2, delay=1)


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (np.ones(99), {}, "constant"),
        (NOISE[:20], {}, "at least 50 samples"),
        (NOISE, {"dimension": None}, "pass dimension="),
        (NOISE, {"dimension": 2}, "1 for a map"),
        (NOISE, {"dt": 0}, "dt"),
        (NOISE, {"theiler": 2000}, "at most half"),
        (NOISE, {"fit_range": (5, 1)}, "rising order"),
        (NOISE, {"fit_range": (1, 5), "dt": 0.001}, "must end by 1.5"),
        (NOISE, {"fit_range": (0.1, 0.5)}, "widen it"),
        (NOISE[:100], {"fit_range": (1, 50), "theiler": 50}, "lower theiler"),
    ],
)
def test_bad_input_is_named(series, options, message):
    with pytest.raises(ValueError, match=message):
        lt.analysis.largest_exponent(series, **{"dimension": 1} | options)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda x: lt.analysis.largest_exponent(x, dimension=1))(NOISE)
