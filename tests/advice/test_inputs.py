import math

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.advice.systems import ITSELF, Charge, close, halved, links, simulate
from tests.systems import Decay, Linear

slow = pytest.mark.slow
ONWARD = lt.graph([(0, 1)])


def charge(x=0.0, dt=0.125, **inputs):
    """What the inputs have added to x by t = 1."""
    return simulate(lt.Network(Charge(), **inputs), duration=1, dt=dt, state={"x": x}).state["x"] - x


@slow
def test_the_bounds_of_a_delay():
    def echo(**options):
        return lt.Additive(ITSELF, g=1.0, **options)

    def heard(link):
        """With the past x = t, and a delay of at least 1, it is the integral of t - delay."""
        return simulate(
            lt.Network(Charge(), echo=link), duration=1, dt=0.125, state={"x": lambda t: t}
        ).state["x"]

    with refused("max_delay bounds a delay; give delay= too"):
        echo(max_delay=2.0)
    with refused("build the coupling with a larger max_delay="):
        lt.Network(Charge(), echo=echo(delay=1.0)).replace(delay=2.0)
    with refused("a delay that JAX traces needs max_delay="):
        jax.jit(lambda delay: heard(echo(delay=delay)))(2.0)
    close(
        heard(lt.Network(Charge(), echo=echo(delay=1.0, max_delay=2.0)).replace(delay=2.0).inputs["echo"]),
        -1.5,
    )
    close(jax.jit(lambda delay: heard(echo(delay=delay, max_delay=2.0)))(2.0), -1.5)


@slow
def test_a_matrix_of_delays():
    def heard(delay):
        net = lt.Network(Linear(a=0.0), link=lt.Additive(pair, g=1.0, delay=delay))
        return halved(net, lambda t: t, steps=1).state["x"]

    pair, matrix = lt.graph([(0, 1), (1, 0)]), np.array([[0, 1], [2.0, 0]])
    with refused("give delay=matrix[sources, targets] or"):
        heard(matrix)
    sources, targets = pair.edges.T
    close(heard(matrix[sources, targets]), [-2, -1])
    close(heard(matrix[targets, sources]), [-1, -2])


def test_the_parts_of_a_coupling():
    def network(name):
        return lt.Network(Linear(), **{name: lt.Additive(ONWARD, g=1.0, delay=1)})

    for wiring in [(0, 1)], np.array([[0, 1.0], [1, 0]]), nx.DiGraph([(0, 1)]):
        with refused("wrap edges, a matrix or a NetworkX graph in lt.graph(...)"):
            lt.Additive(wiring, g=1.0)
        assert links(lt.Additive(lt.graph(wiring), g=1.0).topology)[0, 1] == 1
    with refused('give the input "past" another name'):
        network("past")
    assert network("echo").parameters["echo.g"] == 1

    class Clashing(lt.Additive):
        weights: float = 3.0

    class Scaled(lt.Additive):
        factor: float = 3.0

        def emit(self, state):
            return self.factor * state["x"]

    with refused("; rename that of"):
        Clashing(weighted := lt.graph([(0, 1)], weights=2.0), g=1.0)
    close(charge(np.ones(2), link=Scaled(weighted, g=1.0)), [0, 6])


@slow
def test_where_an_input_enters():
    def end(**into):
        net = lt.Network(Decay(), link=lt.Additive(ONWARD, g=1.0, variable="y", **into))
        state = simulate(net, steps=100, dt=0.01, state={"x": 0, "y": np.array([1, 0])}).state
        return state["x"][1], state["y"][1]

    with refused("so say where it enters"):
        end()
    close(end(into="y"), [0, 1 / np.e])
    close(end(into="current"), [1 / np.e, 0])

    class Twice(Linear):
        x: float = 0.0

        def update(self, state, current):
            return {"x": 10 * self.x}

    with refused("which is a variable and a parameter; say"):
        lt.Network(Twice(), push=lt.Constant(1.0, into="x"))
    for into, expected in ("state.x", 1), ("model.x", 10):
        assert halved(lt.Network(Twice(), push=lt.Constant(1.0, into=into))).state["x"] == expected


@slow
def test_what_a_spike_does():
    """The first cell crosses 1 at t = 0.3, and the second gets the spike."""

    def got(spikes):
        net = lt.Network(Charge(np.array([1.0, 0])), spikes=spikes)
        return simulate(net, steps=400, dt=0.01, state={"x": np.array([0.7, -9])}).state["x"][1] + 9

    def sent(**options):
        return lt.OnSpike(ONWARD, g=2.0, level=1.0, **options)

    def given(**options):
        return lt.SpikeTimes([0.3], g=2.0, cells=[1], **options)

    with refused("to send every spike to some cells, use cells="):
        lt.SpikeTimes([0.3, 0.4], targets=[1], g=2.0)
    with refused("in a flow a spike makes a variable jump"):
        got(sent())
    with refused("in a flow a spike makes a variable jump"):
        got(given())
    for spikes in sent, given:
        close(got(spikes(into="x")), 2)
        close(got(spikes(tau=0.25)), 0.5, rtol=1e-3)
    with refused("which needs a time of decay: give tau="):
        given(reversal=0.0)
    close(got(given(reversal=0.0, tau=0.25)), 9 * (1 - np.exp(-0.5)), rtol=1e-3)


