import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lattice as lt


def bell(distance, width):
    return 1 / (4 * width * np.cosh(distance / width / 2) ** 2)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: (x > 0.2) * 1.0, bell(0.1, 0.5)),
        (lambda x: jnp.where(x <= 1, x**2, 3.0), 0.6 + (3 - 0.09) * bell(0.7, 0.5)),
        (lambda x: jnp.where((x > 0) & ~(x > 1), 2.0, 0.0), 2 * bell(0.3, 0.5) - 2 * bell(0.7, 0.5)),
        (lambda x: jnp.where(x > 0, x, np.inf), 1),
        (lambda x: (x > np.array([0, 1])).sum() / 2, (bell(0.3, 0.5) + bell(0.7, 0.5)) / 2),
        (
            lambda x: jax.lax.fori_loop(0, 3, jax.checkpoint(lambda i, n: n + (x > 0)), 0.0),
            3 * bell(0.3, 0.5),
        ),
    ],
)
def test_values_stay_and_slopes_are_those_of_a_sigmoid(function, slope):
    value, found = jax.jit(jax.value_and_grad(lt.surrogate_gradient(function, 0.5)))(0.3)
    assert value == jax.jit(function)(0.3) and found == pytest.approx(slope)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A rate changes in whole spikes")
def test_a_count_of_spikes_gains_a_gradient_inside_the_wrapper_only():
    @jax.jit
    def rate(I):
        record = {"spikes": lt.Spikes(times=False)}
        cell = lt.IntegrateAndFire(I=I)
        run = lt.simulate(
            cell, steps=60, dt=0.05, integrator="euler", state={"V": 0}, record=record, backend="xla"
        )
        return run["spikes"].rate

    value, slope = jax.value_and_grad(lt.surrogate_gradient(rate))(2.0)
    assert value == 4 / 3 and slope > 0  # the period is ln 2
    with pytest.warns(Warning, match="its derivative is 0"):
        assert jax.value_and_grad(rate)(2.0) == (value, 0)


def test_lyapunov_exponents_are_untouched():
    class Tent(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": jnp.where(state["x"] < 0.5, 1.5 * state["x"], 1.5 * state["x"] - 0.7)}

    def exponent():
        return lt.lyapunov(Tent(), k=1, steps=50, state={"x": 0.3}, backend="xla").exponents[0]

    assert jax.jit(lt.surrogate_gradient(exponent))() == pytest.approx(np.log(1.5))


@pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="this JAX has one kind of checkpoint")
def test_the_slope_is_the_same_under_remat3():
    def count(x):
        return jax.lax.fori_loop(0, 3, jax.checkpoint(lambda i, n: n + (x > 0)), 0.0)

    before = jax.config.jax_remat3
    jax.config.update("jax_remat3", True)
    try:
        assert jax.grad(lt.surrogate_gradient(count, 0.5))(0.3) == pytest.approx(3 * bell(0.3, 0.5))
    finally:
        jax.config.update("jax_remat3", before)


def test_a_threshold_inside_an_unknown_operation_is_refused():
    step = jax.custom_batching.sequential_vmap(lambda x: (x > 0) * 1.0)
    with pytest.raises(NotImplementedError, match='cannot see into the operation "custom_vmap_call"'):
        jax.grad(lt.surrogate_gradient(step))(0.3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:A rate changes in whole spikes")
@pytest.mark.usefixtures("unoptimised")
def test_a_recurrent_network_of_spiking_cells_is_trained_from_weights_of_0():
    """Cells 2 and 3 are silent at first, and only synapses can make them fire."""
    edges, wanted = lt.all_to_all(4).edges, np.array([1.0, 1.5, 0.5, 1.0])

    def rates(weights):
        cells = lt.IntegrateAndFire(I=np.array([2.0, 1.5, 0.5, 0.8]), refractory=0.1)
        net = lt.Network(cells, syn=lt.OnSpike(lt.graph(edges, weights=weights), 1.0, tau=1.0))
        options = {"duration": 20, "dt": 0.05, "integrator": "euler", "state": {"V": 0.0}, "backend": "xla"}
        return lt.simulate(net, record={"s": lt.Spikes(times=False)}, **options)["s"].rate

    def loss(weights):
        return jnp.mean((rates(weights) - wanted) ** 2)

    descend, optimiser = jax.jit(jax.value_and_grad(lt.surrogate_gradient(loss, 0.3))), optax.adam(0.02)
    weights = jnp.zeros(len(edges))
    first, slope = descend(weights)
    assert (slope[(edges[:, 0] < 2) & (edges[:, 1] >= 2)] < 0).all()
    memory = optimiser.init(weights)
    for _ in range(100):
        last, slope = descend(weights)
        change, memory = optimiser.update(slope, memory)
        weights = optax.apply_updates(weights, change)
    assert first > 0.3 and last < 0.01
