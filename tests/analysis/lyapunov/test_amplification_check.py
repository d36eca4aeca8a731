"""Chains of linear cells with a direction. Rescaling the cells makes their links symmetric."""

import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.lyapunov import amplification_check
from tests.advice.messages import warned
from tests.analysis.lyapunov.test_pasts import Leak
from tests.systems import Linear

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("unoptimised")
RISING = np.linspace(0.5, 0.6, 40)
FALLING = RISING[::-1]
RUN = {"steps": 4000, "transient": 2000, "backend": "xla"}


def links(n, back):
    return np.eye(n, k=-1) + back * np.eye(n, k=1)


def truth(slopes, back):
    symmetric = np.diag(slopes) + np.sqrt(back) * links(len(slopes), 1.0)
    return np.log(np.linalg.eigvalsh(symmetric)[::-1])


class Rolling(lt.Map):
    variables = ("x",)
    a: float = 0.5
    back: float = 0.0

    def update(self, state, current):
        x = jnp.pad(state["x"], 1)
        return {"x": self.a * state["x"] + (jnp.roll(x, 1) + self.back * jnp.roll(x, -1))[1:-1]}


class Dense(Rolling):
    def update(self, state, current):
        return {"x": self.a * state["x"] + links(len(self.a), self.back) @ state["x"]}


def as_graph(a, back):
    return lt.Network(Linear(a=a), on=lt.Additive(lt.graph(links(len(a), back), rows="target"), g=1.0))


def as_kernel(a, back):
    return lt.Network(Linear(a=a), on=lt.Additive(lt.grid((len(a),), "no-flux", kernel=[1, 0, back]), g=1.0))


def exponents(system, **options):
    return lt.lyapunov(system, state={"x": 0.0}, **RUN | options).exponents


@pytest.mark.parametrize(
    ("spelling", "options"),
    [
        (Rolling, {}),
        pytest.param(as_graph, {"dtype": "float32"}, marks=slow),
        pytest.param(as_kernel, {"backend": "fused"}, marks=slow),
        pytest.param(Dense, {}, marks=slow),
    ],
)
def test_the_leading_exponents_of_a_chain_are_right(spelling, options):
    for slopes in RISING, FALLING:
        found = exponents(spelling(slopes, 0.05), k=3, **options)
        np.testing.assert_allclose(found, truth(slopes, 0.05)[:3], atol=1e-5)


def test_a_start_that_is_not_forgotten_is_named():
    """The test above follows the way out."""
    with warned("pass a longer transient="):
        found = exponents(Rolling(RISING, 0.05), k=3, transient=0)
    assert (found > truth(RISING, 0.05)[:3] + 0.005).all()


@slow
def test_the_exponents_that_rounding_decides_are_named_and_the_ways_out_work():
    expected = truth(FALLING, 0.0)
    with warned("rounding decides their growth", "ask only for the exponents before these") as heard:
        found = exponents(as_graph(FALLING, 0.0), k=20)
    first = int(str(heard[0].message).split()[1])
    assert np.abs(found - expected[:20]).max() > 0.005
    np.testing.assert_allclose(found[: first - 1], expected[: first - 1], atol=5e-4)
    np.testing.assert_allclose(exponents(as_graph(FALLING, 0.0), k=5), expected[:5], atol=1e-5)
    last = exponents(as_graph(FALLING, 0.0), response=range(35, 40))
    np.testing.assert_allclose(last, expected[35:], atol=1e-4)


@slow
def test_a_sweep_says_why_an_exponent_of_a_chain_is_nan():
    with pytest.warns(UserWarning, match="at 1 of 2 points Lyapunov exponents are NaN.* rounding decides"):
        found = lt.sweep(lambda s: exponents(s, k=20), as_graph(FALLING, 0.0), {"g": [1e-3, 1.0]}).values
    np.testing.assert_allclose(found[0], truth(FALLING, 0.0)[:20], atol=1e-4)
    assert np.nanmax(np.abs(found[1] - found[0])) < 5e-4 and np.isnan(found[1, -1])


@slow
def test_a_source_that_underflows_is_named():
    chain, options = Rolling(np.linspace(0.6, 0.5, 60), 0.0), {"k": 1, "transient": 8000}
    with warned("use float64"):
        assert exponents(chain, dtype="float32", **options) < np.log(0.6) - 0.05
    assert exponents(chain, **options) == pytest.approx(np.log(0.6))


@slow
def test_clones_that_round_a_chain_away_are_named():
    """Tangents are right in the first test."""

    class Shifted(Rolling):
        def update(self, state, current):
            return {"x": jnp.sin(super().update({"x": state["x"] - 1}, current)["x"]) + 1}

    with warned('use method="tangent"'):
        found = lt.lyapunov(Shifted(RISING, 0.0), k=1, method="cloned", state={"x": 1.0}, **RUN)
    assert abs(found.exponents[0] - np.log(0.6)) > 0.01


@slow
def test_strong_delayed_links():
    rates = np.linspace(1.5, 0.1, 10)
    net = lt.Network(Leak(rate=rates), on=lt.Additive(lt.chain(10, directed=True), g=100.0, delay=1.0))
    found = lt.lyapunov(net, k=4, duration=800, transient=400, dt=0.1, backend="xla").exponents
    np.testing.assert_allclose(found, -rates[:-5:-1], rtol=2e-3)


class LogisticRing(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        f = 4 * state["x"] * (1 - state["x"])
        return {"x": 0.8 * f + 0.1 * (jnp.roll(f, 1) + jnp.roll(f, -1))}


@slow
def test_an_ordinary_lattice_draws_no_warning_and_little_work(monkeypatch):
    compare, blocks = amplification_check._compare, []

    def counted(*arguments):
        blocks.append((found := compare(*arguments))[1].sum())
        return found

    monkeypatch.setattr(amplification_check, "_compare", counted)
    for seed in range(5):
        state = {"x": np.random.default_rng(seed).random(500)}
        lt.lyapunov(LogisticRing(), k=4, steps=20_000, state=state, backend="xla")
    assert blocks and max(blocks) <= 2
