"""Time one peer at the pickled problems on the standard input, and answer with a line of JSON."""

import functools
import importlib
import json
import pickle
import sys

import jax

from benchmarks.compare.workloads import ALL_THREADS
from benchmarks.gradient_tools.with_jax import Problem
from benchmarks.harness import interleave


def measure(tool: str, problem: Problem, rounds: int) -> dict[str, object]:
    """The seconds of each round, and the gradient."""
    loss = importlib.import_module(f"benchmarks.gradient_tools.with_{tool.lower()}").loss
    options = ALL_THREADS if problem.start[problem.variable].ndim else None
    compiled = jax.jit(jax.grad(functools.partial(loss, problem)), compiler_options=options)
    gradient = functools.partial(compiled, *jax.device_put((problem.parameters, problem.start)))
    found = {name: float(value) for name, value in gradient().items()}
    return {"gradient": found, "seconds": interleave({tool: gradient}, rounds)[tool] if rounds else []}


if __name__ == "__main__":
    print(json.dumps([measure(*job) for job in pickle.load(sys.stdin.buffer)]))
