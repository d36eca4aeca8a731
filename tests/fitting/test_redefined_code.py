"""A second fit with the same function objects follows what those functions read."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lattice as lt

pytestmark = pytest.mark.filterwarnings("ignore:fit stopped")  # a few iterations show which code ran

QUICK = {"params": ["a"], "holdout": 0, "nudging": 0, "state": {"x": 0.0}}
STATISTICS = {"params": ["a"], "steps": 2, "backend": "xla"}


def gain():
    return 1.0


def redefine(monkeypatch, value):
    monkeypatch.setitem(globals(), "gain", lambda: value)


class Level(lt.Map):
    """x is `a` from the first step on."""

    variables = ("x",)
    a: float = 1.0

    def update(self, state, current):
        return {"x": self.a + 0 * state["x"]}


class Amplified(Level):
    def update(self, state, current):
        return {"x": gain() * self.a + 0 * state["x"]}


class Started(Level):
    def initial(self, uniform):
        return {"x": gain()}

    def update(self, state, current):
        return {"x": state["x"] + self.a}


def last(run):
    return {"last": run["x"][-1]}


@pytest.mark.slow
def test_helper_of_the_model_with_traces(monkeypatch):
    for value in 1.0, 2.0:
        redefine(monkeypatch, value)
        result = lt.fit(Amplified(), {"x": np.full(8, 3.0)}, **QUICK)
        assert result.system.a == pytest.approx(3 / value)


@pytest.mark.parametrize(
    ("model", "recorder", "measure", "expected"),
    [
        (Amplified(), lt.Trace(), last, (3, 1.5)),
        (Started(), lt.Trace(), last, (1, 0.5)),
        (Level(), lt.Measure(lambda state: gain() * state["x"]), last, (3, 1.5)),
        (Level(), lt.Trace(), lambda run: {"last": gain() * run["x"][-1]}, (3, 1.5)),
    ],
    ids=["model", "start", "recorder", "measure"],
)
@pytest.mark.slow
def test_helper_with_statistics(monkeypatch, model, recorder, measure, expected):
    for value, a in zip((1.0, 2.0), expected):
        redefine(monkeypatch, value)
        result = lt.fit(model, {"last": 3.0}, record={"x": recorder}, measure=measure, **STATISTICS)
        assert result.system.a == pytest.approx(a)


def test_array_of_a_measure_and_no_needless_tracing():
    weights, calls = np.array([1.0, 0.0]), []

    def measure(run):
        calls.append(1)
        return {"sum": weights @ run["x"]}

    def fitted():
        calls.clear()
        return lt.fit(Level(), {"sum": 3.0}, record={"x": lt.Trace()}, measure=measure, **STATISTICS).system.a

    assert fitted() == pytest.approx(3)
    assert fitted() == pytest.approx(3) and len(calls) == 1  # to identify it
    weights[1] = 1
    assert fitted() == pytest.approx(1.5)


@pytest.mark.slow
def test_helper_of_a_loss(monkeypatch):
    def loss(model, data):
        return jnp.where(data > 2, gain(), 1) * (model - data) ** 2

    for value in 1.0, 3.0:
        redefine(monkeypatch, value)
        result = lt.fit(Level(), {"x": np.tile([1.0, 3.0], 4)}, loss=loss, **QUICK)
        assert result.system.a == pytest.approx((1 + 3 * value) / (1 + value), rel=1e-2)  # the weighted mean


@pytest.mark.slow
def test_schedule_of_an_optimizer(monkeypatch):
    optimizer = optax.sgd(lambda count: 0.1 * gain())
    options = STATISTICS | {"record": {"x": lt.Trace()}, "measure": last, "iterations": 2}
    for value in 1.0, 2.0:
        redefine(monkeypatch, value)
        result = lt.fit(Level(), {"last": 2.0}, optimizer=optimizer, **options)
        # The loss (a / 2 - 1)^2 has the slope -1/2 at a = 1. The last step is never evaluated.
        assert result.system.a == pytest.approx(1 + 0.05 * value)


def test_surrogate_gradient(monkeypatch):
    slope = jax.grad(lt.surrogate_gradient(lambda x: jnp.where(x > 0, gain(), 0.0), width=1.0))
    for value in 1.0, 2.0:
        redefine(monkeypatch, value)
        assert slope(0.0) == pytest.approx(value / 4)
