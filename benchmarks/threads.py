"""What more threads than cores cost, as in a container on a large machine: python -m benchmarks.threads"""

import functools
import os
from unittest import mock

import numpy as np
from lattice_kernels import usable_cores

import lattice as lt
from benchmarks.harness import hardware, interleave, spread, verdict
from benchmarks.main_job import rulkov_lattice


def run(system: lt.Network, steps: int, variables: dict[str, str]) -> object:
    others = {name: text for name, text in os.environ.items() if not name.endswith("_THREADS")}
    with mock.patch.dict(os.environ, others | variables, clear=True):
        return lt.simulate(system, steps=steps, backend="fused", progress=False).state


def main() -> None:
    many = str(32 * usable_cores())
    print(
        f"{hardware()}\n{usable_cores()} usable cores. Time as a multiple of the default's: median (range)\n"
    )
    graph = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.random_graph(20_000, 10), g=0.01))
    for name, system, steps in ("512x512 lattice", rulkov_lattice(512), 2000), ("graph", graph, 2000):
        settings = {"default": {}} | {v: {v: many} for v in ("OMP_NUM_THREADS", "LATTICE_THREADS")}
        seconds = interleave({key: functools.partial(run, system, steps, s) for key, s in settings.items()})
        ratios = {key: np.divide(times, seconds["default"]).tolist() for key, times in seconds.items()}
        print(f"{name}, forced by LATTICE_THREADS={many}: {spread(ratios['LATTICE_THREADS'])}")
        verdict(f"{name}, OMP_NUM_THREADS={many}", float(np.median(ratios["OMP_NUM_THREADS"])), most=1.2)


if __name__ == "__main__":
    main()
