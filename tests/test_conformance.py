"""Every model on every kind of topology, with every coupling, through everything that takes a system."""

import jax
import numpy as np
import pytest

import lattice as lt
from tests.models.catalogue import MODELS, network

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_no_model_is_left_out():
    public = [getattr(lt, name) for name in lt.__all__]
    models = {cls for cls in public if isinstance(cls, type) and issubclass(cls, lt.Map | lt.Flow)}
    assert models - {lt.Map, lt.Flow, lt.ResetFlow} <= {type(case.model) for case in MODELS.values()}


@pytest.mark.parametrize("name", MODELS)
def test_simulate_under_jit_vmap_and_jvp(name):
    net, dt = network(name), MODELS[name].dt
    # The schemes know no model, and tests/core/test_integrators.py has them all. Euler compiles soonest.
    options = {
        "steps": 40,
        "dt": dt,
        "integrator": dt and "euler",
        "record": {"spikes": lt.Spikes(times=False)},
    }

    def end(g):
        run = lt.simulate(net.replace({f"{kind}.g": g[k] for k, kind in enumerate(net.inputs)}), **options)
        return run.state, run["spikes"].count

    # One program gives values, and derivatives by each coupling's g with their central differences.
    h, each = 1e-7, np.eye(len(net.inputs))
    points, directions = 0.01 + np.concatenate([0 * each, h * each, -h * each]), np.tile(each, (3, 1))
    batch = jax.jit(jax.vmap(lambda g, direction: jax.jvp(end, (g,), (direction,), has_aux=True)))
    states, slopes, counts = jax.device_get(batch(points, directions))

    fused = lt.simulate(net, backend="fused", **options)
    np.testing.assert_array_equal(fused["spikes"].count, counts[0])
    assert counts[0].any()
    for variable, values in fused.state.items():
        at, above, below = np.split(states[variable], 3)
        np.testing.assert_allclose(values, at[0], rtol=1e-10, atol=1e-12)
        np.testing.assert_allclose(
            slopes[variable][: len(each)], (above - below) / (2 * h), rtol=1e-5, atol=1e-6
        )
    assert (np.abs(slopes[net.model.variables[0]]).reshape(len(points), -1).max(axis=1) > 1e-3).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_lyapunov_in_a_sweep(name):
    """The exponents add up to the growth of volume, which the Jacobian of the whole run gives too."""
    model, dt, _ = MODELS[name]
    parameter, value = next(iter(model.parameters.items()))
    values, start = [value, 1.1 * value], lt.simulate(model, steps=0, dt=dt, backend="xla").state
    options = {"steps": 30, "dt": dt, "integrator": dt and "euler", "backend": "xla"}

    def volume(system):
        return lt.lyapunov(system, state=start, **options).exponents.sum() * 30 * (dt or 1)

    def jacobian(value):
        def end(state):
            return lt.simulate(model.replace({parameter: value}), state=state, **options).state

        return jax.numpy.array([list(row.values()) for row in jax.jacfwd(end)(start).values()])

    expected = np.linalg.slogdet(jax.jit(jax.vmap(jacobian))(np.array(values)))[1]
    np.testing.assert_allclose(lt.sweep(volume, model, {parameter: values}), expected, rtol=1e-6)
