"""The analyses of a time series, on 100,000 samples: python -m benchmarks.series [--samples N]"""

import argparse
import functools
from typing import Any

import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import figure, hardware, interleave, verdict

REGION = page.Region("series", "series")


class Lorenz(lt.Flow):
    variables = ("x", "y", "z")

    def derivative(self, state: dict[str, Any], current: Any) -> dict[str, Any]:
        x, y, z = state["x"], state["y"], state["z"]
        return {"x": 10 * (y - x), "y": x * (28 - z) - y, "z": x * y - 8 / 3 * z}


class Henon(lt.Map):
    variables = ("x", "y")

    def update(self, state: dict[str, Any], current: Any) -> dict[str, Any]:
        return {"x": 1 - 1.4 * state["x"] ** 2 + state["y"], "y": 0.3 * state["x"]}


def report(
    name: str, series: np.ndarray, delay: int, dimension: int, expected: str, dt: float = 1
) -> dict[str, float]:
    """Print what the methods find, and return the seconds of each."""
    analysis = lt.analysis
    methods = {
        "power_spectrum": analysis.power_spectrum,
        "autocorrelation": analysis.autocorrelation,
        "mutual_information": analysis.mutual_information,
        "false_nearest_neighbors": functools.partial(analysis.false_nearest_neighbors, delay=delay),
        "correlation_dimension": functools.partial(
            analysis.correlation_dimension, dimension=dimension, delay=delay
        ),
        "largest_exponent": functools.partial(
            analysis.largest_exponent, dimension=dimension, delay=delay, dt=dt
        ),
    }
    found: dict[str, Any] = {}
    calls = {key: lambda key=key: found.update({key: methods[key](series)}) for key in methods}
    seconds = {key: time for key, (time,) in interleave(calls, rounds=1).items()}
    for key, time in seconds.items():
        verdict(f"{name}, {key}, seconds", time, most=10)
    print(
        f"{name}: first minimum {found['mutual_information'].first_minimum}, "
        f"unfolds in {found['false_nearest_neighbors'].dimension}, "
        f"correlation dimension {found['correlation_dimension'].dimension:.3f}, "
        f"largest exponent {found['largest_exponent'].exponent:.3f} (expected: {expected})\n"
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100_000)
    options = parser.parse_args()
    samples = options.samples
    print(f"{hardware()}; {samples} samples\n")
    run = functools.partial(lt.simulate, steps=samples, transient=3000, record={"x": lt.Trace()})
    columns = [
        report("Lorenz", run(Lorenz(), dt=0.01)["x"], 17, 4, "3, about 2.06 and 0.906", dt=0.01),
        report("Henon", run(Henon())["x"], 1, 2, "2, 1.22 and 0.419"),
        report("white noise", np.random.default_rng(0).normal(size=samples), 1, 4, "None, 4 and nan"),
    ]
    header = [f"Seconds for {samples:,} samples", "Lorenz's x", "Hénon's x", "White noise"]
    rows = [(f"`{method}`", *(figure(column[method], 2) for column in columns)) for method in columns[0]]
    REGION.publish(page.table(header, rows), complete=page.is_standard(parser, options))


if __name__ == "__main__":
    main()
