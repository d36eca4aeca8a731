import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import warned

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error")


class Relay(lt.Flow):
    """A damped spring that is pushed the way it moves. With `width` the push is smooth."""

    variables = ("x", "y")
    push: float = 1.0
    unit: float = 1.0

    def switch(self, y):
        return jnp.sign(y)

    def derivative(self, state, current):
        x, y = state["x"], state["y"] / self.unit
        return {"x": y + current, "y": self.unit * (-x - 0.5 * y + self.push * self.switch(y))}


class Smoothed(Relay):
    def switch(self, y):
        return jnp.tanh(y / 0.1)


class Kinked(Relay):
    def switch(self, y):
        return jnp.where(jnp.abs(y) < 0.3, y / 0.3, jnp.sign(y))


class Sliding(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": -jnp.sign(state["x"])}


class Refractory(lt.ResetFlow):
    variables = ("V", "left")

    def derivative(self, state, current):
        return {"V": jnp.where(state["left"] > 0, 0, 1.5 - state["V"]), "left": -1.0}

    def reset(self, state):
        return {"V": 0.0, "left": 0.5}

    def spike_level(self):
        return 1.0


class Exponential(lt.ResetFlow):
    variables = ("V", "w")
    peak: float = 0.0

    def derivative(self, state, current):
        V, w = jnp.minimum(state["V"], 0), state["w"]
        inward = 60 * jnp.exp((V + 50.4) / 2) + 1000
        return {"V": (inward - 30 * (V + 70.6) - w) / 281, "w": (4 * (V + 70.6) - w) / 144}

    def reset(self, state):
        return {"V": -70.6, "w": state["w"] + 80.5}

    def spike_level(self):
        return self.peak


def run(system, **options):
    return lt.lyapunov(system, **{"duration": 200, "transient": 20, "dt": 0.01, "backend": "xla"} | options)


@pytest.mark.parametrize(
    ("system", "options"),
    [
        (Relay(), {}),
        (Relay(unit=1e-9), {"state": {"x": 1, "y": 1e-9}}),
        (Refractory(), {}),
        pytest.param(Sliding(), {}, marks=slow),
        pytest.param(Relay(), {"method": "cloned"}, marks=slow),
        pytest.param(Relay(), {"dtype": "float32", "k": 1}, marks=slow),
        pytest.param(lt.Network(Relay(), a=lt.Sine(0.5, period=3.0), b=lt.WhiteNoise(0.1)), {}, marks=slow),
        pytest.param(
            lt.Network(Relay(push=np.eye(50)[7]), gap=lt.Electrical(lt.ring(50), g=0.1)),
            {"k": 2, "state": {"x": 3.0}},
            marks=slow,
        ),
    ],
)
def test_a_jump_is_named(system, options):
    with pytest.warns(UserWarning, match="the derivative jumps"):
        run(system, **options)


class Refilled(lt.ResetFlow):
    """The cycle of `Refractory`, with its pause as a longer way up."""

    variables = ("V",)

    def derivative(self, state, current):
        return {"V": 1.5 - state["V"]}

    def reset(self, state):
        return {"V": 1.5 - 1.5 * np.exp(0.5)}

    def spike_level(self):
        return 1.0


@slow
def test_the_ways_out_of_a_jump_give_a_cycle_its_zero_exponent():
    with warned("smooth the switch"):
        assert run(Relay()).exponents[0] < -0.2
    for cell in Smoothed(), Refilled():
        assert abs(run(cell).exponents[0]) < 0.01


@slow
def test_under_a_transformation_only_the_faulty_member_is_nan():
    found = jax.vmap(lambda push: run(Relay(push=push)).exponents)(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(found[0], -0.25, atol=0.005)
    assert np.isnan(found[1]).all()


@slow
def test_master_stability_is_checked_too():
    with pytest.warns(UserWarning, match="the derivative jumps"):
        lt.analysis.master_stability(Relay(), [0.5], duration=100, dt=0.01, backend="xla")


def test_a_finished_checkpoint_warns_again(tmp_path):
    for _ in range(2):
        with pytest.warns(UserWarning, match="the derivative jumps"):
            run(Relay(), checkpoint=tmp_path / "c.nc")


@pytest.mark.slow
def test_a_runaway_upstroke_is_named_and_the_way_out_works():
    options = {"duration": 5000, "transient": 500, "state": {"V": -70.6, "w": 0}}
    with warned("too fast for dt = 0.01", "If an upstroke runs away, lower spike_level()"):
        run(Exponential(), **options)
    np.testing.assert_allclose(run(Exponential(peak=-40.0), **options).exponents, [0, -0.02131], atol=1e-3)


@pytest.mark.parametrize("cell", [Kinked(), pytest.param(Smoothed(), marks=slow)])
def test_a_continuous_switch_is_no_fault(cell):
    assert abs(run(cell, dt=0.02).exponents[0]) < 0.01


@slow
@pytest.mark.parametrize(
    ("system", "options"),
    [
        (lt.Izhikevich(I=10), {"dt": 0.1}),
        (lt.Izhikevich(I=-99, a=0.2, b=2, c=-56, d=-16), {"dt": 0.1}),
        (lt.Network(lt.Izhikevich(I=10), gap=lt.Electrical(lt.ring(5), g=0.1)), {"dt": 0.1}),
        (lt.Network(lt.IntegrateAndFire(I=1.1), noise=lt.WhiteNoise(0.3)), {"dt": 0.05}),
        (lt.HodgkinHuxley(I=10), {"dt": 0.05}),
        (lt.FitzHughNagumo(I=0), {"dt": 0.1, "dtype": "float32"}),
    ],
)
def test_no_false_alarm(system, options):
    assert np.isfinite(run(system, duration=1000, k=1, **options).exponents).all()
