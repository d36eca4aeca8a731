"""One simulator at one network, in a process of its own. Its last line of output is JSON."""

import importlib
import json
import os
import resource
import sys
import time

from benchmarks.spiking_tools.networks import NETWORKS


def main() -> None:
    tool, name, threads, rounds = sys.argv[1:]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(threads)])
    module, network = importlib.import_module(f"benchmarks.spiking_tools.with_{tool}"), NETWORKS[name]
    begin = time.perf_counter()
    job = getattr(module, name)(int(threads))
    runs = [job()]
    first = time.perf_counter() - begin
    runs += [job() for _ in range(int(rounds) - (not module.COMPILES_IN_FIRST_RUN))]
    seconds, spikes = zip(*runs[module.COMPILES_IN_FIRST_RUN :])
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    report = {
        "seconds": [1000 * each / network.duration for each in seconds],
        "build": first - min(seconds),
        "hertz": 1000 * spikes[-1] / network.cells / network.duration,
        "peak_gb": peak * (1e-9 if sys.platform == "darwin" else 1024e-9),
    }
    print("\n" + json.dumps(report))


if __name__ == "__main__":
    main()
