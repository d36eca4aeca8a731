"""Random directed graphs, drawn in time proportional to their edges."""

from collections.abc import Iterator

import numpy as np

from lattice.core import checks
from lattice.core.cells import CellChoice, Cells
from lattice.core.operators import Wiring
from lattice.topologies.graph import Graph, check_size

_BATCH = 2**18

_Picks = Iterator[tuple[np.ndarray, np.ndarray]]  # batches of edges: the row of each, and its choice there


def random_graph(
    n: int,
    in_degree: float,
    *,
    seed: int = 0,
    sources: CellChoice | None = None,
    targets: CellChoice | None = None,
    fixed: bool = False,
) -> Graph:
    """A directed Erdős-Rényi graph: each cell feeds each other one with probability in_degree / (n - 1).

    No cell feeds itself, and no edge is repeated.

    Args:
        n: The number of cells.
        in_degree: The mean number of inputs of a cell.
        seed: The same seed gives the same graph. Give each graph of a network its own.
        sources: The cells that the inputs are drawn from, such as `slice(800)`. By default all.
        targets: The cells that get inputs. By default all.
        fixed: Whether each of those gets exactly `in_degree`.
    """
    check_size(n := checks.whole("n", n, 1))
    generator = np.random.default_rng(checks.whole("seed", seed))
    senders, receivers = _chosen("sources", sources, n), _chosen("targets", targets, n)
    edges = _edges(generator, senders, receivers, "in_degree", in_degree, fixed=fixed)
    return Graph(Wiring(n, edges))


def random_edges(
    generator: np.random.Generator, sources: range, targets: range, name: str, in_degree: float
) -> np.ndarray:
    """Independent edges between two groups of cells, or within one. None joins a cell to itself."""
    check_size(max(sources.stop, targets.stop))
    senders, receivers = (np.arange(cells.start, cells.stop, dtype=np.int32) for cells in (sources, targets))
    return _edges(generator, senders, receivers, name, in_degree, fixed=False)


def _chosen(name: str, choice: CellChoice | None, n: int) -> np.ndarray:
    """The cells in rising order."""
    if choice is None:
        return np.arange(n, dtype=np.int32)
    try:
        return np.unique(Cells(choice).indices((n,), {})).astype(np.int32)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def _edges(
    generator: np.random.Generator,
    sources: np.ndarray,
    targets: np.ndarray,
    name: str,
    in_degree: float,
    *,
    fixed: bool,
) -> np.ndarray:
    if checks.is_traced(in_degree):
        raise TypeError(f"{name} sets the wiring, so it cannot be traced by jit or vmap; loop over it")
    in_degree = checks.positive(name, checks.single(name, in_degree), or_zero=True)
    is_source = np.isin(targets, sources, kind="table")
    if in_degree > (most := len(sources) - int(is_source.any())):
        raise ValueError(f"{name} must be at most {most}, the number of possible inputs, got {in_degree:g}")
    check_size(0, in_degree * len(targets))
    parts = [np.empty((0, 2), np.int32)]
    for inside in (True, False):  # a target that is a source itself has one choice fewer
        group, choices = targets[is_source == inside], len(sources) - inside
        if not (in_degree and len(group)):
            continue
        if fixed:
            picks = _so_many_in_each_row(generator, len(group), choices, checks.whole(name, in_degree))
        else:
            picks = _independent(generator, len(group), choices, in_degree)
        for row, choice in picks:
            if inside:
                choice = choice + (sources[choice] >= group[row])
            parts.append(np.stack([sources[choice], group[row]], 1))
    return np.concatenate(parts)


def _independent(generator: np.random.Generator, rows: int, choices: int, mean: float) -> _Picks:
    """It draws the gaps between the pairs that are joined, which follow a geometric distribution."""
    pairs, last = choices * rows, -1
    while last < pairs:
        draws = 1 - generator.random(min(int(mean * rows) + 16, _BATCH))
        with np.errstate(divide="ignore", over="ignore"):
            gaps = np.minimum(np.log(draws) / np.log1p(-mean / choices), pairs)
        chosen = last + np.cumsum(gaps.astype(np.int64) + 1)
        yield np.divmod(chosen[chosen < pairs], choices)
        last = chosen[-1]


def _so_many_in_each_row(generator: np.random.Generator, rows: int, choices: int, count: int) -> _Picks:
    """Different choices, with every set of them equally likely."""
    batch = max(1, _BATCH // count)
    for first in range(0, rows, batch):
        own = np.arange(first, min(first + batch, rows))
        if 4 * count > choices:  # repeats would be too common to draw them again
            picks = np.sort(generator.random((len(own), choices)).argpartition(count - 1)[:, :count])
        else:
            picks = np.sort(generator.integers(choices, size=(len(own), count), dtype=np.int32))
            while (repeated := picks[:, 1:] == picks[:, :-1]).any():
                picks[:, 1:][repeated] = generator.integers(choices, size=repeated.sum(), dtype=np.int32)
                picks.sort()
        yield np.repeat(own, count), picks.ravel()
