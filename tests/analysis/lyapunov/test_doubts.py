"""How doubts are told, and that each way out leads to the right exponents."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.analysis import covariant_vectors
from lattice.analysis.lyapunov.doubts import Doubt, warn_of
from tests.advice.messages import warned
from tests.analysis.lyapunov.test_vectors import assert_parallel
from tests.systems import Linear

slow = pytest.mark.slow
pytestmark = pytest.mark.usefixtures("unoptimised")


def test_exponents_are_named_as_they_are_sorted_and_each_with_its_own_cause():
    vectors = np.arange(4)
    doubts = [Doubt(vectors == 2, "one", "do this"), Doubt(vectors == 3, "another", "do that")]
    with pytest.warns(UserWarning) as heard:
        warn_of(doubts, order=np.array([2, 1, 0, 3]))
        warn_of([Doubt(vectors == 0, "one", "do this")], order=np.array([0, 2, 1, 3]))
    assert [str(warning.message) for warning in heard] == [
        "exponents 1 to 3 of 4 are unreliable, as one: do this",
        "exponent 4 of 4 is unreliable, as another: do that",
        "exponent 1 of 4 is unreliable, as one: do this",
    ]


WEIGHTS = np.random.default_rng(0).normal(size=(50, 50)) / np.sqrt(50)
RATES = np.random.default_rng(1).normal(size=50)


class Rates(lt.Flow):
    variables = ("x",)
    gain: float = 4.0

    def derivative(self, state, current):
        return {"x": self.gain * WEIGHTS @ jnp.tanh(state["x"]) - state["x"]}


def largest(system, dt=0.1, **options):
    options = {"duration": 400, "transient": 50, "integrator": "euler", "backend": "xla"} | options
    return lt.lyapunov(system, k=1, dt=dt, state={"x": RATES}, **options)


def by_hand(dt):
    """The largest exponent of Euler's steps."""
    x, v, logs = RATES, np.ones(50), []
    for _ in range(round(1000 / dt)):
        rate = np.tanh(x)
        x, v = x + dt * (4 * WEIGHTS @ rate - x), v + dt * (4 * WEIGHTS @ ((1 - rate**2) * v) - v)
        logs.append(np.log(length := np.linalg.norm(v)))
        v = v / length
    return np.mean(logs[round(50 / dt) :]) / dt


def test_a_rate_network_in_eulers_steps():
    with warned("use a smaller dt", "pass check=False for their exponents") as heard:
        doubted = largest(Rates())
    assert "spike_level" not in str(heard[0].message) and heard[0].filename == __file__
    assert largest(Rates(), check=False).exponents == doubted.exponents
    for dt, found in (0.1, doubted), (0.02, largest(Rates(), 0.02)):
        assert found.exponents[0] == pytest.approx(by_hand(dt), abs=4 * found.standard_errors[0])
    with pytest.raises(ValueError, match="check must be True or False"):
        largest(Rates(), check="no")


@slow
def test_a_checkpoint_without_checks_warns_a_call_that_wants_them(tmp_path):
    largest(Rates(), check=False, checkpoint=tmp_path / "c.nc")
    with pytest.warns(UserWarning, match="too fast for dt = 0.1"):
        largest(Rates(), checkpoint=tmp_path / "c.nc")


class Overflowing(lt.Map):
    """It rests at 0, where its slope is `a`."""

    variables = ("x",)
    a: float = 2.0

    def update(self, state, current):
        return {"x": self.a * state["x"]}


def slope(system, x=0.0, interval=50):
    return lt.lyapunov(system, steps=100, interval=interval, state={"x": x}, backend="xla").exponents[0]


def test_a_sweep_counts_its_nan_for_each_cause(tmp_path):
    grid = {"a": [2.0, 1e20, 1e30], "x": [0.0, 1.0]}
    for _ in range(2):
        with pytest.warns(UserWarning) as heard:
            found = lt.sweep(slope, Overflowing(), grid, checkpoint=tmp_path / "c.nc")
        overflowed, diverged = (str(warning.message) for warning in heard)
        assert overflowed.startswith(
            "at 2 of 6 points Lyapunov exponents are NaN, as a displacement overflowed"
        )
        assert diverged.startswith("2 of 6 points diverged")
    np.testing.assert_allclose(found, [[np.log(2)] * 2, [np.nan] * 2, [np.nan] * 2])
    assert slope(Overflowing(1e20), interval=5) == pytest.approx(np.log(1e20))


