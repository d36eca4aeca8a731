"""Which cells belong to a masked system, and that a `Measure` keeps to them."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.tracing.influence import is_symmetric, mixes
from tests.advice.messages import warned

pytestmark = pytest.mark.usefixtures("unoptimised")

DISC = np.hypot(*np.indices((6, 6)) - 2.5) < 2.6
DISH = lt.Network(lt.Rulkov(sigma=0.5), gap=lt.Electrical(lt.grid((6, 6), "no-flux", mask=DISC), g=0.05))
IN_STEP = {"x": np.where(DISC, -0.5, np.linspace(-1, 1, 36).reshape(6, 6)), "x_prev": -1.0, "y": -3.0}


def records(system, state=IN_STEP, backend="xla", **record):
    return lt.simulate(system, steps=20, state=state, record=record, backend=backend).records


def with_link(source, target, g):
    return DISH.with_inputs(far=lt.Electrical(lt.graph([(source, target)], n=36), g=g))


def test_a_link_within_the_mask_brings_in_no_other_cell():
    with warnings.catch_warnings(action="error"):
        found = records(with_link(8, 27, 0), sync=lt.Synchrony(), e=lt.Measure(lt.analysis.synchrony_error))
    assert found["sync"].q / found["sync"].m == pytest.approx(1)
    assert found["e"].max() < 1e-12


@pytest.mark.slow
def test_a_link_to_a_cell_outside_brings_in_that_cell():
    members = DISC | (np.arange(36).reshape(6, 6) == 0)
    record = {"all": lt.Synchrony(), "disc": lt.Synchrony(cells=DISC), "x": lt.Trace()}
    with warnings.catch_warnings(action="error"):
        found = records(with_link(8, 0, 0.1), **record)
    np.testing.assert_allclose(found["all"].mean_field, found["x"][:, members].mean(1))
    with warned("cells outside the mask count in statistics and analyses"):
        found = records(with_link(8, 0, 0), **record)
    assert found["disc"].q / found["disc"].m == pytest.approx(1)


@pytest.mark.slow
def test_a_measure_leaves_out_the_cells_outside(backend):
    record = {
        "x": lt.Trace(),
        "statistics": lt.Measure(lambda s: (s["x"].mean(), s["x"].max(), jnp.median(s["x"]))),
        "chosen": lt.Measure(lambda s: s["x"].var(), cells=slice(18)),
        "masked": lt.Measure(lambda s: s["x"][DISC].mean()),
        "row": lt.Measure(lambda s: s["x"][1]),
    }
    with warnings.catch_warnings(action="error"):
        found = records(DISH, None, backend, **record)
    x = found["x"][:, DISC]
    np.testing.assert_allclose(found["statistics"], [x.mean(1), x.max(1), np.median(x, 1)])
    np.testing.assert_allclose(found["chosen"], x[:, : DISC[:3].sum()].var(1))
    np.testing.assert_allclose(found["masked"], x.mean(1))
    np.testing.assert_array_equal(found["row"], found["x"][:, 1])


@pytest.mark.slow
def test_a_measure_that_cannot_leave_them_out_warns():
    def spread(state):
        return jnp.abs(state["x"] - state["x"].ravel()[0]).max()

    with warned("mixes cells outside the mask of the grid with those within it"):
        records(DISH, spread=lt.Measure(spread))
    columns = lt.Measure(lambda s: jnp.where(DISC, s["x"], 0).sum(0))
    with warnings.catch_warnings(action="error"):
        found = records(DISH, spread=lt.Measure(spread, cells=DISC), columns=columns, x=lt.Trace())
    assert found["spread"].max() < 1e-12
    np.testing.assert_allclose(found["columns"], (found["x"] * DISC).sum(1))


@pytest.mark.slow
def test_the_derivative_of_a_measure_leaves_them_out():
    def mean(x):
        record = {"mean": lt.Measure(lambda s: s["y"].mean())}
        return lt.simulate(DISH, steps=1, state=IN_STEP | {"y": x}, record=record, backend="xla")["mean"][0]

    np.testing.assert_allclose(jax.jit(jax.grad(mean))(np.full((6, 6), -3.0)), DISC / DISC.sum())


FUNCTIONS = {
    "apart": [
        lambda x: jnp.sin(x)[::2],
        lambda x: x[2, 3] - x[3, 2],
        lambda x: (x * DISC).sum(0),
        lambda x: ((x > 0) & DISC).sum(),
        lambda x: x.mean(where=DISC),
        lambda x: x.at[~DISC].set(0).sum(),
        lambda x: x.ravel() @ (1.0 * DISC.ravel()),
        lambda x: x[2:4, 2:4].std(),
        lambda x: functools.partial(lt.analysis.synchrony_error, mask=DISC)({"x": x}),
    ],
    "statistic": [
        lambda x: (x > 0).mean(),
        lambda x: x.std(ddof=1),
        lambda x: jnp.abs(jnp.exp(1j * x).mean()),
        lambda x: jnp.percentile(x, 90),
        lambda x: jax.nn.relu(x).sum() / x.size,
    ],
    "by place": [
        lambda x: x[:3].mean(),
        lambda x: x.mean(0).max(),
        lambda x: x - x.mean(),
        lambda x: x.argmax(),
        lambda x: ((jnp.roll(x, 1) - x) ** 2).sum(),
        lambda x: (x.ravel() * jnp.arange(x.size)).sum(),
        lambda x: x.sum() / len(x) ** 2,
        lambda x: jnp.fft.fft2(x),
    ],
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_what_a_function_makes_of_the_cells(kind):
    example = {"x": jax.ShapeDtypeStruct(DISC.shape, float)}
    for number, function in enumerate(FUNCTIONS[kind]):
        of_state = functools.partial(lambda function, state: function(state["x"]), function)
        assert mixes(of_state, example, DISC) == (kind != "apart"), number
        assert is_symmetric(of_state, example, DISC.sum()) == (kind == "statistic"), number
