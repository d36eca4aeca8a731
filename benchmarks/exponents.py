"""The cost of Lyapunov exponents on lattices: python -m benchmarks.exponents"""

import functools
import statistics
import time
from collections.abc import Callable
from unittest import mock

import numpy as np

import lattice as lt
from benchmarks.harness import fresh_process, hardware, interleave, verdict
from benchmarks.main_job import rulkov_lattice
from lattice.analysis.lyapunov.velocity_check import VelocityCheck

K, STEPS = 8, 800
JOB = f"""
import lattice as lt
from benchmarks.main_job import rulkov_lattice
lt.lyapunov(rulkov_lattice(512), k={K}, steps=200)
"""


def cost_of_check(name: str, job: Callable[[], object]) -> None:
    def unchecked() -> object:
        with mock.patch.object(VelocityCheck, "of", return_value=None):
            return job()

    times = interleave({"checked": job, "unchecked": unchecked}, rounds=5)
    ratio = statistics.median(times["checked"]) / statistics.median(times["unchecked"])
    verdict(f"{name}, checked / unchecked", ratio, most=1.1)


def costs_of_check() -> None:
    cell, run = lt.HindmarshRose(I=3.25), functools.partial(lt.lyapunov, dt=0.05, progress=False)
    cost_of_check("one cell", lambda: run(cell, k=1, steps=1_000_000))
    currents = np.linspace(2, 4, 64)
    cost_of_check(
        "a sweep",
        lambda: lt.sweep(lambda s: run(s, k=1, steps=10**6).exponents, cell, {"I": currents}, progress=False),
    )
    net = lt.Network(cell, gap=lt.Electrical(lt.grid((64, 64)), g=0.1))
    cost_of_check("a lattice", lambda: run(net, k=2, steps=4000))


def main() -> None:
    print(hardware())
    costs_of_check()
    net = rulkov_lattice(512)
    options = {"steps": STEPS, "start": lt.simulate(net, steps=2000), "progress": False}
    contenders = {"simulate": lambda: lt.simulate(net, backend="xla", **options).state}
    contenders |= {b: functools.partial(lt.lyapunov, net, k=K, backend=b, **options) for b in ("auto", "xla")}
    cost = {name: statistics.median(times) for name, times in interleave(contenders, rounds=2).items()}
    for backend in ("auto", "xla"):
        ratio = cost[backend] / cost["simulate"]
        verdict(f"{K} exponents of 512x512 on {backend} / xla simulation", ratio, most=2 * (K + 1))
    verdict("their peak memory, MB", fresh_process(JOB)["peak_mb"], most=1500)
    small, begin = rulkov_lattice(16), time.perf_counter()
    found = lt.lyapunov(small, steps=300, start=lt.simulate(small, steps=20_000), progress=False).exponents
    print(
        f"all {len(found)} exponents of 16x16 over 300 steps: {time.perf_counter() - begin:.1f} s; "
        f"{np.isneginf(found).sum()} are -inf and {np.isnan(found).sum()} NaN"
    )


if __name__ == "__main__":
    main()
