"""The properties for a few fixed seeds. `make fuzz` tries fresh ones."""

import itertools

import pytest

from tests.random_systems.catalogue import draw_case
from tests.random_systems.fuzz import HELD, try_structure
from tests.random_systems.reference.network import has_jumps


def kind_of(case):
    return "flow with jumps" if has_jumps(case) else "smooth flow" if case.dt else "map"


def is_small_network(case):
    """Derivatives through jumps take long to compile, so such a network has only its spikes."""
    kinds = [part.name for part in case.inputs.values()]
    few = kinds == ["OnSpike"] if has_jumps(case) else case.couplings and len(kinds) == 2
    return few and len(case.shape) == 1 and not case.optimised


def hold(kind, skipped, *arguments):
    """The seeds are counted among small networks of a kind, since a new line in the catalogue changes all."""
    cases = ((seed, draw_case(seed)) for seed in itertools.count())
    seeds = (seed for seed, case in cases if kind_of(case) == kind and is_small_network(case))
    tally = try_structure(next(itertools.islice(seeds, skipped, None)), *arguments)
    print(tally)
    assert not tally.scripts, "\n".join(tally.scripts)
    assert tally.structures[HELD]


@pytest.mark.parametrize("kind", ["map", "smooth flow"])
def test_both_back_ends_agree_with_the_reference(kind):
    hold(kind, 1, 3, ["fused = xla", "NumPy reference", "replace = anew"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["map", "smooth flow", "flow with jumps"])
def test_all_properties_hold(kind):
    hold(kind, 0, 2)
