"""The logic by which the studies of flows and pacemakers judge their claims."""

import numpy as np
import xarray as xr

from lattice.studies.hr_propagation.propagation import edge
from lattice.studies.pacemakers.regions import coexisting, without_farey_parents, without_reduced_form


def test_an_edge_ignores_lone_successes_below_and_failures_above():
    scans = ["..####", "#.###.", ".###.#", "######", "......"]
    success = xr.DataArray(
        [[mark == "#" for mark in scan] for scan in scans], {"I": range(10, 16)}, ("g", "I")
    )
    np.testing.assert_array_equal(edge(success.T), [12, 12, 11, 10, np.nan])


def test_the_rules_of_lockings_name_their_exceptions():
    found = {(1, 0), (1, 1), (2, 0), (2, 1), (3, 1), (4, 2), (5, 2), (5, 3), (6, 4), (7, 2)}
    assert without_farey_parents(found) == [
        (5, 3),
        (7, 2),
    ]  # 5:3 is 4:2 + 1:1, but 4:2 is no fraction of its own
    assert without_reduced_form(found) == [(6, 4)]


def test_a_start_without_a_period_is_no_second_attractor():
    n, m = (
        [[5, 5, 5], [5, 0, 5], [0, 0, 0], [2, 0, 4], [3, 3, 3]],
        [[2, 2, 2], [2, 0, 2], [0, 0, 0], [1, 0, 2], [1, 2, 1]],
    )
    found = xr.Dataset({"n": (("s1", "seed"), n), "m": (("s1", "seed"), m)})
    assert coexisting(found).values.tolist() == [False, False, False, True, True]
