"""Two spiking networks against Brian2, NEST and BrainPy: python -m benchmarks.spiking --peers PYTHON.

Each simulator runs in a fresh process, in float64, once for each number of threads, and its best median
counts. Building and compiling are timed apart. A run whose rate is not the published one does not count.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from typing import NamedTuple

from lattice_kernels import usable_cores

from benchmarks import page
from benchmarks.harness import HERE, figure, spread
from benchmarks.places import Place, each_place, versions, with_threads
from benchmarks.spiking_tools.networks import NETWORKS

REGION = page.Region("spiking", "spiking --peers PYTHON")
OURS, PEERS = "neurolattice", {"brian2": "Brian2", "brainpy": "BrainPy", "nest": "NEST"}
PACKAGES = {"Brian2": "brian2", "BrainPy": "brainpy", "NEST": "nest-simulator"}
TITLES = {"cuba": "CUBA", "brunel": "Brunel"}
IN_JAX = (OURS, "brainpy")  # which can run on a GPU
TIMES_BRIAN2 = {"cuba": 3, "brunel": 10}


class Measurement(NamedTuple):
    seconds: list[float]  # of each round, per simulated second
    build: float
    hertz: float
    peak_gb: float


def measure(
    place: Place, python: str, tool: str, network: str, threads: int, rounds: int
) -> Measurement | None:
    """Print a line, and return its figures unless the run failed or was wrong."""
    command = [python, "-m", "benchmarks.spiking_tools.worker", tool, network, str(threads), str(rounds)]
    environment = place.environment | with_threads(threads)
    done = subprocess.run(
        command, env=environment, capture_output=True, text=True, cwd=HERE.parent, check=False
    )
    label = f"{network:7}{tool:13}{threads:2} threads:"
    if done.returncode:
        print(label, "failed:", "".join(done.stderr.splitlines()[-1:]), flush=True)
        return None
    found = Measurement(**json.loads(done.stdout.splitlines()[-1]))
    right = abs(found.hertz / NETWORKS[network].hertz - 1) <= NETWORKS[network].tolerance
    print(
        f"{label} {spread([1000 * s for s in found.seconds])} ms per simulated second, "
        f"{found.hertz:.1f} Hz{'' if right else ' (WRONG)'}, build {found.build:.1f} s, {found.peak_gb:.2f} "
        "GB",
        flush=True,
    )
    return found if right else None


def compare(place: Place, network: str, found: dict[str, list[Measurement]]) -> list[str | float | None]:
    """Print the ratios between the best medians, and return the network's row."""
    best = {tool: min(statistics.median(m.seconds) for m in each) for tool, each in found.items() if each}
    peak = max((m.peak_gb for m in found.get(OURS, [])), default=None)
    if OURS in best:
        for peer in (peer for peer in PEERS if peer in best):
            name, lead = f"{network}, times as fast as {peer}", best[peer] / best[OURS]
            if peer == "brian2":
                place.verdict(name, lead, least=TIMES_BRIAN2[network])
            else:
                print(f"{name}: {lead:.2f}")
        if network == "brunel":
            place.verdict("brunel, peak memory of the host in GB", peak, most=1.5)
    title = f"{TITLES[network]}, {NETWORKS[network].cells:,} cells"
    return [title, *map(best.get, (OURS, *PEERS)), peak and figure(peak, 2)]


def main() -> None:
    cores = usable_cores()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", default=sys.executable, help="a Python that has the other simulators")
    parser.add_argument("--tools", nargs="+", choices=(OURS, *PEERS), default=(OURS, *PEERS))
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=NETWORKS)
    parser.add_argument("--threads", nargs="+", type=int, default=sorted({1, max(cores // 2, 1), cores}))
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    peers, failed = os.path.abspath(options.peers), False
    for place in each_place():
        tools = [tool for tool in options.tools if place.is_cpu or tool in IN_JAX]
        present = place.peers_present(peers, {tool: tool for tool in tools if tool != OURS})
        pythons = {tool: sys.executable for tool in tools if tool == OURS} | dict.fromkeys(present, peers)
        counts = options.threads if place.is_cpu else [max(options.threads)]
        rows = []
        for network in options.networks:
            found = {}
            for tool, python in pythons.items():
                runs = [measure(place, python, tool, network, threads, options.rounds) for threads in counts]
                found[tool] = [run for run in runs if run]
                failed |= tool == OURS and not all(runs)
            rows.append(compare(place, network, found))
        complete = page.is_standard(parser, options) and not failed and all(None not in row for row in rows)
        header = ["Seconds for a simulated second", OURS, *PEERS.values(), f"Memory of {OURS}, GB"]
        listed = versions(peers, PACKAGES) if complete else ""
        REGION.publish(page.table(header, rows), complete=complete, rounds=options.rounds, peers=listed)
    if failed:
        sys.exit(f"{OURS} failed, or gave a wrong rate")


if __name__ == "__main__":
    main()
