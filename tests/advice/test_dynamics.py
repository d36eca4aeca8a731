import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice import analysis
from tests.advice.messages import refused
from tests.advice.systems import ITSELF, close, simulate
from tests.systems import Decay, DoubleWell, Linear, Logistic, Lorenz

pytestmark = pytest.mark.slow


class Exchange(lt.Flow):
    """It conserves x + y, and rests wherever x = p y."""

    variables = ("x", "y")
    p: float = 1.0

    def derivative(self, state, current):
        flow = self.p * state["y"] - state["x"] + current
        return {"x": flow, "y": -flow}


def roots(system, *arguments, name="x", **options):
    return np.ravel([point.state[name] for point in analysis.fixed_points(system, *arguments, **options)])


def test_frozen_variables():
    with refused("hold a variable with frozen="):
        analysis.branches(Exchange(), "p", (1, 2))
    with refused("is frozen or varied; leave it out of region"):
        analysis.branches(Exchange(), "p", (1, 2), {"y": (0, 5)}, frozen={"y": 3})
    with refused("leave at least one free"):
        analysis.branches(Exchange(), "p", (1, 2), frozen={"x": 3, "y": 3})
    (curve,) = analysis.branches(Exchange(), "p", (1, 2), frozen={"y": 3}).curves
    close(curve.state["x"], 3 * curve.values, rtol=1e-7)
    with refused("is varied; leave it out of frozen"):
        analysis.branches(Exchange(), "y", (1, 2), frozen={"y": 3})
    (curve,) = analysis.branches(Exchange(), "y", (1, 2)).curves
    close(curve.state["x"], curve.values, rtol=1e-7)


def test_fixed_points(memory):
    with refused("use lt.analysis.branches, or a Python loop"):
        jax.vmap(lambda tilt: roots(DoubleWell(tilt)))(np.zeros(2))
    (curve,) = analysis.branches(DoubleWell(), "tilt", (5, 6)).curves
    close(curve.state["x"] ** 3 - curve.state["x"], curve.values, rtol=1e-7)
    with refused("study one cell or a smaller network"):
        roots(DoubleWell(np.zeros(1001)))
    with refused("leave that input out, or put lt.Constant in its place"):
        roots(lt.Network(DoubleWell(), drive=lt.Sine(6.0, 1.0)))
    close(roots(lt.Network(DoubleWell(), drive=lt.Constant(6.0))), [2])
    memory(1e6)
    with refused("try fewer"):
        roots(DoubleWell(), starts=10**5)
    close(roots(DoubleWell()), [-1, 0, 1], atol=1e-9)


def test_fixed_points_with_a_delay():
    """x -> x(t - 1) / 4 + 3 rests at 4, with multipliers of ±1/2. Without its delay it would have 1/4."""

    def net(**delay):
        return lt.Network(Linear(a=0.0), loop=lt.Additive(ITSELF, g=0.25, **delay), push=lt.Constant(3.0))

    with refused("leave that out to locate the points"):
        roots(net(delay=1))
    (point,) = analysis.fixed_points(net())
    close(point.state["x"], 4)
    found = lt.lyapunov(net(delay=1), k=1, state=point.state, steps=200, transient=20, backend="xla")
    close(found.exponents, np.log(0.5), atol=0.01)


def test_nullclines(memory):
    region = {"x": (-2, 2), "y": (-1, 1)}
    with refused("hold the others, as in frozen="):
        analysis.nullclines(Lorenz(), region)
    memory(1e8)
    with refused("lower it"):
        analysis.nullclines(Lorenz(), region, frozen={"z": 0}, resolution=10_000)
    curves = analysis.nullclines(Lorenz(), region, frozen={"z": 0}, resolution=10).curves
    for name, slope in ("x", 1), ("y", 28):
        x, y = np.concatenate(curves[name]).T
        close(y, slope * x, atol=1e-6)


