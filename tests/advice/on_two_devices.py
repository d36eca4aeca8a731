"""The advice that needs two devices to follow. test_backends.py runs it."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

import lattice as lt
from lattice.core import memory
from tests.advice.messages import refused
from tests.advice.systems import HALVING, close, halved

jax.config.update("jax_disable_most_optimizations", True)
X = np.array([8.0, 16.0])


def end(x, system=HALVING, **options):
    return halved(system, x, **options).state["x"]


def pushed(function, amplitude=1.0):
    """A push of 1 at each of the three steps adds 1.75."""
    return lt.Network(HALVING, push=lt.Stimulus(function, amplitude=amplitude))


with refused("leave out either backend or devices"):
    end(X, backend="fused", devices=2)
close(end(X, backend="auto", devices=2), [1, 2])
close(end(X, backend="fused"), [1, 2])

auto = jax.make_mesh((2,), ("x",), axis_types=(AxisType.Auto,))
with jax.set_mesh(auto):
    with refused("devices of the mesh from jax.set_mesh when JAX"):
        jax.jit(lambda x: end(x, devices=1))(X)
    close(jax.jit(lambda x: end(x, devices=2))(X), [1, 2])
    close(jax.jit(end)(X), [1, 2])

with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(AxisType.Explicit,))):
    one, plain = jnp.asarray(1.0), np.array(1.0)
    with refused("make that a NumPy array or a parameter, or leave devices out"):
        end(X, pushed(lambda t: one + 0 * t), devices=2)
    close(end(X, pushed(lambda t: plain + 0 * t), devices=2), [2.75, 3.75])
    close(end(X, pushed(jnp.ones_like, one), devices=2), [2.75, 3.75])
    close(end(X, pushed(lambda t: one + 0 * t)), [2.75, 3.75])


def on_each(function, **options):
    return jax.jit(jax.shard_map(function, mesh=auto, in_specs=P("x"), out_specs=P("x"), **options))(X)


with refused("cannot be used inside jax.shard_map"):
    on_each(lambda x: end(x, devices=2))
with refused("or pass check_vma=False"):
    on_each(lambda x: end(x, pushed(lambda t: x + 0 * t)))
close(on_each(lambda x: end(x, pushed(jnp.ones_like, x))), 1.875 * X)
close(on_each(lambda x: end(x, pushed(lambda t: x + 0 * t)), check_vma=False), 1.875 * X)

with mock.patch.object(memory, "_own_memory", lambda devices: 20_000):
    with refused(", or more devices="):
        end(many := np.full(1000, 8.0))
    close(end(many, devices=2), 1)
