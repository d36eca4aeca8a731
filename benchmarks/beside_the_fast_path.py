"""What noise and recorders cost on the 512x512 Rulkov lattice: python -m benchmarks.beside_the_fast_path

Arguments choose the rows whose names contain them.
"""

import functools
import sys
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

import lattice as lt
from benchmarks.harness import interleave, spread
from benchmarks.places import Place, each_place
from lattice.core.arrays import State
from lattice.recorders.base import Recorder

SHAPE, STEPS, ROUNDS = (512, 512), 2000, 5


class Case(NamedTuple):
    """A run, and the most that it may take as a multiple of its baseline."""

    system: lt.Network
    record: Mapping[str, Recorder]
    most: float = np.inf
    baseline: str = "plain"


def lattice(mask: np.ndarray | None = None, **noise: lt.WhiteNoise | lt.OUNoise) -> lt.Network:
    """That of the README."""
    gap = lt.Electrical(lt.grid(SHAPE, mask=mask), g=0.08, normalize=True)
    return lt.Network(lt.Rulkov(alpha=7.0, sigma=-0.25), gap=gap, **noise)


def mean_field(state: State) -> jax.Array:
    return state["x"].mean()


def variance(state: State) -> jax.Array:
    return state["x"].var()


def cases() -> dict[str, Case]:
    from_centre = np.hypot(*(np.indices(SHAPE) - (SHAPE[0] - 1) / 2))
    plain, disc = lattice(), lattice(from_centre < 250)
    return {
        "plain": Case(plain, {}),
        "white noise": Case(lattice(noise=lt.WhiteNoise(0.01)), {}, 5),
        "Ornstein-Uhlenbeck noise": Case(lattice(noise=lt.OUNoise(0.01, tau=10.0)), {}, 5),
        "Spikes with times": Case(plain, {"record": lt.Spikes()}, 6),
        "Bursts with times": Case(plain, {"record": lt.Bursts()}, 2.5),
        "Measure of a mean": Case(plain, {"record": lt.Measure(mean_field)}, 1.5),
        "Measure of a variance": Case(plain, {"record": lt.Measure(variance)}, 1.5),
        "Synchrony": Case(plain, {"record": lt.Synchrony()}, 1.35),
        "masked": Case(disc, {}),
        "masked Synchrony": Case(disc, {"record": lt.Synchrony()}, 1.35, "masked"),
    }


def run(case: Case, state: State, backend: str) -> jax.Array:
    options = {"state": state, "record": case.record, "backend": backend, "progress": False}
    return lt.simulate(case.system, steps=STEPS, **options).state["x"]


def measure(place: Place, words: list[str]) -> None:
    every = cases()
    chosen = {name: case for name, case in every.items() if any(word in name for word in words or [""])}
    chosen = {case.baseline: every[case.baseline] for case in chosen.values()} | chosen
    state = lt.simulate(every["plain"].system, steps=4000, seed=0).state
    runs = {name: functools.partial(run, case, state, place.backend) for name, case in chosen.items()}
    seconds = interleave(runs, ROUNDS)
    print(f"Milliseconds for {STEPS} steps: median (range) of {ROUNDS} rounds\n")
    for name, times in seconds.items():
        print(f"{name}: {spread([1e3 * time for time in times])}")
    print()
    for name, case in chosen.items():
        if case.most < np.inf:
            ratio = float(np.median(np.divide(seconds[name], seconds[case.baseline])))
            place.verdict(f"{name} / {case.baseline}", ratio, most=case.most)


def main() -> None:
    for place in each_place():
        measure(place, sys.argv[1:])


if __name__ == "__main__":
    main()
