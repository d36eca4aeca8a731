"""The logic by which the Rulkov studies set up their starts and judge their claims."""

import numpy as np
import pytest

from lattice.studies.rulkov_lattice.lattices import at_phases
from lattice.studies.rulkov_lattice.phases import count_arcs
from lattice.studies.rulkov_pair import attractors


@pytest.mark.parametrize(("marked", "count"), [("0000", 0), ("0110", 1), ("1001", 1), ("1010", 2)])
def test_a_peak_across_zero_counts_once(marked, count):
    assert count_arcs(np.array([digit == "1" for digit in marked])) == count


def test_lags_are_grouped_and_an_undefined_one_is_not_hidden():
    found = attractors(np.array([0.91, 0.0, np.nan, 1.0, 0.01, 0.02]))
    np.testing.assert_allclose(found, [0.01, 0.91, 1.0, np.nan])


def test_phases_pick_states_of_the_cycle():
    orbit = dict.fromkeys(["x", "y", "x_prev"], np.arange(100.0))
    start = at_phases(orbit, np.pi * np.array([0, 1, 2.5]))
    for name, jitter in {"x": 0.025, "y": 0.0025, "x_prev": 0}.items():
        np.testing.assert_allclose(start[name], [0, 50, 25], rtol=0, atol=jitter)
