import jax
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import FIRING, HALVING, close, halved, simulate

slow = pytest.mark.slow


def circling(recorder):
    """Of x = cos t and y = sin t, until t = 10."""
    state = {"x": 1, "y": 0}
    return simulate(lt.StuartLandau(), steps=1000, dt=0.01, state=state, record={"r": recorder})["r"]


def spikes(cell=FIRING, **options):
    """At the first four multiples of the period, which is ln 2 for `FIRING`."""
    return simulate(cell, steps=300, dt=0.01, state={"V": 0}, record={"s": lt.Spikes(**options)})["s"]


@slow
def test_a_past():
    net = lt.Network(HALVING, idle=lt.Additive(lt.graph([(0, 0)]), g=0.0, delay=2))
    with refused("is a past, which cannot be recorded"):
        halved(net, record={"x": lt.Trace("past.x")})
    run = halved(net, record={"x": lt.Trace("x")})
    close(run["x"][:, 0], [4, 2, 1])
    close(run.state["past.x"][-2:, 0], [4, 2])


@slow
def test_cells_outside_a_mask():
    net = lt.Network(HALVING, idle=lt.Additive(lt.grid(3, mask=[1, 1, 0]), g=0.0))
    with refused("choose some within it"):
        halved(net, record={"s": lt.Synchrony(cells=[2])})
    found = halved(net, np.array([8.0, 24, 1000]), record={"s": lt.Synchrony(cells=[0, 1])})["s"]
    close(found.mean_field, [8, 4, 2])


@slow
def test_levels():
    with refused("{} needs level= to watch the variable"):
        circling(lt.Spikes("y"))
    with refused("pass Bursts(level=...)"):
        circling(lt.Bursts())
    with refused("Activity needs level="):
        circling(lt.Activity("y"))
    close(circling(lt.Spikes("y", level=0.5)).times, np.pi / 6 + np.array([0, 2 * np.pi]), atol=0.01)
    close(circling(lt.Bursts(level=0.5)).times, [5 * np.pi / 3], atol=0.01)
    active = circling(lt.Activity("y", level=0.5, every=100, window=1))
    assert active.tolist() == (np.sin(np.arange(1, 11)) > 0.5).tolist()


@slow
def test_phases():
    with refused("give the variable that is one, or two variables for their angle"):
        circling(lt.PhaseVelocity())
    close(circling(lt.PhaseVelocity(("x", "y"))), 1, rtol=1e-8)

    def turning(**record):
        return simulate(lt.PhaseOscillator(2.0), steps=1000, dt=0.01, state={"theta": 0.1}, record=record)

    with refused("whose turns count once; leave out rearm"):
        turning(s=lt.Spikes(rearm=-1))
    run = turning(s=lt.Spikes(), w=lt.PhaseVelocity("theta"))
    close([run["s"].count, run["w"]], [3, 2])


@slow
def test_noise_that_crosses_a_level_again_and_again():
    noisy = lt.Network(lt.StuartLandau(mu=4.0), noise=lt.WhiteNoise(0.2))

    def count(**options):
        record = {"s": lt.Spikes("x", level=0.0, **options)}
        return simulate(noisy, duration=20 * np.pi, dt=0.005, state={"x": 2, "y": 0}, record=record)[
            "s"
        ].count

    with warned("a rearm= well below the level"):
        assert count() > 10
    assert count(rearm=-1.0) == 10


@slow
def test_times_of_spikes():
    expected = np.log(2) * np.arange(1, 5)
    with refused("record with times=True"):
        _ = spikes(times=False).times
    close(spikes(times=True).times, expected, atol=0.01)
    with refused("elsewhere record with precise=True and use first_times(count)"):
        jax.jit(lambda cell: spikes(cell).times)(FIRING)
    close(jax.jit(lambda cell: spikes(cell, precise=True).first_times(4))(FIRING), expected, atol=1e-4)


@slow
def test_phases_of_a_batch():
    def run(omega):
        return simulate(lt.PhaseOscillator(omega), steps=30, dt=0.5, record={"s": lt.Spikes(times=False)})[
            "s"
        ]

    omegas = np.array([2.0, 3.0])
    with refused("phase_distribution is for one run"):
        jax.vmap(run)(omegas).phase_distribution()
    density = jax.jit(jax.vmap(lambda omega: run(omega).phase_distribution(1)[1]))(omegas)
    close(density, np.full((2, 1), 1 / (2 * np.pi)))


@slow
def test_the_derivative_of_a_count():
    """A perfect integrator fires at the rate I, and so has the period 1 / I."""

    def spikes(I):
        cell, record = lt.IntegrateAndFire(I=I, g=0.0), {"s": lt.Spikes(times=False)}
        return simulate(cell, steps=300, dt=0.01, integrator="euler", state={"V": 0}, record=record)["s"]

    with warned("changes in whole spikes or steps, so its derivative is 0"):
        jax.eval_shape(jax.grad(lambda I: spikes(I).rate), 2.1)
    close(jax.jit(jax.jacfwd(lambda I: spikes(I).period))(2.1), -1 / 2.1**2)
    slope = jax.jit(jax.jacfwd(lt.surrogate_gradient(lambda I: spikes(I).rate, width=0.25)))(2.1)
    assert 0 < slope < np.inf  # its size depends on the width. tests/fitting has fits that it leads
