import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused
from tests.advice.systems import HALVING, close, halved, simulate
from tests.systems import Linear


def test_a_choice_of_cells():
    def first(cells):
        record = {"x": lt.Trace(cells=cells)}
        return halved(x=2.0 * np.arange(6).reshape(2, 3), record=record)["x"][0].tolist()

    with refused("for one cell of a grid, or"):
        first((1, 2))
    with refused("cells is empty; choose at least one"):
        first([])
    assert (first([(1, 2)]), first([1, 2])) == ([5], [1, 2])


def test_a_parameter_too_large_for_memory(memory):
    memory(1e8)
    with refused("give one number for all cells, or take fewer"):
        Linear(a=np.broadcast_to(0.5, 2**25))
    assert halved(Linear(a=0.5)).state["x"] == 1
    close(halved(Linear(a=np.broadcast_to(0.5, 2))).state["x"], [1, 1])


def test_fields_of_a_users_class():
    with refused("to change the default, write"):

        class Unannotated(Linear):
            a = 0.5

    with refused("make it a @property"):

        class Stored(Linear):
            rate: float = dataclasses.field(init=False)

    class Constant(Linear):
        b = 0.5

    class Whole(Linear):
        b: int = 1

    class Right(Linear):
        a: float = 0.5
        b: float = 1

        @property
        def rate(self):
            return self.a * self.b

        def update(self, state, current):
            return {"x": self.rate * state["x"]}

    with refused("float = ...` in the class)"):
        Constant(b=2)
    with refused("so it cannot be an array; annotate it"):
        Whole(b=np.array([1, 2]))
    with refused("is structure or unset, not a parameter"):
        Whole().replace(b=2)
    assert Whole(b=2).b == 2
    for model in Right(b=np.array([1, 2])), Right().replace(b=np.array([1, 2])):
        close(halved(model).state["x"], [1, 8])


def test_an_ambiguous_parameter():
    net = lt.Network(HALVING, up=lt.Constant(0.0), down=lt.Constant(-1.0))
    with refused("is ambiguous; say"):
        net.replace(amplitude=5)
    with refused('did you mean "{}"?') as refusal:
        net.replace({"up.amplitdue": 5})
    assert '"up.amplitude"' in str(refusal.value)
    assert halved(net.replace({"up.amplitude": 5})).state["x"] == 8


def test_float64_with_its_mode_off():
    with jax.enable_x64(False), refused("which is off; unset JAX_ENABLE_X64"):
        halved(dtype="float64")
    assert halved(x=8 + 2.0**-40, dtype="float64").state["x"] == 1 + 2.0**-43


def test_a_complex_equation():
    class Turning(lt.Flow):
        variables = ("x",)

        def derivative(self, state, current):
            return {"x": 1j * state["x"]}

    with refused("use two, for the real and the imaginary part"):
        simulate(Turning(), steps=100, dt=0.01)
    end = simulate(lt.StuartLandau(), steps=100, dt=0.01, state={"x": 1, "y": 0}).state
    close(end["x"] + 1j * end["y"], np.exp(1j), rtol=1e-8)


@pytest.mark.parametrize("x", [8.0, np.full(2, 8.0)])
def test_equations_that_are_not_in_jax(x):
    def model(function):
        class Own(Linear):
            def update(self, state, current):
                return {"x": function(state["x"])}

        return Own()

    for wrong in np.sqrt, math.sqrt, lambda x: x / 2 if x > 0 else 0:
        with refused("must use jax.numpy in place of NumPy or math"):
            halved(model(wrong), x)
    close(halved(model(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0)), x).state["x"], 8**0.125)
