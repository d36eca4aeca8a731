"""The properties for a few fixed seeds. `make fuzz` tries fresh ones."""

import pytest

from tests.random_systems.fuzz import HELD, try_structure


def hold(seed, *arguments):
    tally = try_structure(seed, *arguments)
    print(tally)
    assert not tally.scripts, "\n".join(tally.scripts)
    assert tally.structures[HELD]


@pytest.mark.parametrize("seed", [0, 1])
def test_a_system_agrees_with_its_oracle(seed):
    hold(seed, 3, ["NumPy reference", "event-driven limit", "replace = anew"])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [5, 6])
def test_all_properties_hold(seed):
    hold(seed, 3)
