"""Run each workload with each contender, in turns, and write the table and chart of docs/performance.md."""

import argparse
import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.compare import report
from benchmarks.compare.workloads import OURS, WORKLOADS
from benchmarks.harness import HERE

_PEERS = {"Numba": "numba", "BrainPy": "brainpy", "Brian2": "brian2", "pynamicalsys": "pynamicalsys"}


def measure(index: int, peers: str | None, rounds: int) -> dict[str, report.Figures]:
    """The figures of each contender, after checking that all compute the same."""
    workload = WORKLOADS[index]
    names = [name for name in workload.steps if peers or name not in _PEERS]
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        # Nothing is compiled beforehand, and several JAX processes must be able to share one GPU.
        environment = os.environ | {"LATTICE_CACHE": folder, "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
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
                raise SystemExit(f"{name} failed at {workload.title}")
            return json.loads(line)

        results, setup = {}, {}
        for name in names:
            first, again = (ask(name, workload.check_steps) for _ in range(2))
            setup[name], results[name] = first["wall"] - again["seconds"], np.load(path)
            wanted = np.s_[:] if name != "pynamicalsys" else ~np.isnan(results[name])
            difference = workload.compare(np.abs(results[name] - results[OURS])[wanted])
            if name != workload.yardstick and not difference <= workload.tolerance:
                raise SystemExit(f"{name} differs from {OURS} by {difference:.3g} at {workload.title}")
        rates: dict[str, list[float]] = {name: [] for name in names}
        for _ in range(rounds + 1):
            for name in names:
                answer = ask(name, workload.steps[name])
                rates[name].append(
                    answer["share"] * workload.cells * workload.steps[name] / answer["seconds"] / 1e6
                )
    return {name: report.Figures(rates[name][1:], setup[name]) for name in names}


def _versions(peers: str) -> str:
    listed = f"(name + ' ' + version(package) for name, package in {_PEERS}.items())"
    code = f"from importlib.metadata import version; print(', '.join{listed})"
    return subprocess.run([peers, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--peers", help="the Python of the peers' environment; without it, only C and JAX run"
    )
    parser.add_argument(
        "--only", default="", help="run the workloads whose title holds this, and write nothing"
    )
    parser.add_argument("--rounds", type=int, default=9)
    args = parser.parse_args()
    peers = args.peers and os.path.abspath(args.peers)
    table = {}
    for index, workload in enumerate(WORKLOADS):
        if args.only in workload.title:
            table[index] = measure(index, peers, args.rounds)
            print(*report.rows(workload, table[index]), sep="\n", flush=True)
    if not table:
        parser.error(f'no workload has "{args.only}" in its title')
    if peers and not args.only:
        rates = [statistics.median(table[index][OURS].rates) for index in (0, 1)]
        report.write(table, _versions(peers), report.limits(*rates), args.rounds)


if __name__ == "__main__":
    main()
