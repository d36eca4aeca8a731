"""Topologies from users' files."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lattice.core import checks
from lattice.io import edge_lists
from lattice.io.headers import NUMBER, key
from lattice.io.rows import SAMPLE, Form, Unreadable
from lattice.io.table import Table, open_table
from lattice.topologies.graph import Graph
from lattice.topologies.graph_sources import distinct_names, graph


def read_graph(
    path: str | os.PathLike[str],
    n: int | None = None,
    *,
    type: str | Sequence[str] | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    names: Sequence[str] | bool | None = None,
    first: int | None = None,
    directed: bool = True,
    rows: str | None = None,
    layout: str | None = None,
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    comments: bool | None = None,
) -> Graph:
    """Read an edge list or a matrix, from delimited text, xlsx or npy.

    The form of the file is inferred. Where it is in doubt, the error gives the line and what to pass.

    Args:
        path: The file, of at most 500 MB and 50 million values.
        n: The number of cells, if some that are numbered have no edge.
        type: Keep the edges with this type, or with one of these. All cells of the file stay, in the same
            order, so the graphs of two types can share a network.
        columns: The column of the "source", "target", "weight" or "type", by name or by position from 0,
            where the header does not tell. A weight of None ignores the weights.
        names: All cells in the order wanted, or True if numbers in the file, or words like NA, are names.
        first: The number of the first cell, 0 or 1. It is needed if cell 0 has no edge and `n` is not given.
        directed: If False, each edge also runs backwards.
        rows: Whether the rows of a matrix are the "source" or the "target". A symmetric one needs neither.
        layout: "edges" or "matrix", for a small square of numbers that could be either.
        header: Whether the first row names the columns.
        skip: The number of lines to pass over first.
        separator: The character between fields, or " " for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: That of a text file without a byte-order mark, by default UTF-8.
        sheet: The name of the sheet, in a workbook with several.
        comments: Whether lines that start with # or % are comments. By default they are, unless the mark
            is a part of a name that the table also uses elsewhere.

    Example:
        chemical = lt.read_graph("wiring.csv", type="chemical")
        chemical.n, chemical.n_edges, chemical.names, chemical.weights
    """
    if columns is not None and not isinstance(columns, Mapping):
        raise TypeError(
            f'columns must be a dict such as {{"source": "pre", "target": "post"}}, got {columns!r}'
        )
    roles = {checks.one_of("role of a column", k, edge_lists.ROLES): v for k, v in (columns or {}).items()}
    if first not in (None, 0, 1):
        raise ValueError(f"first must be 0 or 1, got {first!r}")
    n = None if n is None else checks.whole("n", n, 1)
    listed = None if isinstance(names, bool | None) else distinct_names(names)
    implied = {"matrix"} if rows is not None else set()
    implied |= {"edges"} if roles or type is not None or first is not None else set()
    implied |= set() if layout is None else {checks.one_of("layout", layout, ("edges", "matrix"))}
    if len(implied) > 1:
        raise ValueError("rows= is for a matrix, and type=, columns= and first= are for an edge list")
    given = {key(name) for name in roles.values() if isinstance(name, str) and not name.isdigit()}

    def recognises(fields: list[str]) -> bool:
        corner = len(fields) > 2 and not fields[0] and all(fields[1:3])
        return corner or edge_lists.names_ends(fields) or bool(given and given <= set(map(key, fields)))

    source: np.ndarray | list[tuple[int, ...]]
    form = Form(header, skip, separator, decimal, encoding, sheet, comments)
    with open_table(path, form, recognises) as table:
        if (implied.pop() if implied else _layout(table)) == "matrix":
            source, labels = _matrix(table, listed)
            weights = None
        else:
            found: Any = edge_lists.assign_roles(table, roles, type is not None)
            source, labels = _edges(table, (found["source"], found["target"]), n, first, listed or names)
            n = n or (None if labels else int(source.max()) + 1)
            kept = slice(None) if type is None else edge_lists.rows_of_type(table, found["type"], type)
            source = source[kept]
            weights = None if found["weight"] is None else table.numbers(found["weight"])[kept]
            if len(source) == 2:  # as an array, two pairs could be a matrix
                source = list(map(tuple, source))
        try:
            return graph(source, n, weights=weights, rows=rows, names=labels, directed=directed)
        except ValueError as error:
            raise Unreadable(str(error)) from None


def _layout(table: Table) -> str:
    height, width = table.cells.shape
    if table.header and edge_lists.names_ends(table.names):
        return "edges"
    if table.header and width > 2 and set(map(key, table.names[1:])) == set(map(key, table.texts(0))):
        return "matrix"
    if table.header and not table.names[0] and width == height + 1:
        return "matrix"
    if height != width or not all(table.has_numbers(i) for i in range(min(width, 4))):
        return "edges"
    if width in (2, 3):
        ends = np.array([table.numbers(0), table.numbers(1)])
        if np.all((ends >= 0) & (ends == np.round(ends))):
            raise table.header_fault(
                f'these {width} rows may be edges or a matrix; pass layout="edges" or layout="matrix"'
            )
    return "matrix"


def _edges(
    table: Table, ends: Sequence[int], n: int | None, first: int | None, names: Sequence[str] | bool | None
) -> tuple[np.ndarray, Sequence[str] | None]:
    """The edges of all rows, and the names of the cells or None."""
    top = [str(field) for column in ends for field in table.cells[:SAMPLE, column]]
    listed = names if isinstance(names, tuple) else None
    if names is True or (listed and set(top) <= set(listed)) or 2 * sum(map(_is_number, top)) < len(top):
        return edge_lists.named_ends(table, ends, names)
    return edge_lists.numbered_ends(table, ends, len(listed) if listed else n, first), listed


def _is_number(text: str) -> bool:
    return bool(NUMBER.fullmatch(text))


def _matrix(table: Table, names: Sequence[str] | None) -> tuple[np.ndarray, Sequence[str] | None]:
    """The matrix, with rows and columns in the same order, and the names of its cells."""
    height, width = table.cells.shape
    side = width == height + 1 and (bool(table.header) or not table.has_numbers(0))
    if width != height + side:
        raise table.header_fault(f"a matrix must be square, got {height} rows of {width} fields")
    matrix = np.stack([table.numbers(i) for i in range(side, width)], axis=1)
    titled = table.header and (not table.header.comment or side)
    across, down = table.names[side:] if titled else None, table.texts(0) if side else None
    labels = across or down
    if labels is None:
        return matrix, names
    if not all(labels) or len(set(labels)) < height:
        raise table.header_fault("each cell of a matrix needs a name of its own")
    if down:
        table.require(_places(down, labels) >= 0, 0, "is not among the names of the columns, or repeats one")
        matrix = matrix[np.argsort(_places(down, labels))]
    if labels == list(map(str, range(height))):
        return matrix, names
    order = _places(names or labels, labels)
    if len(order) != height or order.min() < 0:
        raise table.header_fault("names= must list the cells that the matrix names")
    return matrix[np.ix_(order, order)], names or labels


def _places(names: Sequence[str], labels: Sequence[str]) -> np.ndarray:
    """Where each name is among the labels, or -1. Letter case counts only if it tells labels apart."""
    same = key if len(set(map(key, labels))) == len(labels) else str
    index = {same(label): i for i, label in enumerate(labels)}
    return np.array([index.pop(same(name), -1) for name in names])
