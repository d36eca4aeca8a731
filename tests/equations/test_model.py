from __future__ import annotations

import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt


class Henon(lt.Map):
    variables = ("x", "y")
    a: float = 1.4
    b: float = 0.3

    def update(self, state, current):
        x, y = state["x"], state["y"]
        return {"x": 1 - self.a * x**2 + y + current, "y": self.b * x}


class Sorting(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": jnp.sort(state["x"]) + current}


def test_a_map_of_the_user(backend):
    x = y = 0.1
    for _ in range(15):
        x, y = 1 - 1.3 * x**2 + y, 0.3 * x
    run = lt.simulate(Henon().replace(a=1.3), steps=15, state={"x": 0.1, "y": 0.1}, backend=backend)
    np.testing.assert_allclose([run.state["x"], run.state["y"]], [x, y], atol=1e-11)


def test_divergence_names_its_step(backend):
    x, y, step = 10.0, 10.0, 0
    while np.isfinite(x):
        x, y, step = 1 - 1.4 * x * x + y, 0.3 * x, step + 1
    with pytest.raises(lt.DivergenceError, match=f'by step {step}: "x"'):
        lt.simulate(Henon(), steps=15, state={"x": 10, "y": 10}, backend=backend)


def test_a_map_that_is_not_elementwise():
    net, state = lt.Network(Sorting(), gap=lt.Electrical(lt.ring(3), g=0)), {"x": [3, 1, 2]}
    with pytest.warns(UserWarning, match="sort") as caught:
        run = lt.simulate(net, steps=2, transient=2, state=state)
    assert (len(caught), run.backend, run.state["x"].tolist()) == (1, "xla", [1, 2, 3])
    with pytest.raises(RuntimeError, match="sort"):
        lt.simulate(net, steps=2, state=state, backend="fused")


def test_a_new_default_is_never_ignored():
    with pytest.raises(TypeError, match="a: float"):
        type("Tame", (Henon,), {"a": 1.0})


def test_a_changed_outside_value_is_not_served_from_the_cache():
    class Shifted(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": state["x"] + shift}

    record = {"m": lt.Measure(lambda state: state["x"] * factor)}
    for shift, factor in [(1.0, 1.0), (2.0, 1.0), (2.0, 3.0)]:
        run = lt.simulate(Shifted(), steps=2, state={"x": 0}, record=record, backend="xla")
        assert run["m"][-1] == 2 * shift * factor


def test_mistakes_in_a_model_are_named():
    class Careless(lt.Map):
        variables = ("x",)
        n: int = 2

        def update(self, state, current):
            return {"x": np.tanh(state["x"])}

    with pytest.raises(TypeError, match="annotate it `float`"):
        Careless(n=np.array([2, 3]))
    with pytest.raises(TypeError, match=r"Careless must use jax\.numpy"):
        lt.simulate(Careless(), steps=1)
