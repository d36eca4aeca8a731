"""Fits of chaotic, discontinuous and coupled systems."""

import numpy as np
import pytest
import scipy.integrate

import lattice as lt
from tests import oracles


class Henon(lt.Map):
    variables = ("x", "y")
    a: float = 1.4
    b: float = 0.3

    def update(self, state, current):
        return {"x": 1 - self.a * state["x"] ** 2 + state["y"] + current, "y": self.b * state["x"]}


class Leaky(lt.Map):
    variables = ("x",)
    b: float = 0.0

    def update(self, state, current):
        return {"x": 0.5 * state["x"] + self.b + current}


def test_a_chaotic_map_with_a_hidden_variable_where_single_shooting_would_overflow():
    x = henon_x(1000, 0.01, 0)
    result = lt.fit(Henon(a=1.12, b=0.36), {"x": x}, params=["a", "b"])
    assert result.parameters == pytest.approx({"a": 1.4, "b": 0.3}, rel=0.02)
    assert result.converged and result.error < 0.5
    assert np.isnan(result.standard_errors["a"]) and "still nudges" in repr(result)


def henon_x(samples, noise, seed):
    """From x = 0.1 and y = 0.03."""
    x = [0.1, 0.1]
    for _ in range(samples):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    return np.array(x[2:]) + np.random.default_rng(seed).normal(0, noise, samples)


def test_a_start_that_nudging_hides_does_not_spoil_the_error():
    for seed in range(10):
        result = lt.fit(Henon(a=1.3, b=0.25), {"x": henon_x(1000, 0.03, seed)}, params=["a", "b"])
        assert result.converged and result.error < 0.5 and abs(result.state["x"]) < 3


def test_a_search_that_ends_worse_gives_the_first_guess_back():
    """Nudging leads a little away from the truth, and one long chaotic run cannot find the way back."""
    options = {"params": ["b"], "nudging": [1, 0], "window": 99, "state": {"x": 0.1, "y": 0.03}}
    with pytest.warns(UserWarning, match="worse than it began"):
        result = lt.fit(Henon(), {"x": henon_x(40, 0.01, 0)}, holdout=0, **options)
    assert result.parameters == {"b": 0.3} and not result.converged


@pytest.mark.slow
def test_an_integrate_and_fire_cell_with_calibrated_errors():
    scores = []
    for seed in range(15):
        random = np.random.default_rng(seed)
        since_reset = (random.uniform(0, 1) + 0.02 * np.arange(600)) % np.log(3)
        V = 1.5 * (1 - np.exp(-since_reset)) + random.normal(0, 0.03, 600)
        guess = lt.IntegrateAndFire(I=random.uniform(1.0, 2.2), g=random.uniform(0.6, 1.4))
        result = lt.fit(guess, {"V": V}, params=["I", "g"], dt=0.02)
        assert result.parameters == pytest.approx({"I": 1.5, "g": 1}, abs=0.12)
        scores.append((result.system.I - 1.5) / result.standard_errors["I"])
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2


@pytest.mark.slow
def test_chaotic_hindmarsh_rose_from_a_noisy_voltage():
    def slope(t, state):
        x, y, z = state
        return y - x**3 + 3 * x**2 - z + 3.33, 1 - 5 * x**2 - y, 0.005 * (4 * (x + 1.6) - z)

    x = scipy.integrate.odeint(slope, [-1, -4, 3.3], np.arange(0, 500, 0.05), tfirst=True)[:, 0]
    x += np.random.default_rng(0).normal(0, 0.02 * x.std(), x.shape)
    result = lt.fit(lt.HindmarshRose(I=2.5, r=0.006), {"x": x}, params=["I", "r"], dt=0.05)
    assert result.parameters == pytest.approx({"I": 3.33, "r": 0.005}, rel=0.005)
    assert result.error == pytest.approx(0.02, rel=0.1)


@pytest.mark.slow
def test_a_field_and_a_coupling_of_a_rulkov_lattice():
    sigma = np.random.default_rng(0).uniform(-0.3, -0.2, (6, 6))
    start = oracles.rulkov_start((6, 6))
    x = oracles.rulkov_trace(start, 250, lambda x: oracles.grid_current(x, 0.08), sigma=sigma)["x"]
    gap = lt.Electrical(lt.grid((6, 6)), g=0.064, normalize=True)
    guess = lt.Network(lt.Rulkov(alpha=8.4, sigma=np.full((6, 6), -0.2)), gap=gap)
    found = lt.fit(guess, {"x": x}, params=["sigma", "alpha", "gap.g"]).parameters
    assert (found["alpha"], found["gap.g"]) == pytest.approx((7, 0.08), rel=0.005)
    assert np.corrcoef(found["sigma"].ravel(), sigma.ravel())[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit stopped. reached the most")  # on exact data it keeps gaining
def test_more_edge_weights_than_gauss_newton_takes():
    random, edges = np.random.default_rng(0), lt.all_to_all(14).edges
    weights = random.uniform(0.5, 1, len(edges)) * (random.random(len(edges)) < 0.3)
    matrix = np.zeros((14, 14))
    matrix[edges[:, 1], edges[:, 0]] = weights
    kicks, x = random.normal(size=(100, 14)), [np.zeros(14)]
    for kick in kicks:
        x.append(0.5 * x[-1] + 0.1 * (matrix @ x[-1] - matrix.sum(1) * x[-1]) + kick)
    net = lt.Network(Leaky(), gap=lt.Electrical(lt.graph(edges, weights=0.3), g=0.1), kicks=lt.Sampled(kicks))
    result = lt.fit(net, {"x": x[1:]}, params=["weights"], bounds={"weights": (0, None)}, nudging=1)
    np.testing.assert_allclose(result.parameters["weights"], weights, atol=1e-3)
    assert result.parameters["weights"].min() >= 0 and result.standard_errors == {}
