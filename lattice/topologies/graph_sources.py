"""Topologies from edge lists, matrices and NetworkX graphs."""

import collections
import numbers
import reprlib
from collections.abc import Iterable, Iterator, Sequence, Set, ValuesView
from math import prod
from os import PathLike
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array, Values
from lattice.core.operators import Wiring
from lattice.topologies.base import Topology
from lattice.topologies.graph import MOST_CELLS, Graph, check_size, checked_shape


class _Found(NamedTuple):
    """What a source says of a graph."""

    edges: np.ndarray
    weights: Array | None = None
    n: int | None = None
    names: tuple[str, ...] | None = None


def graph(
    source: Any,
    n: int | None = None,
    *,
    weights: Values | str | None = None,
    rows: str | None = None,
    names: Sequence[str] | None = None,
    directed: bool = True,
    shape: Sequence[int] | None = None,
) -> Graph:
    """A topology with any wiring. An edge that is given twice counts twice.

    Args:
        source: A list of (source, target) pairs, of cell numbers from 0 or of names; a square matrix, dense
            or SciPy sparse, whose entries other than 0 are the weights; a NetworkX graph; or a topology.
        n: The number of cells. For an edge list the default is the highest number plus one.
        weights: One per edge, or one for all, in place of the source's own. For NetworkX it may name the
            attribute that holds them, by default "weight".
        rows: Whether the rows of a matrix are the "source" or the "target". Tools disagree on this, so
            a matrix needs it unless it is symmetric.
        names: A name for each cell, which any `cells=` argument may then use.
        directed: If False, each edge also runs backwards. The reversed edges follow the given ones.
        shape: Lays the cells out like those of a grid, such as (rows, columns). The edges number them in
            C order. States, frames and parameters per cell then have this shape.

    Returns:
        A topology with `n`, `n_edges`, `names`, `edges` and `weights`. An edge list keeps its order.

    Example:
        lt.graph([(0, 1), (1, 2)], n=3, weights=[0.5, 2.0])
    """
    n = None if n is None else checks.whole("n", n, 1)
    names = None if names is None else distinct_names(names)
    if shape is None and isinstance(source, Graph):
        shape = source._sides
    sides = None if shape is None else checked_shape(shape)
    cells = None if sides is None else prod(sides)
    if rows is not None:
        checks.one_of("rows", rows, ("source", "target"))
    if isinstance(source, str | bytes | PathLike):
        raise TypeError(f"graph takes edges or a matrix; for a file, use lt.read_graph({source!r})")
    if isinstance(source, Topology) or hasattr(source, "is_directed"):
        if rows is not None:
            raise ValueError("rows is for matrices; the edges of this graph have a direction already")
        if isinstance(source, Topology):
            found = _Found(source.edges, getattr(source, "weights", None), source.n, source.names)
        else:
            found = _from_networkx(source, weights)
            weights = None if isinstance(weights, str) else weights
    elif hasattr(source, "tocoo"):
        found = _from_matrix(source, rows)
    else:
        found = _from_array(source, n or cells, rows, names, weights is not None)

    edges, names = found.edges, found.names if names is None else names
    counts = {
        "n": n,
        f"shape={sides}": cells,
        "the source": found.n,
        "names": None if names is None else len(names),
    }
    given = {who: count for who, count in counts.items() if count is not None}
    if len(set(given.values())) > 1:
        raise ValueError("the number of cells differs: " + ", ".join(f"{c} by {w}" for w, c in given.items()))
    highest = int(edges.max(initial=-1))
    n = next(iter(given.values()), highest + 1)
    if n == 0:
        raise ValueError("the graph has no cells; for cells without edges, give an empty list and n")
    if highest >= n:
        raise ValueError(f"an edge has cell {highest}, but the {n} cells are numbered from 0 to {n - 1}")
    check_size(n, len(edges))
    weights = found.weights if weights is None else checks.finite("weights", weights)
    if weights is not None and not np.ndim(weights):
        weights = weights * np.ones(len(edges))
    topology = Graph(Wiring(n, edges, names), weights, sides if sides and len(sides) > 1 else None)
    return topology if directed else _both_ways(topology)


