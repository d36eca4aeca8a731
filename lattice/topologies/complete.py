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
    def edges(self) -> np.ndarray:
        check_size(self.n, self.n_edges)
        return np.argwhere(~np.eye(self.n, dtype=bool))

    def _operator(self) -> Operator:
        return Everyone(self.n)

    def __repr__(self) -> str:
        return f"all_to_all({self.n})"


def all_to_all(n: int) -> Topology:
    """`n` cells, each fed by all the others. No edge is stored, and a step takes time in proportion to n."""
    return Complete(checks.whole("n", n, 1))
