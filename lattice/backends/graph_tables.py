"""The edges of a graph, arranged as each back end needs them."""

import functools
import weakref

import numpy as np
from lattice_kernels import Sparse

from lattice.backends.gathers import Groups, Lookup
from lattice.core.operators import Wiring


class Tables:
    """Each table is made when it is first needed."""

    def __init__(self, wiring: Wiring) -> None:
        self.n, self.edges, self.in_degree = wiring.n, wiring.edges, wiring.in_degree

    @functools.cached_property
    def inputs(self) -> Groups:
        """The edges, grouped by their target."""
        return Groups(self.edges[:, 1], self.n)

    @functools.cached_property
    def sources(self) -> list[Lookup]:
        """The source of each of the `inputs`."""
        return self.inputs.lookups(self.edges[:, 0], self.n)

    @functools.cached_property
    def by_target(self) -> Lookup:
        """Sorts the edges by their target."""
        return Lookup(np.argsort(self.edges[:, 1], kind="stable"), len(self.edges))

    @functools.cached_property
    def pattern(self) -> Sparse:
        """The edges in the order of `by_target`, for the fused back end."""
        offsets = np.append(0, np.cumsum(self.in_degree)).astype(np.int32)
        return Sparse(offsets, self.edges[self.by_target.index[:, 0], 0])


_tables: weakref.WeakKeyDictionary[Wiring, Tables] = weakref.WeakKeyDictionary()


def tables_of(wiring: Wiring) -> Tables:
    """They are kept for as long as the wiring is."""
    return _tables.setdefault(wiring, Tables(wiring))
