"""Results follow the user's code, however it is redefined. The oracle is the closed form of x' = a x + 1."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")

HEAD = "class Cell(lt.Map):\n variables = ('x',)\n"
UPDATE = " def update(self, state, current): x = state['x']; return {{'x': {} + 1}}\n"
# Code that gives 0.5 x, the expression that uses it, and a change that makes it 0.9 x.
CHANGES = {
    "helper": ("def f(x): return 0.5 * x", "f(x)", "def f(x): return 0.9 * x"),
    "partial": ("f = partial(jnp.multiply, 0.5)", "f(x)", "f = partial(jnp.multiply, 0.9)"),
    "library function": ("pick = jnp.minimum", "pick(0.5, 0.9) * x", "pick = jnp.maximum"),
    "class attribute": ("Cell.k = 0.5", "self.k * x", "Cell.k = 0.9"),
    "static method": (
        "Cell.f = staticmethod(lambda x: 0.5 * x)",
        "self.f(x)",
        "Cell.f = staticmethod(lambda x: 0.9 * x)",
    ),
    "list": ("k = [0.5]", "k[0] * x", "k[0] = 0.9"),
    "large array": ("k = np.full(10_000, 0.5)", "jnp.asarray(k)[7777] * x", "k[7777] = 0.9"),
}


def notebook(before, expression):
    names = {"lt": lt, "np": np, "jnp": jnp, "jax": jax, "partial": functools.partial, "__name__": "notebook"}
    exec(HEAD + UPDATE.format(expression) + before, names)
    return names


def limit(cell, backend="xla"):
    return lt.simulate(cell, steps=400, state={"x": 0.0}, backend=backend).state["x"]


@pytest.mark.parametrize("kind", CHANGES)
def test_a_run_follows_the_code(kind, backend):
    before, expression, change = CHANGES[kind]
    names = notebook(before, expression)
    cell = names["Cell"]()
    assert limit(cell, backend) == pytest.approx(2)
    exec(change, names)
    assert limit(cell, backend) == pytest.approx(10)


def test_the_analyses_and_a_users_own_jit_follow_it():
    before, expression, change = CHANGES["helper"]
    names, jitted = notebook(before, expression), jax.jit(limit)
    cell = names["Cell"]()
    rebuilt = jax.tree.map(lambda leaf: leaf, lt.Network(cell, push=lt.Constant(0.0)))
    for slope in 0.5, 0.9:
        assert [jitted(cell), jitted(rebuilt)] == pytest.approx([1 / (1 - slope)] * 2)
        assert lt.lyapunov(cell, steps=20, backend="xla").exponents == pytest.approx(np.log(slope))
        assert lt.analysis.fixed_points(cell)[0].state["x"] == pytest.approx(1 / (1 - slope))
        exec(change, names)


def test_a_rule_for_the_derivative_counts():
    rule = "f = jax.custom_jvp(lambda x: 0.5 * x); f.defjvps(lambda t, y, x: {} * t)"
    names = notebook("", "f(x)")
    for slope in 0.5, 0.25:
        exec(rule.format(slope), names)
        found = lt.lyapunov(names["Cell"](), steps=20, backend="xla").exponents
        assert found == pytest.approx(np.log(slope))


def test_starts_levels_resets_and_measures_follow_it():
    now = types.SimpleNamespace(start=0.0, reset=0.0, level=1.0, factor=1.0)

    class Ramp(lt.ResetFlow):
        variables = ("v",)

        def derivative(self, state, current):
            return {"v": 1.0}

        def initial(self, uniform):
            return {"v": now.start}

        def spike_level(self):
            return now.level

        def reset(self, state):
            return {"v": now.reset + 0 * state["v"]}

    record = {"v": lt.Measure(lambda state: now.factor * state["v"])}
    for name, value in ("factor", 1.0), ("start", 0.25), ("reset", -1.0), ("level", 0.5), ("factor", 3.0):
        setattr(now, name, value)
        run = lt.simulate(Ramp(), steps=4, dt=0.3, record=record, backend="xla")
        assert run["v"][-1] == pytest.approx(now.factor * (now.start + 1.2 - now.level + now.reset))


def test_the_level_of_spikes_follows_it():
    levels = [5.0]

    class Counter(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": state["x"] + 1}

        def spike_level(self):
            return levels[0]

    for levels[0] in 5.5, 7.5:
        run = lt.simulate(Counter(), steps=9, state={"x": 0}, record={"s": lt.Spikes()}, backend="xla")
        assert run["s"].first == np.ceil(levels[0])


def test_a_stimulus_keeps_the_code_that_it_was_made_with():
    table = np.ones(3)
    net = lt.Network(notebook("", "current")["Cell"](), push=lt.Stimulus(lambda t: table * (1 + 0 * t)))
    table[:] = 5
    np.testing.assert_allclose(limit(net), 2)


def test_code_that_is_the_same_compiles_nothing(compilations):
    before, expression, _ = CHANGES["helper"]
    names = notebook(before, expression)
    limit(names["Cell"]())
    compilations.clear()
    exec(before + "  # defined again", names)
    assert limit(names["Cell"]()) == pytest.approx(2)
    assert not compilations


def test_a_value_that_the_code_captures_can_be_differentiated():
    names = notebook("", "k * x")
    cell = names["Cell"]()

    def at(k):
        names["k"] = k
        return limit(cell, "auto")

    assert [jax.grad(at)(k) for k in (0.5, 0.75)] == pytest.approx([4, 16])
