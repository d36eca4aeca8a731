"""The topologies of docs/networks.md as lists of edges, and the choices of cells of docs/recorders.md."""

import itertools
from math import prod
from typing import NamedTuple

import numpy as np


class Wiring(NamedTuple):
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    fixed: dict  # by edge, the values beyond a boundary. The source of such an edge is given as its target
    mask: np.ndarray | None = None


def from_edges(edges, weights=1.0):
    sources, targets = np.reshape(edges, (-1, 2)).astype(int).T
    return Wiring(sources, targets, np.broadcast_to(np.asarray(weights, float), sources.shape), {})


def neighbourhood(part, axes):
    """The weight at each offset."""
    kernel, radius = part.get("kernel"), part.get("radius", 1)
    if not isinstance(kernel, str | None):
        kernel = np.asarray(kernel, float)
        return {tuple(at - np.array(kernel.shape) // 2): kernel[tuple(at)] for at in np.argwhere(kernel)}
    weight = {
        None: lambda *at: np.linalg.norm(at) <= radius,
        "moore": lambda *at: 1,
        "9-point": lambda i, j: 1 / 6 if i and j else 2 / 3,
        "hexagonal": lambda i, j: np.hypot(j + i / 2, i * 3**0.5 / 2) < 1.01,
    }[kernel]
    around = itertools.product(range(-int(radius), int(radius) + 1), repeat=axes)
    return {at: float(weight(*at)) for at in around if any(at) and weight(*at)}


def lattice(shape, offsets, boundary, mask=None):
    by_axis = boundary if isinstance(boundary, tuple) else (boundary,) * len(shape)
    ends = [end if isinstance(end, tuple) else (end, end) for end in by_axis]
    inside = np.ones(shape, bool) if mask is None else mask
    numbers, edges, weights, fixed = np.arange(prod(shape)).reshape(shape), [], [], {}
    for cell, (offset, weight) in itertools.product(np.ndindex(shape), offsets.items()):
        place = [x + step for x, step in zip(cell, offset)]
        passed = [end[int(x > 0)] for end, x, side in zip(ends, place, shape) if not 0 <= x < side]
        beyond = [end for end in passed if end != "periodic"]
        other = cell if beyond else tuple(x % side for x, side in zip(place, shape))
        if "no-flux" not in beyond and inside[cell] and inside[other]:
            fixed |= {len(edges): beyond[-1]} if beyond else {}
            edges.append((numbers[other], numbers[cell]))
            weights.append(weight)
    return from_edges(edges, weights)._replace(fixed=fixed, mask=None if mask is None else mask.ravel())


def line(part, boundary):
    radius = part.get("radius", 1)
    offsets = {(step,): 1 for step in range(-radius, 0 if part.get("directed") else radius + 1) if step}
    return lattice((part["n"],), offsets, boundary)


def graph(part):
    if "rows" not in part:
        return from_edges(part["source"], part.get("weights", 1.0))
    matrix = part["source"] if part["rows"] == "source" else part["source"].T
    return from_edges(np.argwhere(matrix), matrix[matrix != 0])


TOPOLOGIES = {
    "grid": lambda p: lattice(
        p["shape"], neighbourhood(p, len(p["shape"])), p.get("boundary", "periodic"), p.get("mask")
    ),
    "chain": lambda p: line(p, "no-flux"),
    "ring": lambda p: line(p, "periodic"),
    "all_to_all": lambda p: from_edges(list(itertools.permutations(range(p["n"]), 2))),
    "graph": graph,
    "read_graph": lambda p: from_edges(p["path"]["edges"]),
}


def wiring_of(part):
    return TOPOLOGIES[part.name](part)


def taking_part(case):
    """The cells that statistics count. Once a grid has a mask, they are those that any coupling wires."""
    topologies = [part["topology"] for part in case.couplings.values()]
    inside = np.full(prod(case.shape), not any("mask" in topology for topology in topologies))
    for topology in topologies:
        wiring = wiring_of(topology)
        if topology.name in ("graph", "read_graph"):
            inside[wiring.sources] = inside[wiring.targets] = True
        else:
            inside |= True if wiring.mask is None else wiring.mask
    return inside


def chosen(case, cells):
    """Flat indices, in the shape that a record of these cells has."""
    numbers = np.arange(prod(case.shape))
    if cells is None:
        return numbers.reshape(case.shape)
    if isinstance(cells, str):
        return numbers[case.populations[cells]]
    if isinstance(cells, list) and isinstance(cells[0], tuple):
        return np.array([numbers.reshape(case.shape)[place] for place in cells])
    return numbers[cells.ravel() if isinstance(cells, np.ndarray) else cells]


def per_cell(case, value):
    return np.broadcast_to(np.asarray(value, float), case.shape).ravel()
