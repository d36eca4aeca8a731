"""Every cell feeds every other."""

from dataclasses import field

import numpy as np

from lattice.core import checks
from lattice.core.component import STATIC
from lattice.core.operators import Everyone, Operator
from lattice.topologies.base import Topology
from lattice.topologies.graph import check_size


class Complete(Topology):
    """Made by `all_to_all`."""

    size: int = field(metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    @property
    def n_edges(self) -> int:
        return self.n * (self.n - 1)

    @property
    def edges(self) -> np.ndarray:
        check_size(self.n, self.n_edges)
        cells, others = np.arange(self.n)[:, None], np.arange(self.n - 1)
        pairs = np.empty((self.n, self.n - 1, 2), int)
        pairs[..., 0], pairs[..., 1] = cells, others
        pairs[..., 1] += others >= cells
        return pairs.reshape(-1, 2)

    def _operator(self) -> Operator:
        return Everyone(self.n)

    def __repr__(self) -> str:
        return f"all_to_all({self.n})"


def all_to_all(n: int) -> Topology:
    """`n` cells, each fed by all the others. No edge is stored, and a step takes time in proportion to n."""
    return Complete(checks.whole("n", n, 1))
