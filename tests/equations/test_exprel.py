"""Rates that are 0/0 at one potential."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import lattice as lt
from tests.advice.messages import refused


def test_the_value_and_the_slope_are_right_on_both_sides_of_the_series():
    x = np.array([-30, -1, -0.0101, -0.0099, -1e-9, 0, 1e-300, 1e-5, 0.0099, 0.0101, 2, 30])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lt.exprel)))(x)
    np.testing.assert_allclose(values, special.exprel(x), rtol=1e-15)
    exact = [integrate.quad(lambda s, a=a: s * np.exp(a * s), 0, 1, epsabs=0, epsrel=1e-13)[0] for a in x]
    np.testing.assert_allclose(slopes, exact, rtol=1e-12)


class Plain(lt.Flow):
    variables = ("V", "m")

    def rate(self, x):
        return x / (jnp.exp(x) - 1)

    def derivative(self, state, current):
        return {"V": 0.0, "m": self.rate((25 - state["V"]) / 10) * (1 - state["m"])}


class Mended(Plain):
    def rate(self, x):
        return 1 / lt.exprel(x)


def test_a_start_at_which_a_rate_is_0_by_0(unoptimised):
    def gate(model, V):
        return lt.simulate(model, duration=1, dt=0.01, state={"V": V, "m": 0}, backend="xla").state["m"]

    with refused("is not finite, so the run ", 'first derivative of "m" is', "lt.exprel") as caught:
        gate(Plain(), 25.0)
    assert caught.type is lt.DivergenceError
    assert gate(Mended(), 25.0) == pytest.approx(1 - np.exp(-1), abs=1e-9)
    assert gate(Plain(), 15.0) == pytest.approx(1 - np.exp(-1 / (np.e - 1)), abs=1e-9)
