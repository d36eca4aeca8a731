import numpy as np
import pytest

import lattice as lt


def lattice(side, sigma, g):
    return lt.Network(lt.Rulkov(sigma=sigma), gap=lt.Electrical(lt.grid((side, side)), g=g, normalize=True))


def test_reference_values_of_a_small_lattice(backend):
    i, j = np.indices((4, 4))
    state = {"x": -1.5 + 0.25 * ((3 * i + 5 * j) % 8), "y": -4.5 + 0.05 * ((i + 2 * j) % 5), "x_prev": -1}
    end = lt.simulate(lattice(4, -0.25, 0.08), steps=20, state=state, backend=backend).state
    found = [end["x"][0, 0], np.sum(end["x"]), np.sum(end["y"])]
    np.testing.assert_allclose(found, [-2.41676539065, -10.7632233008, -70.5099917346], rtol=0, atol=1e-9)


# The references come from four starts of an independent implementation. q varies much from start to start.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "g", "regime", "m", "q"),
    [
        (-0.70, 0.08, "quiescent", 0, (0, 0)),
        (-0.64, 0.08, "global", 0.95, (0.52, 0.57)),
        (-0.25, 0.08, "partial", 1.69, (0.02, 0.13)),
        (0.25, 0.08, "global", 1.96, (0.78, 0.83)),
        (0.90, 0.08, "partial", 1.66, (0, 0)),
        (-0.66, -0.05, "partial", 1.00, (0, 0)),
    ],
)
def test_regimes_of_the_lattice(sigma, g, regime, m, q):
    sync = lt.simulate(lattice(64, sigma, g), steps=20_000, transient=50_000, record={"s": lt.Synchrony()})[
        "s"
    ]
    assert sync.regime == regime
    assert sync.m == pytest.approx(m, abs=0.02)
    margin = max(q[1] - q[0], 0.005)
    assert q[0] - margin <= sync.q <= q[1] + margin


@pytest.mark.parametrize(("alpha", "sigma", "period"), [(5.5, 0.19, 609), (7, -0.25, 916)])
def test_burst_period_with_the_default_levels(alpha, sigma, period):
    cell = lt.Rulkov(alpha=alpha, sigma=sigma)
    bursts = lt.simulate(cell, steps=20_000, transient=20_000, record={"b": lt.Bursts()}, backend="xla")["b"]
    assert bursts.period == pytest.approx(period, abs=1)
    assert bursts.mean_period == bursts.period == pytest.approx(bursts.intervals().mean())
    assert len(bursts.times_of()) == bursts.count


def test_random_start_surrounds_the_fixed_point():
    first, again, other = (
        lt.simulate(lattice(64, -0.25, 0.08), steps=0, seed=seed, backend="xla").state for seed in (1, 1, 2)
    )
    for name, centre, reach in [("x", -1.25, 0.5), ("y", -1.25 - 7 / 2.25, 0.25)]:
        np.testing.assert_array_equal(first[name], again[name])
        quartiles = np.quantile((np.asarray(first[name]) - centre) / reach, [0, 0.25, 0.5, 0.75, 1])
        np.testing.assert_allclose(quartiles, [-1, -0.5, 0, 0.5, 1], atol=0.06)
    correlations = np.corrcoef([np.ravel(a) for a in (first["x"], first["y"], other["x"])])
    np.testing.assert_allclose(correlations, np.eye(3), atol=0.06)
