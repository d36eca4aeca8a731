import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")

START = {"v": [-1, 1.5, 0.3], "w": [0, 0.5, -0.2], "ampa.r": [0, 0.2, 0.4], "gaba.r": [0.3, 0, 0.1]}
RING = lt.ring(3, directed=True)
NET = lt.Network(
    lt.FitzHughNagumo(I=0.5),
    gap=lt.Electrical(RING, g=0.3),
    fast=lt.Sigmoidal(RING, g=0.2, reversal=1.8, threshold=0.1, steepness=2),
    ampa=lt.AMPA(RING, g=0.4),
    gaba=lt.GABA_A(RING, g=0.1),
    drive=lt.Sine(0.5, period=3),
)


def slope(t, state):
    v, w, ampa, gaba = state.reshape(4, 3)
    current = 0.5 + 0.5 * np.sin(2 * np.pi * t / 3) + 0.3 * (np.roll(v, 1) - v)
    current += 0.2 * (1.8 - v) * np.roll(expit(2 * (v - 0.1)), 1)
    current += 0.4 * (1.5 - v) * np.roll(ampa, 1) + 0.1 * (-2 - v) * np.roll(gaba, 1)
    released = expit((v - 1) / 0.1)
    gates = 1.1 * released * (1 - ampa) - 0.19 * ampa, 5 * released * (1 - gaba) - 0.18 * gaba
    return np.concatenate([v - v**3 / 3 - w + current, 0.08 * (v + 0.7 - 0.8 * w), *gates])


def measured_order(system, state, expected, dts, integrator):
    errors = []
    for dt in dts:
        # In equal pieces, so that all step sizes share one program.
        run = lt.simulate(system, steps=100, dt=dt, integrator=integrator, state=state, backend="xla")
        while run.step * dt < 3.999:
            run = lt.simulate(system, steps=100, start=run, backend="xla")
        errors.append(np.abs(np.concatenate([run.state[name] for name in state]) - expected).mean())
    return np.polyfit(np.log(dts), np.log(errors), 1)[0]


@pytest.mark.parametrize(("integrator", "order"), [("euler", 1), ("heun", 2), ("rk4", 4)])
def test_order_on_a_network_with_every_coupling(integrator, order):
    exact = solve_ivp(slope, (0, 4), np.ravel(list(START.values())), "DOP853", rtol=1e-13, atol=1e-13).y[
        :, -1
    ]
    assert measured_order(NET, START, exact, [0.02, 0.01, 0.005], integrator) == pytest.approx(
        order, abs=0.15
    )


def test_order_across_resets():
    I = np.linspace(1.5, 4, 200)
    exact = -I * np.expm1(-(4 % np.log(I / (I - 1))))
    I, exact = (x[(exact > 0.05) & (exact < 0.95)] for x in (I, exact))  # not about to jump
    order = measured_order(lt.IntegrateAndFire(I), {"V": 0}, exact, [0.02, 0.01, 0.005], "rk4")
    assert order == pytest.approx(2, abs=0.15)


def test_a_kinetic_synapse_beside_a_map_takes_exact_steps():
    class Clamp(lt.Map):
        variables = ("v",)

        def update(self, state, current):
            return state

    v = np.array([-1, 1, 2])
    run = lt.simulate(lt.Network(Clamp(), gaba=lt.GABA_A(RING, 1)), steps=3, state={"v": v}, backend="xla")
    opening = 5 * expit(10 * (v - 1))
    np.testing.assert_allclose(
        run.state["gaba.r"], -opening / (opening + 0.18) * np.expm1(-3 * (opening + 0.18))
    )
