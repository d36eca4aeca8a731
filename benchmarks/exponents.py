"""The cost of Lyapunov exponents on lattices: python -m benchmarks.exponents"""

import functools
import statistics
import time
from collections.abc import Callable
from unittest import mock

import numpy as np

import lattice as lt
from benchmarks import page
from benchmarks.harness import figure, fresh_process, hardware, interleave, ratio, verdict
from benchmarks.systems import rulkov_lattice
from lattice.analysis.lyapunov.velocity_check import VelocityCheck

REGION = page.Region("exponents", "exponents")
K, SIDE, STEPS, ROUNDS = 8, 512, 800, 2
SMALL_SIDE, SMALL_STEPS = 16, 300  # for a whole spectrum
CHECK_STEPS, CHECK_ROUNDS = 1_000_000, 3
JOB = """
import lattice as lt
from benchmarks.systems import rulkov_lattice
lt.lyapunov(rulkov_lattice({side}), k={k}, steps=200)
"""


def cost_of_check(name: str, job: Callable[[], object]) -> float:
    def unchecked() -> object:
        with mock.patch.object(VelocityCheck, "of", return_value=None):
            return job()

    times = interleave({"checked": job, "unchecked": unchecked}, CHECK_ROUNDS)
    cost = ratio(times["checked"], times["unchecked"])
    verdict(f"{name}, checked / unchecked", cost, most=1.1)
    return cost


def costs_of_check() -> str:
    cell, run = lt.HindmarshRose(I=3.25), functools.partial(lt.lyapunov, dt=0.05, progress=False)
    largest, currents = functools.partial(run, k=1, steps=CHECK_STEPS), {"I": np.linspace(2, 4, 64)}
    net = lt.Network(cell, gap=lt.Electrical(lt.grid((64, 64)), g=0.1))
    jobs = {
        "one Hindmarsh-Rose cell": lambda: largest(cell),
        "a sweep of 64": lambda: lt.sweep(lambda s: largest(s).exponents, cell, currents, progress=False),
        "a 64x64 lattice": lambda: run(net, k=2, steps=CHECK_STEPS // 250),
    }
    costs = ", ".join(f"{figure(cost_of_check(name, job))} for {name}" for name, job in jobs.items())
    return f"The check that a flow's exponents can be trusted multiplies the time by {costs}."


def leading() -> str:
    net = rulkov_lattice(SIDE)
    options = {"steps": STEPS, "start": lt.simulate(net, steps=2000), "progress": False}
    contenders = {"simulate": lambda: lt.simulate(net, backend="xla", **options).state}
    contenders |= {b: functools.partial(lt.lyapunov, net, k=K, backend=b, **options) for b in ("auto", "xla")}
    seconds, rows = interleave(contenders, ROUNDS), []
    for backend, label in ("auto", "By default"), ("xla", 'With `backend="xla"`'):
        cost = ratio(seconds[backend], seconds["simulate"])
        verdict(f"{K} exponents of {SIDE}x{SIDE} on {backend} / xla simulation", cost, most=2 * (K + 1))
        rows.append((label, 1e3 * statistics.median(seconds[backend]) / STEPS, cost))
    title = f"{K} exponents of Rulkov {SIDE}x{SIDE}"
    return page.table([title, "A step, ms", "As a multiple of a simulation on `xla`"], rows)


def memory() -> str:
    peak = fresh_process(JOB.format(side=SIDE, k=K))["peak_mb"]
    verdict("their peak memory, MB", peak, most=1500)
    return f"By default these exponents take {peak:.0f} MB."


def whole_spectrum() -> str:
    net, begin = rulkov_lattice(SMALL_SIDE), time.perf_counter()
    start = lt.simulate(net, steps=20_000)
    found = lt.lyapunov(net, steps=SMALL_STEPS, start=start, progress=False).exponents
    seconds = time.perf_counter() - begin
    print(
        f"of the whole spectrum, {np.isneginf(found).sum()} exponents are -inf and {np.isnan(found).sum()} "
        "NaN"
    )
    return (
        f"All {len(found)} exponents of a {SMALL_SIDE}x{SMALL_SIDE} lattice over {SMALL_STEPS} steps take "
        f"{figure(seconds, 2)} s with compilation."
    )


def main() -> None:
    print(hardware())
    table, notes = leading(), [memory(), whole_spectrum(), costs_of_check()]
    REGION.publish(table, page.paragraph(" ".join(notes)), complete=True, rounds=ROUNDS)


if __name__ == "__main__":
    main()