@slow
def test_what_counts_as_a_spike():
    with refused("use a model with a reset"):
        lt.Network(lt.PhaseOscillator(), spikes=lt.OnSpike(ONWARD, g=0.1, into="theta"))
    turning = lt.IntegrateAndFire(I=np.array([1.0, 0]), g=0.0, V_threshold=2 * np.pi)
    net = lt.Network(turning, spikes=lt.OnSpike(ONWARD, g=0.1, into="V"))
    close(simulate(net, steps=130, dt=0.1, state={"V": 0}).state["V"][1], 0.2)

    def net(**level):
        return lt.Network(Decay(), spikes=lt.OnSpike(ONWARD, g=1.0, variable="y", into="x", **level))

    with refused("needs level= to take its spikes from"):
        net()
    end = simulate(net(level=-0.5), steps=100, dt=0.01, state={"x": 0, "y": np.array([-1, 0])}).state
    close(end["x"], [0, 2 / np.e], rtol=1e-4)  # y rises through the level at ln 2


@slow
def test_the_strength_of_noise():
    def logs(integrator="heun", **options):
        net = lt.Network(Charge(), noise=lt.WhiteNoise(0.5, **options))
        return simulate(net, steps=100, dt=0.01, state={"x": np.ones(10_000)}, integrator=integrator).state[
            "x"
        ]

    with refused("a number goes in sigma"):
        lt.WhiteNoise(1.0, strength=0.5)
    with refused("give that function too, or leave calculus out"):
        logs(calculus="stratonovich")
    close(logs().std(), 0.5, rtol=0.03)
    growth = {"calculus": "stratonovich", "strength": lambda state: state["x"]}
    with refused("is read after Stratonovich, which needs integrator="):
        logs("euler", **growth)
    for integrator in "heun", "rk4":
        close(logs(integrator, **growth).mean(), np.exp(0.125), atol=0.02)  # Itô's mean is 1


@slow
def test_white_noise_in_a_nonlinear_place():
    class Squaring(Charge):
        def derivative(self, state, current):
            return {"x": current**2}

    def end(noise):
        net = lt.Network(Squaring(), noise=noise)
        return simulate(net, steps=100, dt=0.01, state={"x": np.zeros(10_000)}).state["x"]

    with warned("Add it to a variable with"):
        end(lt.WhiteNoise(0.5))
    close(end(lt.WhiteNoise(0.5, into="x")).std(), 0.5, rtol=0.03)
    close(end(lt.OUNoise(0.5, tau=1.0)).mean(), 0.25, rtol=0.04)


@slow
def test_synapses_that_do_not_suit_the_cell():
    with warned('Set "reversal", "threshold" and "steepness" of both'):
        net = lt.excitatory_inhibitory(1, 1, 0, 0, 1, 0, g_I=1.0, model=lt.HodgkinHuxley())
    suited = {"reversal": -80, "threshold": 0, "steepness": 0.2}
    net = net.replace({f"gaba.{name}": value for name, value in suited.items()} | {"ampa.reversal": 0})

    def potential(net):
        state = {"V": -65.0, "gaba.r": 1.0}
        return simulate(net, steps=1, dt=1e-3, integrator="euler", state=state).state["V"][0]

    close((potential(net) - potential(net.replace({"gaba.g": 0}))) / 1e-3, -80 + 65)


@slow
@pytest.mark.parametrize("tau", [None, 0.25])
def test_the_derivative_by_a_rate(tau):
    """By Campbell's theorem, from the charge of one spike."""
    g, rate, each = 0.1, 50.0, 0.1 * (tau or 1)

    def late(**inputs):
        """What arrives in two units of time, once a synapse has settled."""
        net, record = lt.Network(Charge(), **inputs), {"x": lt.Trace(every=100)}
        x = simulate(net, steps=200, dt=0.02, state={"x": np.zeros(4000)}, record=record)["x"]
        return x[1] - x[0]

    def poisson(rate):
        return lt.Poisson(rate, g=g, tau=tau, into="x")

    def diffusion(rate):
        if tau is None:
            return late(mean=lt.Constant(g * rate, into="x"), noise=lt.WhiteNoise(g * rate**0.5, into="x"))
        noise = lt.OUNoise(g * (rate * tau / 2) ** 0.5, tau=tau, into="x")
        return late(mean=lt.Constant(g * rate * tau, into="x"), noise=noise)

    with refused("since spikes are counted in whole numbers"):
        jax.eval_shape(jax.grad(lambda rate: late(spikes=poisson(rate)).mean()), rate)
    scan = lt.sweep(lambda _, rate: late(spikes=poisson(rate)), Charge(), {"rate": [rate]})
    found, slope = jax.jvp(diffusion, (rate,), (1.0,))
    variance = each**2 * rate * (2 - (tau or 0))
    for charges in scan.values, found:
        close(charges.mean(), 2 * each * rate, rtol=0.01)
        close(charges.var(), variance, rtol=0.08)
    close(slope.mean(), 2 * each, rtol=0.01)


def test_stimuli():
    with refused("lengthen it or take a smaller dt"):
        charge(push=lt.Pulse(1.0, 0.25, 0.0625))
    close(charge(push=lt.Pulse(1.0, 0.25, 0.125)), 0.125)
    close(charge(push=lt.Pulse(1.0, 0.25, 0.0625), dt=0.0625), 0.0625)
    with refused("see also lt.Sampled"):
        lt.Stimulus(values := np.arange(8.0))
    close(charge(push=lt.Sampled(values)), 3.5)
    for wrong in np.sin, math.sin, lambda t: t if t > 0 else 0:
        with refused("use jnp.sin in place of np.sin or math.sin"):
            lt.Stimulus(wrong)
    close(charge(push=lt.Stimulus(lambda t: jnp.where(t > 0, jnp.sin(t), 0))), 1 - np.cos(1), rtol=1e-6)
