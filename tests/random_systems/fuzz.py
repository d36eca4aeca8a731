"""Check random systems, and print each failure as a script that runs from the root of the repository."""

import argparse
import collections
import concurrent.futures as futures
import dataclasses
import itertools
import multiprocessing
import os
import secrets
import sys
import tempfile
import time

from lattice_kernels import cores

from tests.random_systems import failures
from tests.random_systems.catalogue import draw_case
from tests.random_systems.comparison import Skip
from tests.random_systems.properties import COSTLY, PROPERTIES, check

HELD, FAILED = "held", "failed"
COSTLY_VALUES = 2


@dataclasses.dataclass
class Tally:
    """`checks` counts each property's verdicts: held, failed, or the reason for a skip."""

    checks: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    systems: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    structures: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    seconds: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    scripts: list = dataclasses.field(default_factory=list)

    def add(self, other):
        for field in dataclasses.fields(self):
            setattr(self, field.name, getattr(self, field.name) + getattr(other, field.name))

    def __str__(self):
        lines = [f"{'':22} {HELD:>6} {FAILED:>6} seconds  skipped"]
        for name in filter(self.seconds.get, PROPERTIES):
            counts = {verdict: count for (own, verdict), count in self.checks.items() if own == name}
            row = f"{name:22} {counts.pop(HELD, 0):6} {counts.pop(FAILED, 0):6} {self.seconds[name]:7.0f}  "
            lines.append(row + "; ".join(f"{count} {reason}" for reason, count in counts.items()))
        for name, counts in (("Structures", self.structures), ("Systems", self.systems)):
            lines.append(f"{name}: {counts[HELD]} held, {counts[FAILED]} failed, {counts[None]} not judged")
        return "\n".join(line.rstrip() for line in lines)


def overall(verdicts):
    return FAILED if FAILED in verdicts else HELD if HELD in verdicts else None


def try_structure(seed, values, names=tuple(PROPERTIES), shrink=0):
    """Only the first failure of each property is written out."""
    tally = Tally()
    for variant in range(values):
        case, verdicts = draw_case(seed, variant), []
        for name in dict.fromkeys(["runs", *names]):
            begun = time.monotonic()
            try:
                if name in COSTLY and variant >= COSTLY_VALUES:
                    raise Skip(f"beyond {COSTLY_VALUES} sets of values")
                check(name, case)
                verdict = HELD
            except Skip as skip:
                verdict = str(skip)
            except Exception as error:
                verdict = FAILED
                if not tally.checks[name, FAILED]:
                    small = failures.shrunk(name, case, error, shrink / (1 + len(tally.scripts)) ** 2)
                    tally.scripts.append(failures.script(name, *small, f"draw_case({seed}, {variant})"))
            tally.seconds[name] += time.monotonic() - begun
            tally.checks[name, verdict] += 1
            verdicts.append(verdict)
            if name == "runs" and verdict != HELD:
                break
        tally.systems[overall(verdicts)] += 1
    tally.structures[overall(tally.systems)] += 1
    return tally


def options():
    parser = argparse.ArgumentParser("make fuzz ARGS=...", description=__doc__)
    parser.add_argument(
        "--seed", type=int, default=secrets.randbelow(10**9), help="the first; by default a fresh one"
    )
    length = parser.add_mutually_exclusive_group()
    length.add_argument("--minutes", type=float, default=10, help="after which no structure is begun (10)")
    length.add_argument("--systems", type=int, help="how many to try, in place of a time")
    parser.add_argument("--values", type=int, default=10, help="the systems of each structure (10)")
    parser.add_argument("--only", nargs="+", choices=PROPERTIES, default=list(PROPERTIES), metavar="PROPERTY")
    parser.add_argument("--shrink", type=float, default=60, help="the seconds for shrinking a failure (60)")
    parser.add_argument("--jobs", type=int, default=cores.usable_cores(), help="by default one for each core")
    return parser.parse_args()


def main():
    given, tally, begun = options(), Tally(), time.monotonic()
    if given.systems:
        seeds = iter(range(given.seed, given.seed - (-given.systems // given.values)))
    else:
        seeds = itertools.takewhile(
            lambda _: time.monotonic() < begun + 60 * given.minutes, itertools.count(given.seed)
        )
    print(f"From --seed {given.seed}, with {given.values} sets of values each", flush=True)
    # A new process now and then bounds the memory that compiled programs take.
    pool = futures.ProcessPoolExecutor(
        given.jobs, multiprocessing.get_context("spawn"), max_tasks_per_child=15
    )
    with tempfile.TemporaryDirectory() as cache, pool:
        os.environ.setdefault("LATTICE_CACHE", cache)  # these kernels will not be needed again
        os.environ.setdefault("LATTICE_THREADS", "2")
        pending = {}
        while True:
            for seed in itertools.islice(seeds, given.jobs - len(pending)):
                pending[pool.submit(try_structure, seed, given.values, given.only, given.shrink)] = seed
            if not pending:
                break
            done = next(futures.as_completed(pending))
            if isinstance(done.exception(), futures.BrokenExecutor):
                sys.exit(f"{tally}\nA process died at one of the seeds {sorted(pending.values())}")
            seed, found = pending.pop(done), done.result()
            tally.add(found)
            verdict = overall(found.structures) or "not judged"
            print(
                f"Seed {seed} {verdict} in {found.seconds.total():.0f} s",
                *found.scripts,
                sep="\n\n",
                flush=True,
            )
    print(f"\n{tally}\nIn {(time.monotonic() - begun) / 60:.1f} minutes")
    sys.exit(bool(tally.scripts))


if __name__ == "__main__":
    main()
