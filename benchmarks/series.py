"""The analyses of a time series, on 100,000 samples: python -m benchmarks.series [samples]"""

import functools
import statistics
import sys
from typing import Any

import numpy as np

import lattice as lt
from benchmarks.harness import hardware, interleave, verdict


class Lorenz(lt.Flow):
    variables = ("x", "y", "z")

    def derivative(self, state: dict[str, Any], current: Any) -> dict[str, Any]:
        x, y, z = state["x"], state["y"], state["z"]
        return {"x": 10 * (y - x), "y": x * (28 - z) - y, "z": x * y - 8 / 3 * z}


class Henon(lt.Map):
    variables = ("x", "y")

    def update(self, state: dict[str, Any], current: Any) -> dict[str, Any]:
        return {"x": 1 - 1.4 * state["x"] ** 2 + state["y"], "y": 0.3 * state["x"]}


def report(name: str, series: np.ndarray, delay: int, dimension: int, expected: str) -> None:
    analysis = lt.analysis
    methods = {
        "power_spectrum": analysis.power_spectrum,
        "autocorrelation": analysis.autocorrelation,
        "mutual_information": analysis.mutual_information,
        "false_nearest_neighbors": functools.partial(analysis.false_nearest_neighbors, delay=delay),
        "correlation_dimension": functools.partial(
            analysis.correlation_dimension, dimension=dimension, delay=delay
        ),
    }
    found: dict[str, Any] = {}
    calls = {key: lambda key=key: found.update({key: methods[key](series)}) for key in methods}
    for key, seconds in interleave(calls, rounds=3).items():
        verdict(f"{name}, {key}, seconds", statistics.median(seconds), most=10)
    print(
        f"{name}: first minimum {found['mutual_information'].first_minimum}, "
        f"unfolds in {found['false_nearest_neighbors'].dimension}, "
        f"correlation dimension {found['correlation_dimension'].dimension:.3f} (expected: {expected})\n"
    )


def main(samples: int = 100_000) -> None:
    print(f"{hardware()}; {samples} samples\n")
    run = functools.partial(lt.simulate, steps=samples, transient=3000, record={"x": lt.Trace()})
    report("Lorenz", run(Lorenz(), dt=0.01)["x"], 17, 4, "3 and about 2.06")
    report("Henon", run(Henon())["x"], 1, 2, "2 and 1.22")
    report("white noise", np.random.default_rng(0).normal(size=samples), 1, 4, "None and 4")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
