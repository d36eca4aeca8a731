"""Compile programs for an RTX A6000 without a GPU, and check their time loops. See docs/cuda.md."""

import argparse
import os
from pathlib import Path
from typing import Any

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["JAX_NUM_CPU_DEVICES"] = "2"

import hlo
import jax
from jax.sharding import NamedSharding, PartitionSpec
from programs import PROGRAMS, Job, Program, gpus

from tests.pretend_gpu import pretend_gpu

FIGURES = ("kernels", "launches", "copies", "atomics", "tf32", "collectives", "gathered")


def compiled(job: Job) -> str:
    """The optimised program, as text. Its arguments are split as they are on the virtual devices."""

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        kind, spec = jax.typeof(leaf), getattr(getattr(leaf, "sharding", None), "spec", PartitionSpec())
        sharding = NamedSharding(gpus(job.devices), spec)
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=kind.weak_type)

    function = job.function if isinstance(job.function, jax.stages.Wrapped) else jax.jit(job.function)
    return function.lower(*jax.tree.map(describe, job.arguments)).compile().as_text()


def fault(program: Program, figures: dict[str, float]) -> str | None:
    """What is wrong with these figures, if anything."""
    if not figures["kernels"]:
        return "no time loop was found"
    exceeded = [name for name in FIGURES if figures[name] > getattr(program, name)]
    if program.must_exceed:
        return None if program.must_exceed in exceeded else f"the check missed its {program.must_exceed}"
    return ", ".join(f"{name} above {getattr(program, name)}" for name in exceeded) or None


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="check the programs whose name holds this")
    parser.add_argument("--dump", type=Path, help="a folder for the optimised programs")
    args = parser.parse_args()
    if not (programs := [program for program in PROGRAMS if args.only in program.name]):
        parser.error(f'no program has "{args.only}" in its name')

    print(f"{f'Per step, JAX {jax.__version__}':32}" + "".join(f"{name:>12}" for name in FIGURES))
    failed = False
    for program in programs:
        with pretend_gpu(host=False):
            job = program.job()
            text = compiled(job)
        if args.dump:
            args.dump.mkdir(parents=True, exist_ok=True)
            (args.dump / f"{program.name}.hlo").write_text(text)
        totals = hlo.count(text, job.cells)
        figures = {name: totals[name] / job.steps for name in FIGURES}
        problem = fault(program, figures)
        row = "".join(f"{value:12.3f}" for value in figures.values())
        print(f"{program.name:32}{row}  {f'FAILED: {problem}' if problem else 'ok'}", flush=True)
        failed |= bool(problem)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
