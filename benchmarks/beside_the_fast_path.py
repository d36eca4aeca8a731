"""What noise and recorders cost on the Rulkov lattice: python -m benchmarks.beside_the_fast_path

Arguments choose the rows whose names contain them.
"""

import functools
import sys
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import interleave, ratio, spread
from benchmarks.places import Place, each_place
from benchmarks.systems import rulkov_lattice
from lattice.core.arrays import State
from lattice.recorders.base import Recorder

REGION = page.Region("recorders", "beside_the_fast_path")
SIDE, STEPS, ROUNDS = 512, 2000, 5


class Run(NamedTuple):
    """A call of `simulate`, on the fastest back end unless one is named."""

    system: lt.Network
    steps: int
    record: Mapping[str, Recorder] | None = None
    dtype: str = "float64"
    backend: str | None = None


class Case(NamedTuple):
    """A run, the name of its baseline, and the most that it may take as a multiple of that."""

    run: Run
    baseline: str
    most: float = np.inf


def mean_field(state: State) -> jax.Array:
    return state["x"].mean()


def variance(state: State) -> jax.Array:
    return state["x"].var()


def baselines() -> dict[str, Run]:
    from_centre = np.hypot(*(np.indices((SIDE, SIDE)) - (SIDE - 1) / 2))
    plain = Run(rulkov_lattice(SIDE), STEPS)
    return {
        "plain": plain,
        "disc": Run(rulkov_lattice(SIDE, mask=from_centre < 250), STEPS),
        "float32": plain._replace(dtype="float32"),
        "small": Run(rulkov_lattice(64), 16 * STEPS),
        "large": Run(rulkov_lattice(4 * SIDE), max(1, STEPS // 10)),
        "xla": plain._replace(steps=max(1, STEPS // 10), backend="xla"),
    }


def cases(bare: Mapping[str, Run]) -> dict[str, Case]:
    def noisy(noise: lt.WhiteNoise | lt.OUNoise) -> Case:
        return Case(Run(rulkov_lattice(SIDE, noise=noise), STEPS), "plain", 5)

    def recorded(recorder: Recorder, baseline: str = "plain", most: float = np.inf) -> Case:
        return Case(bare[baseline]._replace(record={"record": recorder}), baseline, most)

    return {
        "White noise": noisy(lt.WhiteNoise(0.01)),
        "Ornstein-Uhlenbeck noise": noisy(lt.OUNoise(0.01, tau=10.0)),
        "`Spikes` with times": recorded(lt.Spikes(), most=6),
        "`Bursts` with times": recorded(lt.Bursts(), most=2.5),
        "A `Measure` of the mean": recorded(lt.Measure(mean_field), most=1.5),
        "A `Measure` of the variance": recorded(lt.Measure(variance), most=1.5),
        "`Synchrony`": recorded(lt.Synchrony(), most=1.35),
        "`Synchrony`, on a grid masked to a disc": recorded(lt.Synchrony(), "disc", most=1.35),
        "`Synchrony`, in float32": recorded(lt.Synchrony(), "float32"),
        "`Synchrony`, at 64x64": recorded(lt.Synchrony(), "small"),
        "`Synchrony`, at 2048x2048": recorded(lt.Synchrony(), "large"),
        "`Synchrony`, on `xla`": recorded(lt.Synchrony(), "xla"),
    }


def simulate(run: Run, state: State, place: Place) -> jax.Array:
    options = {"record": run.record, "dtype": run.dtype, "backend": run.backend or place.backend}
    return lt.simulate(run.system, steps=run.steps, state=state, progress=False, **options).state["x"]


def settled(side: int, dtype: str) -> State:
    """A start from which the cells fire at their usual rate."""
    return lt.simulate(rulkov_lattice(side), steps=2 * STEPS, seed=0, dtype=dtype, progress=False).state


def measure(place: Place, words: list[str]) -> None:
    bare = baselines()
    chosen = {name: case for name, case in cases(bare).items() if any(w in name for w in words or [""])}
    runs = {}
    for name, case in chosen.items():
        runs |= {case.baseline: bare[case.baseline], name: case.run}
    start = functools.cache(settled)
    jobs = {
        name: functools.partial(simulate, run, start(run.system.shape[0], run.dtype), place)
        for name, run in runs.items()
    }
    seconds = {}
    # Only runs of one size take turns: a large one is slower when it follows a small one.
    for baseline in dict.fromkeys(case.baseline for case in chosen.values()):
        names = [baseline, *(name for name, case in chosen.items() if case.baseline == baseline)]
        seconds |= interleave({name: jobs[name] for name in names}, ROUNDS)
    for name, times in seconds.items():
        print(f"{name}: {spread([1e3 * time for time in times])} ms for {runs[name].steps} steps")
    costs = {name: ratio(seconds[name], seconds[case.baseline]) for name, case in chosen.items()}
    for name, case in chosen.items():
        if case.most < np.inf:
            place.verdict(f"{name} / {case.baseline}", costs[name], most=case.most)
    header = ["Added to the lattice", "Time, as a multiple of the run without it"]
    REGION.publish(page.table(header, costs.items()), complete=not words, rounds=ROUNDS)


def main() -> None:
    words, names = sys.argv[1:], cases(baselines())
    if unknown := [word for word in words if not any(word in name for name in names)]:
        sys.exit(f'No row has "{unknown[0]}" in its name. The rows are: {"; ".join(names)}')
    for place in each_place():
        measure(place, words)


if __name__ == "__main__":
    main()
