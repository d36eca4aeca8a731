"""When the `xla` back end visits each sampler: a nest of loops, each of which ends in samples.

Intervals that divide one another get a loop each, so a sampler is visited just when it is due. Others, and
those that the start of a piece does not fit, are visited more often. A branch then skips the visits that are
not due, unless it would cost more than the sample.
"""

from collections.abc import Mapping, Sequence
from math import gcd
from typing import NamedTuple

from lattice.backends.loop_spec import Carry, Effort, LoopSpec, effort_of
from lattice.core import platform

_OUTER_LOOPS = 3  # each may leave a remainder, for which the step is compiled once more
_STALL = 4e6  # about the work that a GPU could do while the host learns which way a branch goes
_GUARDED = 64  # the visits for each sample, from which on a GPU is spared most of their branches


class Level(NamedTuple):
    """A loop of the nest.

    Attributes:
        length: The steps in one turn. It divides that of the loop around it.
        visited: The samplers that are visited at the end of each turn.
        guarded: Samplers of inner loops, which a turn leaves out if none of them falls due within it.
    """

    length: int
    visited: tuple[str, ...]
    guarded: tuple[str, ...] = ()


class Schedule(NamedTuple):
    """The loops, the outermost first, and the samplers whose visits begin with a branch."""

    levels: tuple[Level, ...]
    branching: frozenset[str]


def schedule_of(spec: LoopSpec, carry: Carry) -> Schedule:
    """The samplers that cost the most have the first claim to a loop."""
    every = {name: sampler.every for name, sampler in spec.samplers.items()}
    efforts = {name: effort_of(sampler, carry) for name, sampler in spec.samplers.items()}
    # Wherever the piece starts, a sample can fall due only after a multiple of so many steps.
    grains = {name: gcd(spec.alignment, every[name]) for name in every}
    claims = [name for name in every if _is_worth_a_loop(efforts[name])]
    claims.sort(key=lambda name: (not efforts[name].simple, efforts[name].work, every[name]), reverse=True)
    lengths = {gcd(*grains.values())} if grains else set()
    for name in claims:
        if len(lengths) <= _OUTER_LOOPS:
            divisors = [grains[name], *(gcd(grains[name], length) for length in lengths)]
            lengths.add(max(length for length in divisors if _nests(length, lengths)))
    visits = {name: max(length for length in lengths if grains[name] % length == 0) for name in every}
    branching = [name for name in every if visits[name] < every[name] and _is_worth_a_branch(efforts[name])]
    guarded = [name for name in branching if every[name] >= _GUARDED * visits[name] and not platform.on_cpu()]
    guard = _guard_length(guarded, every, visits)
    levels = tuple(
        Level(n, tuple(name for name in every if visits[name] == n), tuple(guarded) if n == guard else ())
        for n in sorted({*visits.values(), guard} - {0}, reverse=True)
    )
    return Schedule(levels, frozenset(branching))


def _nests(length: int, others: set[int]) -> bool:
    return all(length % other == 0 or other % length == 0 for other in others)


def _is_worth_a_loop(effort: Effort) -> bool:
    """On the CPU a branch serves a simple sample as well, and compiles sooner."""
    return not (effort.simple if platform.on_cpu() else effort.is_slight)


def _is_worth_a_branch(effort: Effort) -> bool:
    if platform.on_cpu():
        return not effort.is_slight
    return not effort.simple or effort.work > _STALL


def _guard_length(guarded: Sequence[str], every: Mapping[str, int], visits: Mapping[str, int]) -> int:
    """The turn that leaves the fewest branches, its own and those within it, or 0 if none leaves fewer."""
    if not guarded:
        return 0
    inner = sum(1 / visits[name] for name in guarded)  # branches in a step
    chance = sum(1 / every[name] for name in guarded)  # that a sample is due after a step
    unit = max(visits[name] for name in guarded)
    lengths = [n for n in range(2 * unit, 1024 * unit, unit) if _nests(n, set(visits.values()))]
    branches = {0: inner} | {n: 1 / n + n * chance * inner for n in lengths}
    return min(branches, key=branches.__getitem__)
