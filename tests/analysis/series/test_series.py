"""Spectra, correlations and ratios of signal to noise, against closed forms, and the containers they take."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lattice as lt

NOISE = np.random.default_rng(0).normal(size=(900, 400))
TIMES = 0.5 * np.arange(1800)
SINE = 3 + 2 * np.sin(2 * np.pi * 0.1 * TIMES)


def test_a_sine_has_its_variance_at_its_frequency():
    spectrum = lt.analysis.power_spectrum(SINE, dt=0.5)
    assert spectrum.peak_frequency == pytest.approx(0.1)
    assert spectrum.frequencies[-1] == pytest.approx(1)
    assert spectrum.power.sum() * spectrum.frequencies[1] == pytest.approx(2)


@pytest.mark.parametrize(("segments", "confidence"), [(1, 0.95), (8, 0.95), (8, 0.5)])
def test_the_band_covers_the_density_of_white_noise_as_often_as_it_says(segments, confidence):
    spectrum = lt.analysis.power_spectrum(NOISE, dt=0.1, segments=segments, confidence=confidence)
    inner = slice(2, -2)
    assert spectrum.power[inner].mean() == pytest.approx(0.2, rel=0.01)
    for missed in (spectrum.lower[inner] > 0.2, spectrum.upper[inner] < 0.2):
        assert missed.mean() == pytest.approx((1 - confidence) / 2, abs=0.006)


def test_autocorrelation_and_covariance_are_the_plain_sums():
    x = NOISE[:, :2].cumsum(0)
    d = x - x.mean(0)
    expected = [(d[: 900 - lag] * d[lag:]).sum(0) / (d**2).sum(0) for lag in range(900)]
    np.testing.assert_allclose(lt.analysis.autocorrelation(x, max_lag=899).values, expected, atol=1e-12)
    assert lt.analysis.covariance(*x.T) == pytest.approx(np.cov(x.T, bias=True)[0, 1])


def test_snr_is_a_ratio_of_mean_squares():
    assert lt.analysis.snr(SINE + 0.1 * (-1) ** np.arange(1800), SINE) == pytest.approx(10 * np.log10(1100))
    assert lt.analysis.snr(SINE, SINE) == np.inf


def test_svd_snr_splits_known_singular_values():
    left, right = np.linalg.qr(NOISE[:7, :5])[0], np.linalg.qr(NOISE[7:12, :5])[0]
    series = np.append((left * [50, 20, 9, 2, 1]) @ right, [99, 99])
    assert lt.analysis.svd_snr(series, rank=2, columns=5) == pytest.approx(10 * np.log10(2900 / 5))
    assert lt.analysis.svd_snr(series, rank=2, skip=0, columns=5) == pytest.approx(10 * np.log10(2900 / 86))


@pytest.mark.slow
def test_jit_and_vmap_give_the_same():
    def analyse(x):
        return (
            lt.analysis.power_spectrum(x, dt=0.5),
            lt.analysis.autocorrelation(x),
            lt.analysis.covariance(x, x**2),
            lt.analysis.snr(x, x.round()),
            lt.analysis.svd_snr(x, rank=3),
            lt.analysis.delay_embedding(x[:, 0], dimension=3, delay=2),
        )

    batch = NOISE[:180, :4].reshape(2, 90, 4)
    found = jax.jit(jax.vmap(analyse))(batch)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(analyse(batch[1])), strict=True):
        np.testing.assert_allclose(a[1], b, atol=1e-10)


@pytest.mark.parametrize(
    "series",
    [
        pd.Series(SINE, TIMES),
        pd.Series(SINE, pd.to_timedelta(TIMES, "s")),
        pd.DataFrame({"v": SINE}, pd.date_range("2020-01-01", periods=1800, freq="500ms")),
        xr.DataArray([SINE, -SINE], {"time": TIMES}, ("cell", "time")),
        xr.DataArray(SINE, {"t": TIMES}),
    ],
)
def test_labelled_series_bring_their_own_times(series):
    np.testing.assert_allclose(lt.analysis.power_spectrum(series).peak_frequency, 0.1)
    np.testing.assert_allclose(lt.analysis.power_spectrum(series, dt=5).peak_frequency, 0.01)


def test_plain_series_count_samples_and_narrow_integers_do_not_wrap():
    for series in (list(SINE), jnp.asarray(SINE, np.float32), (50 * SINE).astype(np.uint8)):
        assert lt.analysis.power_spectrum(series).peak_frequency == pytest.approx(0.05)
    assert lt.analysis.snr(np.uint8([190, 190]), np.uint8([200, 200])) == pytest.approx(10 * np.log10(400))


def test_a_constant_series_has_no_peak_and_no_correlation():
    spectrum = lt.analysis.power_spectrum(np.full(100, 0.1))
    assert np.isnan(spectrum.peak_frequency)
    assert not spectrum.power.any()
    assert np.isnan(lt.analysis.autocorrelation(np.full(100, 0.1)).values).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lt.analysis.power_spectrum(SINE[:10]), "at least 18 samples"),
        (lambda: lt.analysis.power_spectrum(SINE, confidence=95), "such as 0.95"),
        (lambda: lt.analysis.power_spectrum(SINE, dt=0), "dt must be positive"),
        (lambda: lt.analysis.power_spectrum(pd.Series(SINE, TIMES).drop(3.0)), "2.5 is followed by 3.5"),
        (lambda: lt.analysis.autocorrelation([1, np.nan, 2]), r"nan at index \(1,\)"),
        (lambda: lt.analysis.autocorrelation(np.ma.masked_less(SINE, 2)), "masked"),
        (lambda: lt.analysis.autocorrelation(["a", "b"]), "real number"),
        (lambda: lt.analysis.autocorrelation(SINE, max_lag=1800), "below the length"),
        (lambda: lt.analysis.covariance(SINE, SINE[:, None]), "one shape"),
        (lambda: lt.analysis.snr(SINE, SINE[1:]), "one shape"),
        (lambda: lt.analysis.svd_snr(SINE[:1000]), "32x31 matrix"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_the_published_snr_along_a_noisy_hindmarsh_rose_chain():
    published = {
        0.001: [91.02, 115.61, 139.42, 164.59],
        0.01: [71.19, 95.83, 119.90, 145.50],
        0.1: [51.37, 76.01, 100.15, 125.36],
        1: [31.54, 56.18, 80.62, 105.55],
    }
    cells = lt.HindmarshRose(I=np.array([1.36, 1.29, 1.29, 1.29]))
    chain = lt.Network(
        cells, gap=lt.Electrical(lt.chain(4, directed=True), g=1.0), noise=lt.HeldNoise(1.0, cells=0)
    )
    start, record = dict.fromkeys("xyz", 0.0), {"x": lt.Trace()}

    def snr(beta, seed):
        network = chain.replace(sigma=beta)
        run = lt.simulate(network, steps=42_000, dt=0.1, state=start, record=record, seed=seed)
        return lt.analysis.svd_snr(run["x"][2000:])

    for beta, expected in published.items():
        samples, share = (50, 0.2) if beta == 1 else (1, 1)
        # Each published row is one sample of the noise. Under the strongest the chain is chaotic: the last
        # cell ranges over 10 dB, and rounding decides what a given seed gives. So the row has to be a common
        # outcome.
        matches = [np.allclose(snr(beta, seed), expected, rtol=0, atol=1) for seed in range(samples)]
        assert np.mean(matches) >= share, beta


def test_only_a_geometric_tail_counts_as_rest_at_zero():
    steps = np.arange(60)
    for tail in [1e-14 * 0.96**steps, 1e-14 * (-0.9) ** steps, 1e-14 * 1e-7**steps]:
        assert lt.analysis.period(tail) == 1
    for picoamperes in [0.9 - 0.01 * steps, 0.2 + 0.7 * 0.9**steps]:
        assert lt.analysis.period(picoamperes) == lt.analysis.period(1e-12 * picoamperes) == 0
