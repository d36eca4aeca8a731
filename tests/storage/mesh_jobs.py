"""Runs inside `shard_map` and under `set_mesh`, against the same runs without. It needs 4 devices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import lattice as lt
from tests.storage.split_programs import Program

EXPLICIT = jax.make_mesh((4,), ("x",), axis_types=(AxisType.Explicit,))
AUTO = jax.make_mesh((2, 2), ("x", "y"), axis_types=(AxisType.Auto,) * 2)
GAINS, CURRENTS = np.linspace(0.1, 0.4, 4), np.linspace(0, 1, 8)
SHORT = {"steps": 6, "dt": 0.1, "integrator": "euler"}


def network(g, currents):
    return lt.Network(
        lt.FitzHughNagumo(I=currents),
        far=lt.Electrical(lt.random_graph(8, 3), g),
        near=lt.Electrical(lt.ring(8), 0.1),
        wave=lt.Stimulus(jnp.sin, amplitude=g),
    )


def loss(g, currents, backend="xla", devices=None):
    record = {"v": lt.Trace(every=2, cells=[1, 2]), "chi": lt.Chi()}
    run = lt.simulate(network(g, currents), **SHORT, record=record, backend=backend, devices=devices)
    return run.state["v"].var() + run["v"].sum()


def exponent(g, currents):
    return lt.lyapunov(network(g, currents), k=1, **SHORT, backend="xla").exponents[0]


def in_a_stimulus(g, currents, devices=None):
    net = lt.Network(lt.Rulkov(sigma=currents), wave=lt.Stimulus(lambda t: g * jnp.sin(t)))
    return lt.simulate(net, steps=5, backend="xla", devices=devices).state["x"]


def in_a_model(g, currents, devices=None):
    class Closed(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": g * jnp.sin(state["x"])}

    return lt.simulate(Closed(), steps=5, state={"x": currents}, backend="xla", devices=devices).state["x"]


def for_each_gain(function):
    return jax.vmap(function, (0, None))


def mapped(function, mesh, **options):
    specs = {"in_specs": (P("x"), P()), "out_specs": P("x")}
    return jax.shard_map(for_each_gain(function), mesh=mesh, **specs, **options)


def with_gradient(function):
    return jax.jit(jax.value_and_grad(lambda *arguments: function(*arguments).sum(), (0, 1)))


def split(values, mesh=EXPLICIT):
    return jax.device_put(values, NamedSharding(mesh, P("x")))


def assert_close(found, expected):
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-10), found, expected)


def ensembles():
    """The currents are shared, so their gradient is a sum over the devices."""
    expected = with_gradient(for_each_gain(loss))(GAINS, CURRENTS)
    assert_close(with_gradient(mapped(loss, EXPLICIT))(split(GAINS), CURRENTS), expected)
    fused = functools.partial(loss, backend="fused")
    assert_close(with_gradient(mapped(fused, AUTO))(GAINS, CURRENTS), expected)
    assert_close(jax.jit(mapped(jax.grad(loss), AUTO))(GAINS, CURRENTS), expected[1][0])
    with jax.set_mesh(EXPLICIT):
        assert_close(with_gradient(for_each_gain(loss))(split(GAINS), CURRENTS), expected)
    exponents = jax.jit(for_each_gain(exponent))(GAINS, CURRENTS)
    assert np.isfinite(exponents).all()
    assert_close(jax.jit(mapped(exponent, AUTO))(GAINS, CURRENTS), exponents)


def split_cells():
    expected = with_gradient(loss)(0.1, CURRENTS)
    with jax.set_mesh(EXPLICIT):
        assert_close(with_gradient(loss)(0.1, split(CURRENTS)), expected)
        assert_close(loss(0.1, split(CURRENTS), "auto"), expected[0])
        assert_close(loss(0.1, jnp.asarray(CURRENTS)), expected[0])

        def end(x):
            net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.grid(x.shape), 0.1))
            return lt.simulate(net, steps=8, state={"x": x}).state["x"]

        compiled = jax.jit(end).lower(split(np.zeros((8, 5)))).compile()
        assert compiled.output_shardings.shard_shape((8, 5)) == (2, 5)
        program = Program.of(compiled)
        assert set(program.sizes("collective-permute")) == {5}
        assert not program.sizes("all-gather|all-to-all")
    with jax.set_mesh(AUTO):
        assert_close(with_gradient(functools.partial(loss, devices=4))(0.1, CURRENTS), expected)
        with pytest.raises(ValueError, match="devices=2 must be the 4 devices of the mesh"):
            jax.jit(functools.partial(loss, devices=2))(0.1, CURRENTS)


def captured_arrays():
    for function in in_a_stimulus, in_a_model:
        expected = function(0.1, CURRENTS)
        with jax.set_mesh(EXPLICIT):
            assert_close(function(jnp.asarray(0.1), split(CURRENTS)), expected)
            assert_close(jax.jit(function)(0.1, split(CURRENTS)), expected)
            with pytest.raises(ValueError, match="make that a NumPy array or a parameter"):
                function(jnp.asarray(0.1), CURRENTS, devices=4)
        with pytest.raises(ValueError, match=r"differs between the devices of jax\.shard_map"):
            jax.jit(mapped(function, AUTO))(GAINS, CURRENTS)
        assert_close(jax.jit(mapped(function, AUTO, check_vma=False))(GAINS, CURRENTS)[0], expected)
    with pytest.raises(ValueError, match=r"devices=2 cannot be used inside jax\.shard_map"):
        jax.jit(mapped(functools.partial(loss, devices=2), AUTO))(GAINS, CURRENTS)


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    ensembles()
    split_cells()
    captured_arrays()