def distinct_names(names: Iterable[object]) -> tuple[str, ...]:
    """The names of cells as text, after checking that they differ."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list with a name for each cell, got {reprlib.repr(names)}")
    texts = tuple(map(str, names))
    for name, count in collections.Counter(texts).most_common(1):
        if count > 1:
            raise ValueError(f'the names of cells must differ, got "{name}" {count} times')
    return texts


def _from_array(
    source: Any, n: int | None, rows: str | None, names: tuple[str, ...] | None, weighted: bool
) -> _Found:
    """An edge list or a dense matrix."""
    if isinstance(source, Iterator | Set | ValuesView):
        source = list(source)
    try:
        array = np.asarray(source)
    except jax.errors.TracerArrayConversionError:
        raise TypeError("the wiring cannot be traced by JAX; give fixed edges, and trace weights=") from None
    except ValueError:
        array = np.array(None)
    if array.shape == (0,):
        array = np.empty((0, 2), int)
    if array.ndim != 2 or array.shape[1] not in (2, len(array)):
        got = f"shape {array.shape}" if array.ndim else reprlib.repr(source)
        raise ValueError(
            f"a graph needs (source, target) pairs or a square matrix, got {got}; "
            "the weights of pairs go in weights="
        )
    if array.dtype.kind in "UO" and array.shape[1] == 2 and rows is None:
        return _from_named_pairs(np.asarray(source, object), names)
    if rows is None and array.shape[1] == 2:
        pairs = isinstance(source, list) and all(isinstance(pair, tuple) for pair in source)
        if len(array) != 2 or pairs or weighted or n not in (None, 2):
            return _from_pairs(array)
        if array.dtype.kind in "iu" and array.min() >= 0 and array.tolist() != [[0, 1], [1, 0]]:
            raise ValueError(
                f"{array.tolist()} may be two edges or a matrix; for edges write "
                f'{list(map(tuple, array.tolist()))}, and for a matrix add rows="source" or rows="target"'
            )
    found = _from_matrix(array, rows)
    if hasattr(source, "columns") and all(isinstance(label, str) for label in source.columns):
        if list(source.index) != list(source.columns):
            raise ValueError("the rows and columns of a labelled matrix must name the same cells in order")
        return found._replace(names=distinct_names(source.columns))
    return found


def _from_pairs(pairs: np.ndarray) -> _Found:
    if pairs.dtype.kind not in "iuf":
        raise TypeError(f"edges must hold cell numbers or names, got {pairs.dtype}")
    good = ((pairs >= 0) & (pairs < MOST_CELLS) & (pairs == np.round(pairs))).all(axis=1)
    if not good.all():
        raise ValueError(
            f"cell numbers must be whole and from 0 to {MOST_CELLS - 1:,}, "
            f"got {tuple(pairs[good.argmin()].tolist())} as edge {good.argmin()}"
        )
    return _Found(pairs.astype(np.int32))


def _from_named_pairs(pairs: np.ndarray, names: tuple[str, ...] | None) -> _Found:
    if all(isinstance(end, numbers.Real) for end in pairs.flat):
        return _from_pairs(pairs.astype(float))
    for end in pairs.flat:
        if not isinstance(end, str):
            raise TypeError(f"edges must hold either cell numbers or names, got {end!r} among names")
    index = {str(name): i for i, name in enumerate(dict.fromkeys(pairs.flat) if names is None else names)}
    try:
        edges = np.array([index[end] for end in pairs.flat], int).reshape(-1, 2)
    except KeyError as error:
        raise ValueError(checks.unknown("cell", error.args[0], index)) from None
    return _Found(edges, names=tuple(index))


def _from_matrix(matrix: Any, rows: str | None) -> _Found:
    from scipy import sparse

    if matrix.shape != matrix.shape[:1] * 2:
        raise ValueError(f"a matrix must be square, got shape {matrix.shape}; an edge list takes no rows=")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"a matrix must hold real numbers, got {matrix.dtype}")
    check_size(matrix.shape[0])
    table = sparse.csr_array(matrix.astype(float))
    table.sum_duplicates()
    table.eliminate_zeros()
    places = np.stack(table.tocoo().coords, axis=1)
    if not (good := np.isfinite(table.data)).all():
        place = tuple(places[good.argmin()].tolist())
        raise ValueError(f"a matrix must be finite, got {table.data[good.argmin()]} at {place}")
    if rows is None and (table != table.T).nnz:
        raise ValueError(
            'the matrix is not symmetric, so say what its rows are: rows="source" if entry [i, j] is the '
            'edge from i to j, or rows="target" if it is the edge from j to i'
        )
    edges = places[:, ::-1] if rows == "target" else places
    return _Found(edges, None if matrix.dtype == bool else table.data, matrix.shape[0])


def _from_networkx(source: Any, weights: Values | str | None) -> _Found:
    """Nodes 0 to n - 1 keep their numbers. Any others are numbered in the graph's order, and named."""
    nodes = list(source)
    numbered = set(nodes) == set(range(len(nodes)))
    index = {node: int(node) if numbered else i for i, node in enumerate(nodes)}
    attribute = weights if isinstance(weights, str) else "weight"
    links = list(source.edges(data=attribute))
    edges = np.array([(index[a], index[b]) for a, b, _ in links], int).reshape(-1, 2)
    bare = [(a, b) for a, b, value in links if value is None]
    if isinstance(weights, str) or (weights is None and len(bare) < len(links)):
        if bare:
            raise ValueError(f'edge {bare[0]} has no attribute "{attribute}"; weights=1 gives all edges 1')
        own = checks.finite(f'the attribute "{attribute}"', [value for *_, value in links])
    else:
        own = None
    if not source.is_directed():
        edges, own = _with_reversed(edges, own)
    return _Found(edges, own, len(nodes), None if numbered else distinct_names(nodes))


def _with_reversed(edges: np.ndarray, weights: Array | None) -> tuple[np.ndarray, Array | None]:
    back = edges[:, 0] != edges[:, 1]
    if weights is not None:
        weights = (jnp if checks.is_traced(weights) else np).concatenate([weights, weights[back]])
    return np.concatenate([edges, edges[back, ::-1]]), weights


def _both_ways(topology: Graph) -> Graph:
    edges, n = topology.edges.astype(np.int64), topology.n
    mutual = np.isin(edges @ (n, 1), edges @ (1, n)) & (edges[:, 0] != edges[:, 1])
    if mutual.any():
        a, b = (topology.names[end] if topology.names else end for end in edges[mutual.argmax()])
        raise ValueError(
            f"cells {a} and {b} are joined both ways already, so directed=False would double their link; "
            "give each link once, or leave directed=False out"
        )
    edges, weights = _with_reversed(edges, topology.weights)
    return Graph(Wiring(n, edges, topology.names), weights, topology._sides)
