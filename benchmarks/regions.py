"""94 Stuart-Landau regions with a delay per edge, against Numba: python -m benchmarks.regions --peers PYTHON

All regions hear each other. They lie in an ellipsoid of the size of a brain, and a signal travels 10 m/s, so
the delays reach 16 ms at steps of 0.1 ms. Both sides take Heun's method and interpolate along a line.
"""

import argparse
import json
import os
import statistics
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import HERE, interleave, spread
from benchmarks.places import Place, each_place, places, versions

REGION = page.Region("delays", "regions --peers PYTHON")
NUMBA = {"Numba": "numba"}
REGIONS, DT, SPEED = 94, 0.1, 10.0
STEPS, SWEEP_STEPS, ROUNDS = 40_000, 2_000, 3
STRENGTHS, GROWTHS = np.linspace(0.05, 0.5, 16), np.linspace(0.05, 0.3, 16)


def brain() -> dict[str, np.ndarray]:
    """Matrices with a row for each target, the frequencies and the start."""
    generator = np.random.default_rng(0)
    places = generator.normal(size=(REGIONS, 3))
    places *= generator.random((REGIONS, 1)) ** (1 / 3) / np.linalg.norm(places, axis=1, keepdims=True)
    distances = np.linalg.norm((places[:, None] - places) * [85, 70, 55], axis=2)  # in mm
    weights = generator.random((REGIONS, REGIONS)) * (1 - np.eye(REGIONS)) / REGIONS
    x, y = generator.uniform(-0.5, 0.5, (2, REGIONS))
    omega = generator.uniform(0.2, 0.3, REGIONS)
    return {"weights": weights, "delays": np.maximum(distances / SPEED, DT), "omega": omega, "x": x, "y": y}


def by_numba(peers: str, inputs: dict[str, np.ndarray]) -> dict[str, dict[str, list]]:
    """For each way to write the loop, its "seconds" and its last "x". See regions_numba.py."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "inputs.npz"), allow_pickle=False, **inputs)
        command = [os.path.abspath(peers), "-m", "benchmarks.regions_numba", str(path)]
        done = subprocess.run(
            command, env=places()[0].environment, cwd=HERE.parent, stdout=subprocess.PIPE, check=True
        )
        return json.loads(done.stdout)


def compare(
    place: Place, peers: str | None, g: np.ndarray, mu: np.ndarray, steps: int, target: float
) -> list[str | float | None]:
    """The microseconds of a step for us and for the fastest Numba loop, and their ratio."""
    data = brain()
    wiring = lt.graph(data["weights"], rows="target")
    link = lt.Electrical(wiring, g=0.2, delay=data["delays"])
    net = lt.Network(lt.StuartLandau(omega=data["omega"]), link=link)

    def end(g: jax.Array, mu: jax.Array) -> jax.Array:
        state = {"x": data["x"], "y": data["y"]}
        options = {"steps": steps, "dt": DT, "integrator": "heun", "backend": place.backend}
        return lt.simulate(net.replace(g=g, mu=mu), state=state, **options).state["x"]

    many = jax.jit(jax.vmap(end))
    run = (lambda: many(g, mu)) if len(g) > 1 else (lambda: end(g[0], mu[0])[None])
    seconds = interleave({"neurolattice": run}, ROUNDS)
    inputs = data | {
        "g": g,
        "mu": mu,
        "steps": np.array(steps),
        "dt": np.array(DT),
        "rounds": np.array(ROUNDS),
    }
    for name, found in (by_numba(peers, inputs) if peers else {}).items():
        np.testing.assert_allclose(run(), found["x"], atol=1e-8)
        seconds[name] = found["seconds"]
    micros = {name: [1e6 * t / steps / len(g) for t in times] for name, times in seconds.items()}
    for name, times in micros.items():
        print(f"{len(g)} at a time, {name}: {spread(times)} µs for a step of one")
    ours, *others = micros.values()
    if not others:
        return [spread(ours), None, None]
    fastest = min(others, key=statistics.median)
    lead = statistics.median(fastest) / statistics.median(ours)
    place.verdict("Against the fastest Numba loop on the CPU", lead, least=target)
    return [spread(ours), spread(fastest), lead]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="a Python that has Numba")
    peers = parser.parse_args().peers
    if not places()[0].peers_present(peers, NUMBA):
        peers = None
    g, mu = (values.ravel() for values in np.meshgrid(STRENGTHS, GROWTHS))
    for place in each_place():
        rows = [
            ["One run", *compare(place, peers, np.array([0.2]), np.array([0.1]), STEPS, target=2)],
            [f"In a sweep of {len(g)}", *compare(place, peers, g, mu, SWEEP_STEPS, target=8)],
        ]
        header = [
            f"A step of one network of {REGIONS} regions",
            "neurolattice, µs",
            "Numba, µs",
            "Times as fast",
        ]
        listed = versions(peers, NUMBA) if peers else ""
        REGION.publish(page.table(header, rows), complete=bool(peers), rounds=ROUNDS, peers=listed)


if __name__ == "__main__":
    main()
