"""What a costly recorder that is seldom due adds to a run with a frequent one.

python -m benchmarks.rare_recorders [--side 256] [--steps 3000] [--rounds 3]
"""

import argparse
import functools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

import lattice as lt
from benchmarks.harness import hardware, interleave, spread, verdict

RARE, FREQUENT = 500, 3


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


def compare(side: int, steps: int, rounds: int, backend: str, gradient: bool, cells: int | None) -> None:
    trace = {"trace": lt.Trace("x", every=FREQUENT, cells=cells)}
    both = trace | {"sort": lt.Measure(in_order, every=RARE)}
    run = functools.partial(job, side, steps, backend, gradient)
    seconds = interleave(
        {"trace": run(trace), "both": run(both), "sorts": sorts(side, steps, gradient)}, rounds
    )
    ratios = [b / a for a, b in zip(seconds["trace"], seconds["both"])]
    name = f"{backend}{', gradient' * gradient}, a trace of {'all cells' if cells is None else 'one cell'}"
    print(f"{name}: {spread(ratios)} times the run with the trace alone")
    needed = [b / (a + s) for a, b, s in zip(seconds["trace"], seconds["both"], seconds["sorts"])]
    verdict("  Against that run and the sorts that are due", statistics.median(needed), most=2 + gradient)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256)
    parser.add_argument("--steps", type=int, default=3000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    print(hardware())
    print(f"A sort every {RARE} steps beside a trace every {FREQUENT}, Rulkov {options.side}x{options.side}")
    for backend in "xla", "fused":
        for gradient, cells in (False, 0), (False, None), (True, 0):
            compare(options.side, options.steps, options.rounds, backend, gradient, cells)


if __name__ == "__main__":
    main()
