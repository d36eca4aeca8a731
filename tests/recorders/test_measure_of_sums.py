"""A `Measure` that the kernel adds up, against NumPy on traces."""

import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels.operations import expression

import lattice as lt
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from lattice.tracing.totals import ON_FLOATS, Totals

SHAPE = (6, 11)
WEIGHTS = np.linspace(0, 1, 11)
EXAMPLE = {"x": jnp.zeros(SHAPE), "y": jnp.zeros(SHAPE)}


def lattice(sigma=-0.25):
    return lt.Network(lt.Rulkov(sigma=sigma), gap=lt.Electrical(lt.grid(SHAPE), g=0.08, normalize=True))


def statistics(state, xp=jnp):
    x, y = state["x"], state["y"]
    return {
        "pair": xp.stack([x.mean(), (WEIGHTS * y).sum() / WEIGHTS.sum()]),
        "spread": (x.std(ddof=1), ((x - x.mean()) ** 2).sum()),
        "above": (x > -1).sum(),
        "order": xp.hypot(xp.cos(x).mean(), xp.where(x > y, xp.sin(x), 0).mean()),
    }


def mean_field(state):
    return state["x"].mean()


def variance(state):
    return state["x"].var()


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_sums_beside_other_recorders(dtype, monkeypatch):
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 20)
    assert Totals.of(statistics, EXAMPLE, variances=True).count == 6
    record = {"a": lt.Synchrony(), "m": lt.Measure(statistics), "x": lt.Trace("x"), "y": lt.Trace("y")}
    record |= {"z": lt.Synchrony("y"), "some": lt.Measure(mean_field, cells=[1, 1, 8])}
    record["thinned"] = lt.Measure(variance, every=7)
    run = lt.simulate(lattice(), steps=40, record=record, backend="fused", dtype=dtype)
    each = [statistics({"x": x, "y": y}, np) for x, y in zip(run["x"], run["y"])]
    expected, rtol = jax.tree.map(lambda *values: np.stack(values), *each), 1e3 * np.finfo(dtype).eps
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol), run["m"], expected)
    assert (run["m"]["above"].dtype, run["m"]["order"].dtype) == (np.int64, dtype)
    np.testing.assert_allclose(run["z"].mean_field, run["y"].mean((1, 2)), rtol)
    np.testing.assert_allclose(run["thinned"], run["x"].var((1, 2))[6::7], rtol)
    np.testing.assert_allclose(run["some"], run["x"].reshape(40, -1)[:, [1, 1, 8]].mean(1), rtol)


@pytest.mark.usefixtures("unoptimised")
def test_a_variance_far_below_the_mean_keeps_its_digits():
    state = {"x": -1 + 1e-9 * np.random.default_rng(0).normal(size=SHAPE), "x_prev": -1.0, "y": -3.5}
    record = {"variance": lt.Measure(variance), "x": lt.Trace("x")}
    run = lt.simulate(lattice(), steps=5, state=state, record=record, backend="fused")
    assert run["variance"].max() < 1e-15
    np.testing.assert_allclose(run["variance"], run["x"].var((1, 2)), rtol=1e-9)


@pytest.mark.slow
def test_stream_and_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 10)
    record = {"variance": lt.Measure(variance), "mean": lt.Measure(mean_field, every=3)}
    options = {"steps": 30, "record": record, "checkpoint": tmp_path / "c.nc", "stream": tmp_path / "s.nc"}
    advance = Recording.advance

    def first_chunk_only(recording, state, notes, done, *rest):
        return sys.exit() if done else advance(recording, state, notes, done, *rest)

    with mock.patch.object(Recording, "advance", first_chunk_only), pytest.raises(SystemExit):
        lt.simulate(lattice(), backend="xla", **options)
    run = lt.simulate(lattice(), backend="fused", **options)
    x = lt.simulate(lattice(), steps=30, record={"x": lt.Trace("x")}, backend="xla")["x"]
    np.testing.assert_allclose(run["variance"], x.var((1, 2)), rtol=1e-10)
    np.testing.assert_allclose(run["mean"], x.mean((1, 2))[2::3], rtol=1e-10)


@pytest.mark.slow
def test_gradient_and_batch():
    def loss(sigma, backend):
        record = {"mean": lt.Measure(mean_field), "variance": lt.Measure(variance)}
        run = lt.simulate(lattice(sigma), steps=8, record=record, backend=backend)
        return (run["mean"] * run["variance"]).sum()

    below, above = jax.vmap(lambda sigma: loss(sigma, "fused"))(-0.25 + jnp.array([-1e-6, 1e-6]))
    np.testing.assert_allclose(below, loss(-0.25 - 1e-6, "xla"), rtol=1e-12)
    for differentiated in loss, jax.jit(loss, static_argnums=1):
        assert float(jax.grad(differentiated)(-0.25, "auto")) == pytest.approx(
            float(above - below) / 2e-6, rel=1e-5
        )


@pytest.mark.parametrize(
    "function",
    [
        lambda s: s["x"].max(),
        lambda s: s["x"].mean(0),
        lambda s: (s["x"].mean(), s["x"]),
        lambda s: (s["x"] * jnp.roll(s["x"], 1)).sum(),
        lambda s: ((s["x"] - s["x"].mean()) ** 3).sum(),
        lambda s: ((s["x"] - s["x"].mean()) * (s["y"] - s["y"].mean())).sum(),
        lambda s: ((s["x"] - s["y"].mean() * WEIGHTS) ** 2).sum(),
        lambda s: jnp.exp(1j * s["x"]).mean(),
        lambda s: s["x"].astype(int).sum(),
        lambda s: jax.lax.lgamma(s["x"]).sum(),
    ],
)
def test_what_needs_more_than_a_kernel_can_add_is_not_split(function):
    assert Totals.of(function, EXAMPLE, variances=True) is None


def test_a_kernel_has_each_operation_of_a_term():
    params = {"y": 2, "rounding_method": 0}
    for name in ON_FLOATS:
        assert expression(name, params, ["a", "b", "c"], ["f64"] * 3, [None] * 3, "f64"), name
