"""Directed Erdős-Rényi graphs, drawn in time proportional to their edges."""

import numpy as np

from lattice.core import checks
from lattice.core.operators import Wiring
from lattice.topologies.graph import Graph, check_size

_BATCH = 2**18


def random_graph(n: int, in_degree: float, *, seed: int = 0) -> Graph:
    """A directed Erdős-Rényi graph: each cell feeds each other one with probability in_degree / (n - 1).

    Args:
        n: The number of cells.
        in_degree: The mean number of inputs of a cell.
        seed: The same seed gives the same graph.
    """
    cells = range(checks.whole("n", n, 1))
    generator = np.random.default_rng(checks.whole("seed", seed))
    return Graph(Wiring(len(cells), random_edges(generator, cells, cells, "in_degree", in_degree)))


def random_edges(
    generator: np.random.Generator, sources: range, targets: range, name: str, in_degree: float
) -> np.ndarray:
    """Independent edges between two groups of cells, or within one. None joins a cell to itself.

    It draws the gaps between the pairs that are joined, which follow a geometric distribution.
    """
    if checks.is_traced(in_degree):
        raise TypeError(f"{name} sets the wiring, so it cannot be traced by jit or vmap; loop over it")
    check_size(max(sources.stop, targets.stop))
    in_degree = checks.positive(name, checks.single(name, in_degree), or_zero=True)
    choices = len(sources) - (sources == targets)
    if in_degree > choices:
        raise ValueError(
            f"{name} must be at most {choices}, the number of possible inputs, got {in_degree:g}"
        )
    expected, pairs = in_degree * len(targets), choices * len(targets)
    check_size(0, expected)
    parts, last = [np.empty((0, 2), np.int32)], -1
    while in_degree and last < pairs:
        draws = 1 - generator.random(min(int(expected) + 16, _BATCH))
        with np.errstate(divide="ignore", over="ignore"):
            gaps = np.minimum(np.log(draws) / np.log1p(-in_degree / choices), pairs)
        chosen = last + np.cumsum(gaps.astype(np.int64) + 1)
        target, source = np.divmod(chosen[chosen < pairs], choices)
        if sources == targets:
            source += source >= target
        parts.append(np.stack([source + sources.start, target + targets.start], 1).astype(np.int32))
        last = chosen[-1]
    return np.concatenate(parts)