class Rounding(lt.Map):
    """It goes to the sign of its start, after a time that is long if `rate` is small."""

    variables = ("x",)
    rate: float = 0.5

    def update(self, state, current):
        return {"x": state["x"] + self.rate * (jnp.sign(state["x"]) - state["x"])}


def test_a_census(memory):
    def attractors(starts=20, steps=60, features=lambda system, run: run.state["x"], **options):
        found = analysis.census(Rounding(), starts, steps=steps, features=features, backend="xla", **options)
        return sorted(found.features.ravel())

    region = {"x": (-2, 2)}
    with refused("so all starts would lie between 0 and 0.1"):
        attractors()
    with refused("say what differs, as in region="):
        attractors(state={"x": 1})
    with refused("leave it out of state"):
        attractors(state={"x": 1}, region=region)
    with refused("replace NaN, as by jnp.nan_to_num"):
        attractors(region=region, features=lambda system, run: jnp.sqrt(run.state["x"]))
    close(
        attractors(region=region, features=lambda system, run: jnp.nan_to_num(run.state["x"] ** 0.5)), [0, 1]
    )
    memory(1e6)
    with refused("take fewer"):
        attractors(10**5, region=region)
    close(attractors(region=region), [-1, 1])
    with refused("take fewer starts, a longer transient or a larger tolerance"):
        attractors(1000, steps=1, region=region, tolerance=1e-4)
    close(attractors(1000, steps=1, region=region, tolerance=1e-4, transient=60), [-1, 1])
    close(attractors(1000, steps=1, region=region, tolerance=0.1), [-1, 1], atol=0.05)


def test_an_orbit_diagram(memory):
    def orbit(values, steps=2):
        return analysis.orbit_diagram(Logistic(), "r", values, steps=steps, backend="xla").points

    memory(1e6)
    with refused("take fewer"):
        orbit(np.linspace(2, 2.5, 10**4))
    with refused("take fewer of either"):
        orbit(np.linspace(2, 2.5, 100), steps=1000)
    close(orbit([2, 2.5]), [[0.5, 0.5], [0.6, 0.6]])


def test_locking_of_a_map():
    def label(**options):
        kicked = lt.Network(Linear(a=0.0), kick=lt.PulseTrain(1.0, period=3, duration=1))
        return analysis.locking(kicked, level=0.5, transient=6, backend="xla", **options).label

    with refused("give the steps in a cycle of its drive as period="):
        label(steps_per_cycle=3, cycles=4)
    with refused("as only one of cycles=, steps= and duration="):
        label(period=3, cycles=4, steps=12)
    assert label(period=3, cycles=4) == label(period=3, steps=12) == "1:1"


def test_locking_of_a_flow():
    """The cell follows its drive, and so rises through 0 once in each cycle."""
    driven = lt.Network(Decay(), drive=lt.Sine(1.0, period=2.0))

    def rotation(system=driven, **options):
        found = analysis.locking(
            system, cycles=4, transient=30, level=0.0, integrator="euler", backend="xla", **options
        )
        return jnp.where(found.n == 1, found.rotation_number, np.nan)

    with refused("so pass the period= of its drive, and either dt= or steps_per_cycle="):
        rotation(dt=0.1)
    assert rotation(period=2, dt=0.1) == rotation(period=2, steps_per_cycle=20) == 1

    def swept(**options):
        return jax.vmap(lambda period: rotation(driven.replace(period=period), period=period, **options))

    with refused("cannot set the number of steps; give steps_per_cycle="):
        swept(dt=0.1)(np.array([2.0, 3.0]))
    close(swept(steps_per_cycle=20)(np.array([2.0, 3.0])), 1)

    run = simulate(driven, steps=10, dt=0.3, integrator="euler")
    with refused("make start with that dt"):
        rotation(period=2, start=run)
    assert rotation(period=2, state=run.state, dt=0.1) == 1
    assert rotation(period=2, start=simulate(driven, steps=10, dt=2 / 7, integrator="euler")) == 1
