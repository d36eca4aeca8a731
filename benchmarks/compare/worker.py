"""One contender at one workload, in a process of its own. It answers a line of steps with JSON."""

import importlib
import json
import os
import sys
import time

import numpy as np

from benchmarks.compare.workloads import WORKLOADS


def main() -> None:
    contender, index, path = sys.argv[1:]
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a peer prints must not mix with the answers
    workload = WORKLOADS[int(index)]
    module = importlib.import_module(f"benchmarks.compare.with_{contender.lower().replace(' ', '_')}")
    data = workload.data()
    begin = time.perf_counter()
    job = getattr(module, workload.job)(data)
    building = time.perf_counter() - begin
    for line in sys.stdin:
        begin = time.perf_counter()
        output = job(int(line))
        result = np.asarray(output[0] if isinstance(output, tuple) else output)
        wall = time.perf_counter() - begin
        np.save(path, result)
        seconds = output[1] if isinstance(output, tuple) else wall
        answer = {"seconds": seconds, "wall": wall + building, "share": np.mean(~np.isnan(result))}
        print(json.dumps(answer), file=answers, flush=True)
        building = 0


if __name__ == "__main__":
    main()
