"""The kernel's own normal numbers, against JAX's Threefry and NumPy's functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry2x32_p
from lattice_kernels import Loop

from lattice.core import random

SEED = 2**32 - 5


def expected(stream, step, shape, dtype):
    key, cells, step = random._counters(SEED, stream, step, shape)
    words = threefry2x32_p.bind(*jnp.broadcast_arrays(*key, cells, step))
    radius, angle = (
        (((np.asarray(w) >> 1).astype(dtype) + 0.5) * 2.0**-31).astype(np.longdouble) for w in words
    )
    return np.sqrt(-2 * np.log(radius)) * np.cos(8 * np.arctan(np.longdouble(1)) * angle)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((37, 701), "float64"), pytest.param((30011,), "float32", marks=pytest.mark.slow)],
)
def test_draws_along_rows(shape, dtype):
    def body(carry, step):
        return [random.normal(SEED, stream, step, shape, dtype) + 0 * x for stream, x in zip("ab", carry)], []

    carry, first = [jnp.zeros(shape, dtype)] * 2, jnp.asarray(2**32 + 3)
    loop = Loop(body, carry, first)
    assert loop._source.text().count("NORMAL(") == 2
    for stream, found in zip("ab", jax.jit(lambda carry: loop(carry, first, 3)[0])(carry)):
        error = np.abs(np.asarray(found) - expected(stream, first + 2, shape, dtype))
        assert error.max() < 12 * np.finfo(dtype).eps


def test_each_run_of_a_batch_has_its_own_steps():
    def last_draws(first):
        def body(carry, step):
            return [random.normal(SEED, "a", step, (5,), "float64") + 0 * carry[0]], []

        return Loop(body, [jnp.zeros(5)], first)([jnp.zeros(5)], first, 2)[0][0]

    found = jax.jit(jax.vmap(last_draws))(10 * jnp.arange(19))
    wanted = np.array([expected("a", 10 * run + 1, (5,), "float64") for run in range(19)], float)
    np.testing.assert_allclose(found, wanted, rtol=0, atol=3e-15)
