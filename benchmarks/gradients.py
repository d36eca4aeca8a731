"""What a gradient costs: python -m benchmarks.gradients [ROW ...] [--peers PYTHON]

Each row is timed as a multiple of the same system's plain run, on `fused` or on a GPU. With --peers, which
names an interpreter that has diffrax and Jaxley, it is also timed against those and plain JAX, and the
gradients must agree.
"""

import argparse
import functools
import json
import os
import pickle
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.gradient_tools.with_jax import Arrays, Problem
from benchmarks.harness import figure, fresh_process, interleave, ratio, spread
from benchmarks.places import Place, each_place, versions
from benchmarks.systems import rulkov_lattice
from lattice.core.system import System

REGION = page.Region("gradients", "gradients --peers PYTHON")
PEERS = {"JAX": "jax", "diffrax": "diffrax", "Jaxley": "jaxley"}
FINE_DT = 0.0005  # ms. Jaxley's scheme is of first order, so its gradient is checked with steps this short.
LONG_STEPS = 10_000
LONG_GRADIENT = """
import jax, lattice as lt
from benchmarks.systems import rulkov_lattice
loss = lambda net: lt.simulate(net, steps={steps}, record={{"sync": lt.Synchrony()}})["sync"].m
report["slope"] = float(jax.grad(loss)(rulkov_lattice(128)).parameters["gap.g"])
"""


class Row(NamedTuple):
    """A system, what is differentiated, and the most that this may cost in plain runs."""

    title: str
    system: System
    problem: Problem
    target: float


class Peers(NamedTuple):
    """An interpreter, and the tools that it has."""

    python: str
    tools: list[str]


class Timing(NamedTuple):
    """Our gradient, and what it costs."""

    gradient: Arrays
    seconds: float
    plain_runs: float
    compiling: float


def _uniform(shape: tuple[int, ...], **ranges: tuple[float, float]) -> Arrays:
    random = np.random.default_rng(0)
    return {name: jnp.asarray(random.uniform(*ends, shape)) for name, ends in ranges.items()}


def _scalars(values: dict[str, float]) -> Arrays:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def _rulkov() -> Row:
    start = _uniform((512, 512), x=(-1.75, -0.75), y=(-4.6, -4.1), x_prev=(-1, -1))
    problem = Problem("rulkov", "x", 196, 1.0, False, _scalars({"sigma": -0.25, "g": 0.08}), start, {})
    return Row("Rulkov 512x512", rulkov_lattice(512), problem, 10)


def _fitzhugh_nagumo() -> Row:
    net = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.grid((128, 128)), g=0.2))
    start = _uniform((128, 128), v=(-2, 2), w=(-0.6, 1.4))
    problem = Problem("fitzhugh-nagumo", "v", 400, 0.05, False, _scalars({"I": 0.5, "g": 0.2}), start, {})
    return Row("FitzHugh-Nagumo 128x128, RK4", net, problem, 10)


def _network() -> Row:
    net = lt.excitatory_inhibitory(500, 500, K_EE=16, K_EI=15, K_IE=12, K_II=3)
    start = _uniform((1000,), v=(-2, 2), w=(-0.6, 1.4), **{"ampa.r": (0, 0.1), "gaba.r": (0, 0.1)})
    wiring = {name: np.asarray(net.inputs[name].topology.edges) for name in ("ampa", "gaba")}
    parameters = _scalars({"P": 0.5, "ampa.g": 0.02, "gaba.g": 0.02})
    problem = Problem("network", "v", 400, 0.05, False, parameters, start, wiring)
    return Row("Excitatory-inhibitory network of 1,000 cells", net, problem, 8)


def _hodgkin_huxley() -> Row:
    start = _scalars({"V": 0.0, "m": 0.053, "h": 0.596, "n": 0.318})
    parameters = _scalars({"g_Na": 120, "g_K": 36, "g_L": 0.3})
    problem = Problem("hodgkin-huxley", "V", 19_600, 0.025, True, parameters, start, {})
    return Row("One Hodgkin-Huxley cell", lt.HodgkinHuxley(I=10.0), problem, 6)


ROWS = {
    "rulkov": _rulkov,
    "fitzhugh-nagumo": _fitzhugh_nagumo,
    "network": _network,
    "hodgkin-huxley": _hodgkin_huxley,
}


def loss(row: Row, backend: str, parameters: Arrays, start: Arrays) -> jax.Array:
    problem = row.problem
    run = lt.simulate(
        row.system.replace(parameters),
        steps=problem.steps,
        dt=None if problem.name == "rulkov" else problem.dt,
        state=start,
        record={"trace": lt.Trace(problem.variable)} if problem.over_time else {},
        backend=backend,
    )
    return jnp.mean((run["trace"] if problem.over_time else run.state[problem.variable]) ** 2)


def gradient_of(row: Row, backend: str) -> Callable[[], Arrays]:
    gradient = jax.jit(jax.grad(functools.partial(loss, row, backend)))
    return functools.partial(gradient, row.problem.parameters, row.problem.start)


