"""Compile programs for an RTX A6000 without a GPU, and check their time loops. See docs/cuda.md."""

import argparse
import os
from pathlib import Path
from typing import Any
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import hlo
import jax
import numpy as np
from jax.experimental import topologies
from programs import PROGRAMS, Job, Program

from lattice.core import platform

FIGURES = ("kernels", "launches", "copies", "atomics", "tf32")


def compile_for(device: Any, job: Job) -> str:
    """The optimised program, as text."""
    sharding = jax.sharding.SingleDeviceSharding(device)

    def describe(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(np.shape(leaf), np.asarray(leaf).dtype, sharding=sharding)

    return jax.jit(job.function).lower(*jax.tree.map(describe, job.arguments)).compile().as_text()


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
    target = Path(__file__).with_name("rtx_a6000.txtpb").read_text()
    device = topologies.get_topology_desc("a6000", "cuda", target_config=target, topology="1x1x1").devices[0]

    print(f"{f'Per step, JAX {jax.__version__}':32}" + "".join(f"{name:>10}" for name in FIGURES))
    failed = False
    for program in programs:
        with mock.patch.object(platform, "on_cpu", return_value=False):
            job = program.job()
            text = compile_for(device, job)
        if args.dump:
            args.dump.mkdir(parents=True, exist_ok=True)
            (args.dump / f"{program.name}.hlo").write_text(text)
        totals = hlo.count(text, job.cells)
        figures = {name: totals[name] / job.steps for name in FIGURES}
        problem = fault(program, figures)
        row = "".join(f"{value:10.3f}" for value in figures.values())
        print(f"{program.name:32}{row}  {f'FAILED: {problem}' if problem else 'ok'}", flush=True)
        failed |= bool(problem)
    return int(failed)


if __name__ == "__main__":
    raise SystemExit(main())
