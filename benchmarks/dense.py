"""A dense network of 2,000 rate cells against NumPy's matrix-vector product: python -m benchmarks.dense

With --crossover it times both forms of a graph at several densities, from which `DENSE_FROM` is set.
Leave OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE unset, so that NumPy takes its fastest routines. With either
of them set, the manual is left as it is.
"""

import argparse
import functools
import os
import statistics
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import BLAS_VARIABLES, figure, interleave, spread, verdict
from benchmarks.places import Place, each_place
from lattice.backends.sums import graph_tables
from lattice.core.arrays import State

REGION = page.Region("dense", "dense")
CELLS, STEPS, ROUNDS = 2000, 1000, 5


class Rate(lt.Map):
    variables = ("x",)

    def update(self, state: State, current: jax.Array) -> State:
        return {"x": jnp.tanh(current)}


def random_weights(n: int, density: float = 1.0) -> np.ndarray:
    generator = np.random.default_rng(0)
    return (generator.random((n, n)) < density) * generator.normal(0, 1.5 / np.sqrt(density * n), (n, n))


def network(weights: np.ndarray) -> lt.Network:
    return lt.Network(Rate(), recurrent=lt.Additive(lt.graph(weights, rows="target"), g=1.0))


def by_lattice(net: lt.Network, start: np.ndarray, steps: int, backend: str) -> jax.Array:
    return lt.simulate(net, steps=steps, state={"x": start}, backend=backend).state["x"]


def by_numpy(weights: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    x, current = start.copy(), np.empty_like(start)
    for _ in range(steps):
        np.tanh(np.dot(weights, x, out=current), out=x)
    return x


def _backends(place: Place) -> tuple[str, ...]:
    return ("fused", "xla") if place.is_cpu else ("xla",)


def against_numpy(place: Place) -> None:
    weights, start = random_weights(CELLS), np.linspace(-1, 1, CELLS)
    begin = time.perf_counter()
    net = network(weights)
    building = time.perf_counter() - begin
    for backend in _backends(place):
        np.testing.assert_allclose(
            by_lattice(net, start, 5, backend), by_numpy(weights, start, 5), atol=1e-12
        )
    # BLAS has a routine for each order of the matrix, and the faster counts.
    products = {f"NumPy, order {order}": np.array(weights, order=order) for order in ("C", "F")}
    contenders = {name: functools.partial(by_numpy, w, start, STEPS) for name, w in products.items()}
    seconds = interleave(contenders, ROUNDS)
    # These do not take turns with BLAS, whose threads go on spinning after a call.
    ours = {
        backend: functools.partial(by_lattice, net, start, STEPS, backend) for backend in _backends(place)
    }
    seconds |= interleave(ours, ROUNDS)
    median = {name: statistics.median(times) for name, times in seconds.items()}
    best = min(products, key=median.__getitem__)
    if place.is_cpu:
        verdict("fused: dense network, times NumPy", median[best] / median["fused"], least=0.9)
    labels = {backend: f"`{backend}`" for backend in ours} | {best: "NumPy"}
    rows = [
        (
            label,
            spread([1e6 * t / STEPS for t in seconds[name]]),
            median[best] / median[name] if name in ours else None,
        )
        for name, label in labels.items()
    ]
    REGION.publish(
        page.table([f"{CELLS:,} cells, all joined", "A step, µs", "Times as fast as NumPy"], rows),
        f"Building the network takes {figure(building, 2)} s.",
        complete=not any(variable in os.environ for variable in BLAS_VARIABLES),
        rounds=ROUNDS,
    )


def crossover(place: Place) -> None:
    densities = (0.05, 0.1, 0.2, 0.3)
    print("The time of a step with a list of edges, over that with a matrix, by density.\n")
    rows = [
        (backend, n, *(_list_over_matrix(n, density, backend) for density in densities))
        for backend in _backends(place)
        for n in (200, 2000)
    ]
    print(page.table(["Back end", "Cells", *map(str, densities)], rows))


def _list_over_matrix(n: int, density: float, backend: str) -> float:
    net, start = network(random_weights(n, density)), np.linspace(-1, 1, n)
    run = functools.partial(by_lattice, net, start, 4 * 10**8 // n**2, backend)
    seconds = []
    for threshold in np.inf, 0:
        with mock.patch.object(graph_tables, "DENSE_FROM", threshold):
            seconds.append(min(interleave({"run": run}, rounds=2)["run"]))
    return seconds[0] / seconds[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crossover", action="store_true")
    measure = crossover if parser.parse_args().crossover else against_numpy
    for place in each_place():
        measure(place)


if __name__ == "__main__":
    main()
