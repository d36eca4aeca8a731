"""The runs that are compared with NumPy.

None lets chaos amplify rounding, so each limit lies far above what any correct arithmetic gives, and far
below what a fault does. tests/studies/test_check.py shows both.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from lattice.core.arrays import Array, Parameter, State
from lattice.studies.check import oracles
from lattice.studies.check.oracles import DT, Fields

_LEGS, _LEG_STEPS = 5, 9
_TIMED_SECONDS = 0.5


class Results(NamedTuple):
    """Numbers of order 1, from the package and from NumPy."""

    found: Array
    expected: np.ndarray


class Comparison(NamedTuple):
    """A run, as a function of the back end and the side of the lattice, and how far it may be off."""

    name: str
    run: Callable[[str, int], Results]
    limit: float = 1e-11

    def error(self, backend: str, side: int) -> float:
        """The largest difference, which is NaN if any number is."""
        found, expected = self.run(backend, side)
        if found.shape != expected.shape:
            raise ValueError(f"the result has the shape {found.shape}, and not {expected.shape}")
        return float(np.abs(np.asarray(found) - expected).max())


def _rulkov_lattice(side: int) -> tuple[lt.Network, Fields]:
    gap = lt.Electrical(lt.grid((side, side)), g=oracles.G, normalize=True)
    # Wide enough that cells rest, rise, spike and reset within a few steps.
    ranges, random = {"x": (-2.0, 0.5), "y": (-4.6, -4.0), "x_prev": (-1.5, 0.2)}, np.random.default_rng(0)
    start = {name: random.uniform(*ends, (side, side)) for name, ends in ranges.items()}
    return lt.Network(lt.Rulkov(sigma=oracles.SIGMA), gap=gap), start


def map_on_lattice(backend: str, side: int) -> Results:
    """The map is chaotic, so it goes in short legs, each of which starts from NumPy's state."""
    network, state = _rulkov_lattice(side)
    found: list[Array] = []
    expected: list[np.ndarray] = []
    for _ in range(_LEGS):
        end = lt.simulate(network, steps=_LEG_STEPS, state=state, backend=backend).state
        state = oracles.rulkov_lattice(state, _LEG_STEPS)
        found += [end[name] for name in state]
        expected += state.values()
    return Results(np.stack(found), np.stack(expected))


def lattice_rate(backend: str, side: int) -> float:
    """Cell updates a second, without compilation."""
    network, start = _rulkov_lattice(side)
    state = jax.device_put(start)

    def seconds(steps: int) -> float:
        for _ in range(2):  # the first compiles this length
            began = time.perf_counter()
            run = lt.simulate(network, steps=steps, state=state, backend=backend, progress=False)
            jax.block_until_ready(run.state)
        return time.perf_counter() - began

    steps = 50 * max(1, round(_TIMED_SECONDS / seconds(50)))
    return side**2 * steps / seconds(steps)


def _excitable_start(cells: int) -> np.ndarray:
    return np.random.default_rng(1).uniform([[-2.0], [-0.6]], [[2.0], [1.4]], (2, cells))


def _excitable_end(
    network: lt.Network, start: Array, steps: int, integrator: str, backend: str, seed: int = 0
) -> jax.Array:
    state = {"v": start[0], "w": start[1]}
    run = lt.simulate(
        network, steps=steps, dt=DT, integrator=integrator, state=state, seed=seed, backend=backend
    )
    return jnp.stack([run.state["v"], run.state["w"]])


def flow_on_lattice(backend: str, side: int) -> Results:
    """It damps errors, so it can go in one piece, which is long enough to be blocked in time."""
    start, g, steps = _excitable_start(side**2).reshape(2, side, side), 0.5, 50
    network = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.grid((side, side), "no-flux"), g=g))
    found = _excitable_end(network, start, steps, "euler", backend)
    return Results(found, oracles.flow_on_lattice(start, g, steps))


def _uneven_weights(cells: int) -> np.ndarray:
    """A sparse directed graph with a row for each target. The first is a hub, and the last is empty."""
    random = np.random.default_rng(2)
    chances = np.append(np.maximum(1 / np.arange(1, cells), 3 / cells), 0)
    edges = (random.random((cells, cells)) < chances[:, None]) & ~np.eye(cells, dtype=bool)
    return edges * random.uniform(0.5, 1, (cells, cells)) / np.sqrt(cells)


def _on_graph(weights: np.ndarray) -> lt.Network:
    return lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.graph(weights, rows="target"), g=1.0))


