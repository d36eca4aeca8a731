"""What a costly recorder that is seldom due adds to a run with a frequent one.

python -m benchmarks.rare_recorders [--side 256] [--steps 3000] [--rounds 3]
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import hardware, interleave, ratio, verdict

REGION = page.Region("rare_recorders", "rare_recorders")
RARE, FREQUENT = 500, 3
BACKENDS = ("fused", "xla")
CASES = {  # whether the run is differentiated, and the cells of its trace
    "A trace of one cell": (False, 0),
    "A trace of all cells": (False, None),
    "The gradient of a trace of one cell": (True, 0),
}


def in_order(state: dict[str, jax.Array]) -> jax.Array:
    return jnp.sort(state["x"].ravel())[::64]


def job(side: int, steps: int, backend: str, gradient: bool, record: dict[str, Any]) -> Callable[[], Any]:
    topology = lt.grid((side, side))

    def records(g: float) -> Any:
        net = lt.Network(lt.Rulkov(), gap=lt.Electrical(topology, g=g, normalize=True))
        return lt.simulate(net, steps=steps, record=record, backend=backend).records

    slope = jax.jit(jax.grad(lambda g: sum(values.mean() for values in records(g).values())))
    return functools.partial(slope if gradient else records, 0.08)


def sorts(side: int, steps: int, gradient: bool) -> Callable[[], Any]:
    """The sorts that are due, outside any run."""
    frames = jax.random.normal(jax.random.key(0), (steps // RARE, side, side))

    def total(frames: jax.Array) -> jax.Array:
        return jax.lax.map(lambda x: in_order({"x": x}), frames).sum()

    return functools.partial(jax.jit(jax.value_and_grad(total) if gradient else total), frames)


def compare(side: int, steps: int, rounds: int, backend: str, case: str) -> float:
    """The time with both recorders, as a multiple of that with the trace alone."""
    gradient, cells = CASES[case]
    trace = {"trace": lt.Trace("x", every=FREQUENT, cells=cells)}
    both = trace | {"sort": lt.Measure(in_order, every=RARE)}
    run = functools.partial(job, side, steps, backend, gradient)
    seconds = interleave(
        {"trace": run(trace), "both": run(both), "sorts": sorts(side, steps, gradient)}, rounds
    )
    excess = ratio(seconds["both"], np.add(seconds["trace"], seconds["sorts"]))
    verdict(f"{case} on {backend}, both / (the trace and the sorts that are due)", excess, most=2 + gradient)
    return ratio(seconds["both"], seconds["trace"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(hardware())
    measure = functools.partial(compare, options.side, options.steps, options.rounds)
    rows = [(case, *(measure(backend, case) for backend in BACKENDS)) for case in CASES]
    REGION.publish(
        page.paragraph(
            f"A Rulkov lattice of {options.side}x{options.side} cells records a trace every {FREQUENT} "
            "steps. "
            f"The table gives the time when a `Measure` also sorts all cells every {RARE} steps, as a "
            "multiple of the time without it. That includes the sorts themselves."
        ),
        page.table(["Beside the sort", *(f"`{backend}`" for backend in BACKENDS)], rows),
        complete=page.is_standard(parser, options),
        rounds=options.rounds,
    )


if __name__ == "__main__":
    main()