def time_ours(place: Place, row: Row, backend: str, rounds: int) -> Timing:
    problem, gradient = row.problem, gradient_of(row, backend)
    begin = time.perf_counter()
    found = jax.block_until_ready(gradient())
    first = time.perf_counter() - begin
    plain = functools.partial(
        jax.jit(functools.partial(loss, row, place.backend)), problem.parameters, problem.start
    )
    seconds = interleave({"plain run": plain, "gradient": gradient}, rounds)
    print(f"\n{row.title}, {problem.steps:,} steps")
    for name, times in seconds.items():
        print(f"{name}: {spread([1000 * each for each in times])} ms")
    ours = statistics.median(seconds["gradient"])
    timing = Timing(found, ours, ratio(seconds["gradient"], seconds["plain run"]), first - ours)
    place.verdict("gradient / plain run", timing.plain_runs, most=row.target)
    place.verdict("seconds to compile it", timing.compiling, most=8)
    return timing


def compare(
    place: Place, row: Row, backend: str, ours: Timing, peers: Peers, rounds: int
) -> dict[str, float]:
    """Each peer's time as a multiple of ours. Stop if its gradient is another."""
    problem = jax.device_get(row.problem)
    jobs = [(tool, problem, rounds) for tool in ("JAX", "diffrax")]
    if problem.name == "hodgkin-huxley":
        jobs += [("Jaxley", problem, rounds), ("Jaxley", problem._replace(dt=FINE_DT), 0)]
    jobs = [job for job in jobs if job[0] in peers.tools]
    command = [peers.python, "-m", "benchmarks.gradient_tools.worker"]
    done = subprocess.run(
        command, input=pickle.dumps(jobs), env=place.environment, stdout=subprocess.PIPE, check=True
    )
    leads = {}
    for (tool, asked, _), answer in zip(jobs, json.loads(done.stdout.splitlines()[-1])):
        if answer["seconds"]:
            print(f"{tool}: {spread([1000 * each for each in answer['seconds']])} ms")
            leads[tool] = statistics.median(answer["seconds"]) / ours.seconds
            place.verdict(f"{tool} / neurolattice", leads[tool], least=1)
        if tool != "Jaxley":
            _check(tool, answer["gradient"], ours.gradient, 1e-7)
        elif asked.dt == FINE_DT:
            _check(tool, answer["gradient"], gradient_of(row._replace(problem=asked), backend)(), 1e-2)
    return leads


def _check(tool: str, theirs: dict[str, float], ours: Arrays, tolerance: float) -> None:
    error = np.max([abs(theirs[name] / float(value) - 1) for name, value in ours.items()])
    print(f"the gradient of {tool} differs by {error:.0e}")
    if not error < tolerance:
        sys.exit(f"{tool} gives {theirs}, and neurolattice {ours}")


def long_gradient(place: Place) -> str:
    run = fresh_process(LONG_GRADIENT.format(steps=LONG_STEPS), **place.environment)
    print(f"\ndm/dg over {LONG_STEPS:,} steps of 128x128 is {run['slope']:.3g}")
    place.verdict("its peak memory in GB", run["peak_mb"] / 1000, most=1.5)
    return page.paragraph(
        f"The gradient of {LONG_STEPS:,} steps of a 128x128 lattice takes {figure(run['seconds'], 2)} s from "
        f"starting Python, and {run['peak_mb']:.0f} MB."
    )


def measure(place: Place, options: argparse.Namespace, standard: bool) -> None:
    peers = Peers(options.peers, place.peers_present(options.peers, PEERS))
    backend, rows = options.backend if place.is_cpu else "xla", []
    for name in options.rows or ROWS:
        row = ROWS[name]()
        ours = time_ours(place, row, backend, options.rounds)
        leads = compare(place, row, backend, ours, peers, options.rounds) if peers.tools else {}
        rows.append((row.title, ours.plain_runs, figure(ours.compiling, 2), *map(leads.get, PEERS)))
    header = ["System", "Cost in plain runs", "Compile, s", *(f"Times as fast as {tool}" for tool in PEERS)]
    complete = standard and len(peers.tools) == len(PEERS)
    REGION.publish(
        page.table(header, rows),
        *([] if options.rows else [long_gradient(place)]),
        complete=complete,
        rounds=options.rounds,
        peers=versions(peers.python, {"diffrax": "diffrax", "Jaxley": "jaxley"}) if complete else "",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "rows", nargs="*", default=[], metavar="ROW", help=f"of {', '.join(ROWS)}; by default all"
    )
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--backend", default="auto", help="of the gradient on the CPU")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    if unknown := set(options.rows) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}; choose from {', '.join(ROWS)}")
    with tempfile.TemporaryDirectory() as empty:
        os.environ["LATTICE_CACHE"] = empty  # so that the first gradient compiles its kernels
        for place in each_place():
            measure(place, options, page.is_standard(parser, options))


if __name__ == "__main__":
    main()