def flow_on_graph(backend: str, side: int) -> Results:
    """Cells with a drive of their own, and from none to 199 weighted inputs."""
    cells, steps = 200, 50
    weights, start, drive = _uneven_weights(cells), _excitable_start(cells), np.linspace(0, 1, cells)
    found = _excitable_end(_on_graph(weights).replace(I=drive), start, steps, "rk4", backend)
    return Results(found, oracles.flow_on_graph(start, weights, drive, steps, "rk4"))


def noise(backend: str, side: int) -> Results:
    """A seed gives the same noise everywhere, so the paths themselves are compared, and not statistics."""
    start, sigma, seed, steps = _excitable_start(1001), 0.3, 7, 50
    network = lt.Network(lt.FitzHughNagumo(), noise=lt.WhiteNoise(sigma))
    found = _excitable_end(network, start, steps, "euler", backend, seed)
    return Results(found, oracles.noisy_cells(start, sigma, seed, "noise", steps))


def delay(backend: str, side: int) -> Results:
    """A chain with open ends, whose delay falls between two steps."""
    cells, g, lag, steps = 101, 0.4, 7.25, 50
    start = _excitable_start(cells)
    network = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.chain(cells), g=g, delay=lag * DT))
    found = _excitable_end(network, start, steps, "euler", backend)
    return Results(found, oracles.delayed_chain(start, g, lag, steps))


class _Logistic(lt.Map):
    variables = ("x",)
    r: Parameter

    def update(self, state: State, current: jax.Array) -> State:
        return {"x": self.r * state["x"] * (1 - state["x"]) + current}


def exponents(backend: str, side: int) -> Results:
    """Over whole turns of a stable cycle, they depend neither on the first tangents nor on a norm."""
    r, start = np.array([3.05, 3.1, 3.14, 3.18]), np.full(4, 0.55)
    weights = 0.01 * np.roll(np.eye(4), 1, axis=0)
    network = lt.Network(_Logistic(r=r), gap=lt.Electrical(lt.graph(weights, rows="target"), g=1.0))
    found = lt.lyapunov(
        network, steps=400, transient=800, interval=4, state={"x": start}, backend=backend, progress=False
    )
    return Results(found.exponents, oracles.cycle_exponents(start, r, weights))


def gradient(backend: str, side: int) -> Results:
    """Of a flow on a graph, by the strength of the coupling and by the drive of each cell."""
    cells, steps = 40, 64  # from this length on, the backward pass starts from checkpoints
    weights, start = _uneven_weights(cells), _excitable_start(cells)
    network, at = _on_graph(weights), np.append(1.0, np.linspace(0, 1, cells))

    def loss(values: jax.Array) -> jax.Array:
        system = network.replace(g=values[0], I=values[1:])
        return jnp.mean(_excitable_end(system, start, steps, "euler", backend) ** 2)

    def in_numpy(values: np.ndarray) -> complex:
        return np.mean(oracles.flow_on_graph(start, values[0] * weights, values[1:], steps, "euler") ** 2)

    return Results(jax.jit(jax.grad(loss))(at), oracles.gradient(in_numpy, at))


class _Rate(lt.Map):
    variables = ("x",)

    def update(self, state: State, current: jax.Array) -> State:
        return {"x": jnp.tanh(current)}


def float32_products(backend: str, side: int) -> Results:
    """A batch of dense networks is a product of matrices, which a GPU may round to the 10 bits of TF32."""
    cells, random = 64, np.random.default_rng(3)
    weights, starts = random.normal(0, cells**-0.5, (cells, cells)), random.uniform(-1, 1, (32, cells))
    network = lt.Network(_Rate(), recurrent=lt.Additive(lt.graph(weights, rows="target"), g=1.0))

    def end(start: jax.Array) -> jax.Array:
        return lt.simulate(network, steps=2, state={"x": start}, dtype="float32", backend=backend).state["x"]

    return Results(jax.jit(jax.vmap(end))(starts), oracles.rate_network(starts, weights, 2))


COMPARISONS = (
    Comparison("map on a lattice", map_on_lattice, 1e-9),
    Comparison("flow on a lattice", flow_on_lattice),
    Comparison("flow on a graph", flow_on_graph),
    Comparison("noise", noise),
    Comparison("delay", delay),
    Comparison("exponents", exponents),
    Comparison("gradient", gradient),
    Comparison("float32 products", float32_products, 2e-5),
)
