"""Fences change no result, and bound the work of a step whose cells see each other."""

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from lattice.backends.xla_fences import fenced


class Kuramoto(lt.Flow):
    variables = ("phase",)

    def derivative(self, state, current):
        phase = state["phase"]
        return {"phase": sum(jnp.sin(jnp.roll(phase, shift) - phase) for shift in (1, -1))}


def final(model, start):
    (name,) = model.variables
    return lt.simulate(model, steps=4, dt=0.1, state={name: start}, backend="xla").state[name]


def test_each_sine_of_a_ring_is_compiled_once_in_a_step():
    compiled = jax.jit(lambda start: final(Kuramoto(), start)).lower(jnp.zeros(200)).compile()
    neighbours, stages, unrolled_steps = 2, 4, 2
    assert compiled.as_text().count(" sine(") == neighbours * stages * unrolled_steps


def test_the_gradient_of_a_ring_matches_differences():
    """It is compiled with all optimisations, since those decide which arrays share their memory."""
    start, direction = np.random.default_rng(0).uniform(0, 6, (2, 256))
    loss = jax.jit(jax.value_and_grad(lambda start: jnp.sum(final(Kuramoto(), start) ** 2)))
    difference = (loss(start + 1e-5 * direction)[0] - loss(start - 1e-5 * direction)[0]) / 2e-5
    np.testing.assert_allclose(loss(start)[1] @ direction, difference, rtol=1e-7)


def test_cells_that_see_no_others_get_no_fence():
    def traced(system):
        return str(jax.make_jaxpr(lambda: lt.simulate(system, steps=4, dt=0.1, backend="xla").state)())

    cells = lt.HodgkinHuxley(I=np.arange(8.0))
    assert "fence" not in traced(lt.Network(cells, noise=lt.WhiteNoise(0.1)))
    assert "fence" in traced(lt.Network(cells, gap=lt.Electrical(lt.ring(8), g=0.1)))


def test_values_and_derivatives_pass_through(unoptimised):
    def step(carry):
        x, count = carry
        for _ in range(2):
            wide = jnp.pad(jnp.tanh(x), 1)
            x = jnp.sin(wide[2:] - wide[:-2]) + x.mean() * jnp.roll(x > 0, 1)
        return x, count + (x > 0)

    def everything(function, starts):
        def loss(x):
            return jnp.sum(function((x, jnp.zeros(5, int)))[0] ** 2)

        return (
            function((starts[0], jnp.arange(5))),
            jax.vmap(jax.grad(loss))(starts),
            jax.hessian(loss)(starts[0]),
        )

    starts = np.random.default_rng(0).normal(size=(3, 5))
    found, expected = jax.jit(lambda x: (everything(lambda c: fenced(step, c), x), everything(step, x)))(
        starts
    )
    for ours, plain in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, plain, rtol=1e-12, atol=1e-14)
