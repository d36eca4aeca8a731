"""Reverse-mode gradients of runs against central differences, in every parameter."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.core.protocol import anatomy

WIRING = lt.graph([(0, 1), (1, 2), (2, 0), (0, 2)], weights=[1.0, 0.5, 2.0, 0.7])
SYSTEMS = {
    "HindmarshRose, Sigmoidal": lt.Network(lt.HindmarshRose(I=3), a=lt.Sigmoidal(lt.ring(3), g=0.3)),
    "FitzHughNagumo, Kinetic": lt.Network(lt.FitzHughNagumo(), a=lt.AMPA(WIRING, g=0.3)),
    "VanDerPol, Electrical": lt.Network(lt.VanDerPol(), a=lt.Electrical(lt.all_to_all(3), g=0.3)),
    "WilsonCowan": lt.WilsonCowan(),
    "HodgkinHuxley": lt.HodgkinHuxley(I=10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_gradient_matches_differences(name):
    system = SYSTEMS[name]
    state = dict.fromkeys(anatomy(system).variables, 0.3)
    state[anatomy(system).variables[0]] = np.linspace(0.2, 1.2, 3) if system.shape else 0.2

    @jax.jit
    @jax.value_and_grad
    def loss(system):
        run = lt.simulate(system, steps=20, dt=0.02, integrator="heun", state=state, backend="xla")
        return sum((values**2).sum() for values in run.state.values())

    gradient = loss(system)[1].parameters
    for parameter, value in system.parameters.items():
        direction = np.random.default_rng(0).uniform(0.5, 1, np.shape(value))
        up, down = (float(loss(system.replace({parameter: value + h * direction}))[0]) for h in (1e-5, -1e-5))
        assert np.vdot(gradient[parameter], direction) == pytest.approx(
            (up - down) / 2e-5, rel=1e-5, abs=1e-7
        )
