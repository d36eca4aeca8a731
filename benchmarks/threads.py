"""What more threads than cores cost, as in a container on a large machine: python -m benchmarks.threads"""

import functools
import os
from unittest import mock

from lattice_kernels import usable_cores

import lattice as lt
from benchmarks import page
from benchmarks.harness import hardware, interleave, ratio, verdict
from benchmarks.systems import rulkov_lattice

REGION = page.Region("threads", "threads")
STEPS, ROUNDS = 2000, 5
VARIABLES = ("OMP_NUM_THREADS", "LATTICE_THREADS")


def run(system: lt.Network, variables: dict[str, str]) -> object:
    others = {name: text for name, text in os.environ.items() if not name.endswith("_THREADS")}
    with mock.patch.dict(os.environ, others | variables, clear=True):
        return lt.simulate(system, steps=STEPS, backend="fused", progress=False).state


def main() -> None:
    print(hardware())
    many, rows = str(32 * usable_cores()), []
    settings = {"default": {}} | {variable: {variable: many} for variable in VARIABLES}
    graph = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.random_graph(20_000, 10), g=0.01))
    for name, system in ("Rulkov 512x512", rulkov_lattice(512)), ("A graph of 20,000 cells", graph):
        seconds = interleave({key: functools.partial(run, system, s) for key, s in settings.items()}, ROUNDS)
        asked, forced = (ratio(seconds[variable], seconds["default"]) for variable in VARIABLES)
        verdict(f"{name}, OMP_NUM_THREADS={many}", asked, most=1.2)
        rows.append((name, asked, forced))
    header = ["Time, as a multiple of the default's", *(f"`{variable}={many}`" for variable in VARIABLES)]
    REGION.publish(page.table(header, rows), complete=True, rounds=ROUNDS)


if __name__ == "__main__":
    main()
