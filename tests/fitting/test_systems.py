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
    x = [0.1, 0.1]
    for _ in range(1000):
        x.append(1 - 1.4 * x[-1] ** 2 + 0.3 * x[-2])
    x = np.array(x[2:]) + np.random.default_rng(0).normal(0, 0.01, 1000)
    result = lt.fit(Henon(a=1.12, b=0.36), {"x": x}, params=["a", "b"])
    assert result.parameters == pytest.approx({"a": 1.4, "b": 0.3}, rel=0.02)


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
