"""Every cell feeds every other."""

from collections.abc import Callable
from dataclasses import field
from typing import Any

import jax
import numpy as np
from lattice_kernels import Everyone, neighbour_sum

from lattice.core import checks
from lattice.core.component import STATIC
from lattice.core.system import Setting
from lattice.network.sparse import check_size
from lattice.network.topology import Topology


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

    def _in_degree(self) -> Any:
        return self.n - 1

    def _summation(self, setting: Setting) -> Callable[[jax.Array], jax.Array]:
        if setting.fused:
            return lambda values: neighbour_sum(values, Everyone()) - values
        return lambda values: values.sum() - values

    def __repr__(self) -> str:
        return f"all_to_all({self.n})"


def all_to_all(n: int) -> Topology:
    """`n` cells, each fed by all the others. No edge is stored, and a step takes time in proportion to n."""
    return Complete(checks.whole("n", n, 1))