@slow
def test_a_further_transformation_or_a_condition_does_not_hide_a_nan():
    with warned("at 1 of 2 points", "which may be an exponent that lyapunov does not trust"):
        lt.sweep(lambda s: jax.vmap(lambda x: slope(s, x))(jnp.zeros(2)), Overflowing(), {"a": [2.0, 1e20]})
    assert slope(Overflowing(1e20)) == pytest.approx(np.log(1e20))
    with pytest.warns(UserWarning, match="1 of 2 points diverged, and count as failures"):
        assert lt.analysis.lowest(lambda s: slope(s, 1.0) > 0, Overflowing(), "a", [2.0, 1e20]) == 2


@slow
def test_a_direction_that_is_lost_within_an_interval():
    cells, options = lt.Network(Linear(a=0.5), on=lt.Additive(lt.chain(2), g=0.49)), {"backend": "xla"}
    options |= {"steps": 200, "transient": 40}
    with warned("exponent 2 of 2", "steps is too long; pass a shorter interval="):
        lt.lyapunov(cells, interval=10, **options)
    np.testing.assert_allclose(lt.lyapunov(cells, interval=1, **options).exponents, np.log([0.99, 0.01]))


class Steep(lt.Map):
    """It rests at 1 with the slope `a`, and is undefined from `reach` away."""

    variables = ("x",)
    a: float = 1.0
    reach: float = 1e9

    def update(self, state, current):
        return {"x": 1 + self.reach * jnp.arcsin(self.a * (state["x"] - 1) / self.reach)}


@slow
def test_clones_that_are_too_near_or_too_far():
    def exponent(system, **options):
        options = {"method": "cloned", "steps": 20, "interval": 1, "state": {"x": 1.0}} | options
        return lt.lyapunov(system, backend="xla", **options).exponents[0]

    with warned("pass a larger delta="):
        exponent(Steep(1e-7))
    with warned("clones left the linear range", 'pass a smaller delta=, or method="tangent"'):
        exponent(Steep(1e6))
    with warned("a clone diverged", 'pass a smaller delta=, or method="tangent"'):
        exponent(Steep(10.0, 5e-7))
    for system, delta in (Steep(1e-7), 1e-3), (Steep(1e6), 1e-10), (Steep(10.0, 5e-7), 1e-10):
        assert exponent(system, delta=delta) == pytest.approx(np.log(system.a), abs=1e-4)
        assert exponent(system, method="tangent") == pytest.approx(np.log(system.a))


class Pointed(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": jnp.sqrt(state["x"] ** 2) / 2}


@slow
def test_a_step_without_a_derivative_is_told_even_without_checks():
    options = {"steps": 20, "interval": 5, "state": {"x": 0.0}, "backend": "xla"}
    with warned("exponent 1 of 1 is NaN", 'try method="cloned"'):
        lt.lyapunov(Pointed(), check=False, **options)
    assert lt.lyapunov(Pointed(), method="cloned", **options).exponents[0] == pytest.approx(np.log(0.5))


@slow
def test_a_step_that_is_singular_in_float32():
    options = {"steps": 200, "transient": 50, "state": {"x": 0.0}, "backend": "xla"}
    cell = lt.Network(Linear(a=0.5), on=lt.Additive(lt.chain(2), g=0.5 - 1e-9))
    with warned("exponent 2 of 2", "use float64"):
        lt.lyapunov(cell, dtype="float32", **options)
    np.testing.assert_allclose(lt.lyapunov(cell, **options).exponents, np.log([1 - 1e-9, 1e-9]), atol=1e-6)
    with warned("vector 2 of 2 is NaN", "use float64, or ", "ask for k="):
        covariant_vectors(cell, dtype="float32", **options)
    assert_parallel(covariant_vectors(cell, **options).vectors["x"], np.array([[1, 1], [1, -1]]), 1e-6)


class Shear(lt.Map):
    variables = ("x", "y")
    s: float = 0.1

    def update(self, state, current):
        return {"x": 0.9 * state["x"] + state["y"], "y": self.s * state["y"]}


@slow
def test_vectors_at_a_step_that_is_nearly_singular():
    def exponents(s, **options):
        return covariant_vectors(Shear(s), steps=5, transient=20, backend="xla", **options).exponents

    with warned("a step was nearly singular", "use float64"):
        exponents(2e-5, dtype="float32")
    np.testing.assert_allclose(exponents(2e-5), np.log([0.9, 2e-5]))
    with warned("a step was nearly singular", "ask for a smaller k"):
        exponents(1e-13)
    np.testing.assert_allclose(exponents(1e-13, k=1), np.log(0.9))
