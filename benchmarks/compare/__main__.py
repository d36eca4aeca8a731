"""Run each workload with each contender, in turns, and write the results into the manual and the README.

A machine with a GPU prints the tables for each device, and leaves the docs as they are.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import page
from benchmarks.compare import report
from benchmarks.compare.workloads import OURS, WORKLOADS
from benchmarks.harness import HERE
from benchmarks.places import Place, each_place, versions

_PEERS = {"Numba": "numba", "BrainPy": "brainpy", "Brian2": "brian2", "pynamicalsys": "pynamicalsys"}
_IN_JAX = (OURS, "JAX", "BrainPy", "Nearest", "Undelayed")  # which can run on a GPU
_GPU_SECONDS = 0.2  # the least that a round takes there


class _ContenderError(Exception):
    """A contender failed, or computed something else."""


def measure(index: int, place: Place, peers: str | None, absent: set[str], rounds: int) -> report.Result:
    """The figures of each contender, after checking that all compute the same."""
    workload = WORKLOADS[index]
    names = [name for name in workload.steps if name not in absent and (place.is_cpu or name in _IN_JAX)]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        environment = place.environment | {"LATTICE_CACHE": folder}  # so nothing is compiled beforehand
        path, workers = Path(folder, "result.npy"), {}

        def ask(name: str, steps: int) -> Any:
            if name not in workers:
                python = peers if peers and name in _PEERS else sys.executable
                command = [python, "-m", "benchmarks.compare.worker", name, str(index), str(path)]
                pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
                workers[name] = stack.enter_context(
                    subprocess.Popen(command, cwd=HERE.parent, env=environment, **pipes)
                )
            print(steps, file=workers[name].stdin, flush=True)
            if not (line := workers[name].stdout.readline()):
                raise _ContenderError(f"{name} failed at {workload.title}")
            return json.loads(line)

        results, setup = {}, {}
        for name in names:
            first, again = (ask(name, workload.check_steps) for _ in range(2))
            setup[name], results[name] = first["wall"] - again["seconds"], np.load(path)
            wanted = np.s_[:] if name != "pynamicalsys" else ~np.isnan(results[name])
            difference = workload.compare(np.abs(results[name] - results[OURS])[wanted])
            if name != workload.yardstick and not difference <= workload.tolerance:
                raise _ContenderError(f"{name} differs from {OURS} by {difference:.3g} at {workload.title}")
        steps = {
            name: workload.steps[name] if place.is_cpu else _steps_for_gpu(functools.partial(ask, name))
            for name in names
        }
        rates: dict[str, list[float]] = {name: [] for name in names}
        for _ in range(rounds + 1):
            for name in names:
                answer = ask(name, steps[name])
                rates[name].append(answer["share"] * workload.cells * steps[name] / answer["seconds"] / 1e6)
    return report.Result(workload, {name: report.Figures(rates[name][1:], setup[name]) for name in names})


def _steps_for_gpu(ask: Callable[[int], Any]) -> int:
    """The lengths for the CPU would take a GPU milliseconds on a lattice, and minutes on a short chain."""
    steps = 100
    while min(ask(steps)["seconds"] for _ in range(2)) < _GPU_SECONDS:  # the first call compiles
        steps *= 10
    return steps


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peers", help="the Python of the peers' environment; without it, only C and JAX run"
    )
    parser.add_argument(
        "--only", default="", help="run the workloads whose title holds this, and write nothing"
    )
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    peers = args.peers and os.path.abspath(args.peers)
    if not (chosen := [index for index, workload in enumerate(WORKLOADS) if args.only in workload.title]):
        parser.error(f'no workload has "{args.only}" in its title')
    failures = []
    for place in each_place():
        wanted = {name: module for name, module in _PEERS.items() if place.is_cpu or name in _IN_JAX}
        absent, results = set(wanted) - set(place.peers_present(peers, wanted)), []
        for index in chosen:
            try:
                results.append(measure(index, place, peers, absent, args.rounds))
            except _ContenderError as error:
                failures.append(f"On {place.name}, {error}")
                continue
            results[-1].show(place)
    if failures:
        sys.exit("\n".join(failures))
    if page.may_write(page.is_standard(parser, args) and not absent):
        report.publish(results, args.rounds, versions(peers, _PEERS))
    else:
        print(
            "\nThe docs are left as they are: they take a whole run with all peers, on a machine without a "
            "GPU."
        )


if __name__ == "__main__":
    main()
