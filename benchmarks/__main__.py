"""Refresh the tables of docs/performance.md, as `make bench` does: python -m benchmarks --peers PYTHON

Each benchmark runs in a process of its own, and one that fails does not stop the others. `fitting` and
`long_runs` take many minutes each, and are left to their own commands.
"""

import argparse
import os
import subprocess
import sys
import time

from benchmarks.harness import BLAS_VARIABLES, HERE

BENCHMARKS = (
    "compare",
    "first_result",
    "beside_the_fast_path",
    "rare_recorders",
    "exponents",
    "vectors",
    "series",
    "large_network",
    "dense",
    "threads",
    "against_numpy",
    "gradients",
    "regions",
    "mackey_glass",
    "spiking",
)
WITH_PEERS = ("compare", "gradients", "regions", "mackey_glass", "spiking")


def run(name: str, peers: str | None) -> bool:
    """Whether the benchmark ran to its end."""
    command = [sys.executable, "-u", "-m", f"benchmarks.{name}"]
    if peers and name in WITH_PEERS:
        command += ["--peers", os.path.abspath(peers)]
    environment = dict(os.environ)
    if name == "dense":  # whose baseline is NumPy at its fastest
        for variable in BLAS_VARIABLES:
            environment.pop(variable, None)
    print(f"\n== {name}", flush=True)
    begin = time.perf_counter()
    done = subprocess.run(command, env=environment, cwd=HERE.parent, check=False)
    print(f"== {name} {'FAILED after' if done.returncode else 'took'} {time.perf_counter() - begin:.0f} s")
    return not done.returncode


def main() -> None:
    every, parser = BENCHMARKS, argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(every)}; by default all")
    parser.add_argument("--peers", metavar="PYTHON", help="of the environment that has the other tools")
    options = parser.parse_args()
    if unknown := set(options.names) - set(every):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(every)}")
    if failed := [name for name in options.names or every if not run(name, options.peers)]:
        sys.exit(f"These benchmarks failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
