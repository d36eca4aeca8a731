"""Random graphs between chosen cells, and with a fixed in-degree."""

import numpy as np
import pytest
from scipy import stats

import lattice as lt


@pytest.mark.parametrize("in_degree", [2, 9])
@pytest.mark.parametrize("fixed", [False, True])
def test_inputs_come_evenly_from_the_sources(in_degree, fixed):
    sources, targets = np.arange(5, 45, 4), np.arange(3, 20_000, 2)
    edges = lt.random_graph(20_000, in_degree, sources=sources, targets=targets, fixed=fixed).edges
    assert len(np.unique(edges, axis=0)) == len(edges) and np.all(edges[:, 0] != edges[:, 1])
    assert set(edges[:, 0]) == set(sources) and set(edges[:, 1]) <= set(targets)
    assert stats.chisquare(np.bincount(edges[:, 0])[sources]).pvalue > 1e-3
    degrees = np.bincount(edges[:, 1], minlength=20_000)[targets]
    assert degrees.mean() == pytest.approx(in_degree, abs=0.05)
    assert degrees.var() == pytest.approx(0 if fixed else in_degree * (1 - in_degree / 10), rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"in_degree": 2.5, "fixed": True}, "in_degree"),
        ({"in_degree": 4, "sources": slice(4)}, "at most 3"),
        ({"in_degree": 1, "targets": [10]}, "targets"),
    ],
)
def test_impossible_wirings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lt.random_graph(10, **options)
