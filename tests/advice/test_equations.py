import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import close, halved, simulate
from tests.systems import Linear

pytestmark = pytest.mark.slow


def test_random_numbers_in_equations():
    class Random(Linear):
        def update(self, state, current):
            return {"x": state["x"] + np.random.default_rng().normal()}

    with refused("draw the values outside and pass them as a parameter"):
        halved(Random())
    for noise in lt.WhiteNoise, lt.HeldNoise:
        walks = halved(lt.Network(Linear(a=1.0), noise=noise(1.0)), np.zeros(4000)).state["x"]
        close(walks.var(), 3, rtol=0.1)
    a = np.random.default_rng(0).uniform(size=2)
    close(halved(Linear(a)).state["x"], 8 * a**3)


def test_a_refractory_time_that_is_hidden():
    class Ramp(lt.ResetFlow):
        variables = ("V",)

        def derivative(self, state, current):
            return {"V": 1.0}

        def reset(self, state):
            return {"V": 0.0}

        def spike_level(self):
            return 1.0

    class Hiding(Ramp):
        refractory: float = 0.5

    def period(cell):
        return simulate(cell, steps=40, dt=0.125, record={"s": lt.Spikes(precise=True)})["s"].period

    with warned("delete it from the class, and call"):
        period(Hiding())
    close(period(Ramp(refractory=0.5)), 1.5)
