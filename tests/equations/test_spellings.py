"""The numerics of a reset follow from the system, and not from how it is written or summed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.tracing.cellwise import Cellwise
from tests.advice.messages import warned

pytestmark = pytest.mark.usefixtures("unoptimised")

APART = {
    "polyval": lambda x: jnp.polyval(np.arange(3.0), x),
    "interp": lambda x: jnp.interp(x, np.arange(4.0), np.arange(4.0)),
    "select": lambda x: jnp.select([x > 0, x < -1], [x, 2 * x]),
    "rows of a stack": lambda x: jnp.stack([x, x]).at[0].add(x)[0],
    "a product of variables": lambda x: jnp.einsum("ij,j...->i...", np.eye(2), jnp.stack([x, x]))[1],
    "a choice": lambda x: jnp.take_along_axis(jnp.stack([x, x]), (x > 0).astype(int)[None], 0)[0],
    "a loop for each": jnp.vectorize(lambda x: jax.lax.while_loop(lambda c: c < x, lambda c: c + 1, 0.0)),
    "flattened": lambda x: jnp.sin(x.ravel()).reshape(x.shape),
}
MIXED = {
    "mean": lambda x: x.mean() - x,
    "roll": lambda x: jnp.roll(x, 1, 0),
    "transpose": lambda x: x.T,
    "pairs": lambda x: (x[..., None, None] - x).sum((-1, -2)),
    "product": lambda x: x @ np.ones((2, 2)),
    "index": lambda x: x[np.array([1, 0])],
    "loop": lambda x: jax.lax.fori_loop(0, 3, lambda _, c: jnp.roll(c, 1), x),
}


@pytest.mark.parametrize("name", APART | MIXED)
def test_only_operations_that_mix_cells_are_cut(name):
    function, blank = (APART | MIXED)[name], jax.ShapeDtypeStruct((2, 2), float)
    trace = Cellwise(lambda state: {"x": function(state["x"])}, {"x": blank})
    assert trace.is_coupled == (name in MIXED) and bool(trace.unreadable) == (name == "loop")


class Polynomial(lt.Izhikevich):
    def derivative(self, state, current):
        fast = jnp.polyval(np.array([0.04, 5, 140]), state["v"]) - state["u"] + self.I
        return super().derivative(state, current) | {"v": fast}


def test_uncoupled_copies_of_a_cell_with_polyval_are_that_cell():
    options = {"duration": 100, "dt": 0.1, "state": {"v": -65.0, "u": -13.0}, "backend": "xla"}
    alone = lt.simulate(lt.Izhikevich(I=10, c=-50), **options).state["v"]
    copies = lt.simulate(Polynomial(I=np.full(4, 10.0), c=-50), **options).state["v"]
    np.testing.assert_allclose(copies, alone, rtol=1e-8)


class Difference(lt.Coupling):
    def edge(self, source, target):
        return source["V"] - target["V"]


class Saturating(lt.Coupling):
    def edge(self, source, target):
        return jnp.tanh(3 * (source["V"] - target["V"]))


TRIANGLE = lt.graph(lt.ring(3).edges)


def end(coupling, backend="xla", **options):
    net = lt.Network(lt.IntegrateAndFire(I=np.array([1.5, 2, 2.5])), gap=coupling)
    options |= {"duration": 3, "dt": 0.05, "integrator": "heun", "state": {"V": [0.1, 0.5, 0.8]}}
    return lt.simulate(net, backend=backend, **options).state["V"]


@pytest.fixture(scope="module")
def gap_junctions():
    return end(lt.Electrical(TRIANGLE, 0.3))


@pytest.mark.parametrize(
    ("coupling", "backend"),
    [
        (Difference(lt.ring(3), 0.3), "xla"),
        pytest.param(Difference(TRIANGLE, 0.3), "fused", marks=pytest.mark.slow),
        pytest.param(lt.Electrical(lt.all_to_all(3), 0.3), "xla", marks=pytest.mark.slow),
    ],
)
def test_gap_junctions_in_other_spellings(coupling, backend, gap_junctions):
    np.testing.assert_allclose(end(coupling, backend), gap_junctions, rtol=1e-11)


@pytest.mark.slow
def test_a_bent_edge_is_the_same_on_both_back_ends_and_has_its_slope_at_0():
    slope = jax.jit(lambda g: jax.jvp(lambda g: end(Saturating(TRIANGLE, g)), (g,), (1.0,)))
    np.testing.assert_allclose(end(Saturating(lt.ring(3), 0.3), "fused"), slope(0.3)[0], rtol=1e-11)
    np.testing.assert_allclose(slope(0.0)[1], slope(1e-7)[1], rtol=1e-4)


@pytest.mark.slow
def test_a_trace_that_cannot_be_read_draws_a_warning(gap_junctions):
    class Looped(lt.IntegrateAndFire):
        def derivative(self, state, current):
            total = jax.lax.fori_loop(1, 3, lambda i, total: total + jnp.roll(state["V"], i), 0 * state["V"])
            return super().derivative(state, 0.3 * (total - 2 * state["V"]))

    class Unrolled(lt.IntegrateAndFire):
        def derivative(self, state, current):
            total = sum(jnp.roll(state["V"], i) for i in (1, 2))
            return super().derivative(state, 0.3 * (total - 2 * state["V"]))

    options = {"duration": 3, "dt": 0.05, "integrator": "heun", "state": {"V": [0.1, 0.5, 0.8]}}
    with warned("be told whether cells read each other"):
        lt.simulate(Looped(I=np.array([1.5, 2, 2.5])), backend="xla", **options)
    found = lt.simulate(Unrolled(I=np.array([1.5, 2, 2.5])), backend="xla", **options).state["V"]
    np.testing.assert_allclose(found, gap_junctions, rtol=1e-11)


def test_a_reset_that_nothing_calls_draws_a_warning():
    class Ramp:
        variables = ("x",)

        def derivative(self, state, current):
            return {"x": 1.0}

        def reset(self, state):
            return {"x": -1.0}

    class Smooth(Ramp, lt.Flow): ...

    class Resetting(Ramp, lt.ResetFlow): ...

    class Counter(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": jnp.where(state["x"] + 0.125 > 0, state["x"] - 0.875, state["x"] + 0.125)}

    class Hopeful(Ramp, Counter): ...

    options = {"steps": 3, "state": {"x": -0.2}, "backend": "xla"}
    with warned(".reset is never called, so no cell is reset"):
        lt.simulate(Smooth(), dt=0.125, **options)
    with warned("write the reset into update, with jnp.where"):
        lt.simulate(Hopeful(), **options)
    for run in lt.simulate(Resetting(), dt=0.125, **options), lt.simulate(Counter(), **options):
        assert run.state["x"] == pytest.approx(-0.825)
