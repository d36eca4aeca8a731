"""Who feeds whom."""

from abc import ABC, abstractmethod
from math import prod
from typing import Self

import jax
import numpy as np

from lattice.core.component import Component
from lattice.core.operators import Lagged, Operator, Wiring


class Topology(Component, ABC):
    """A linear map from what cells emit to what each cell receives."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the cells."""

    @property
    def n(self) -> int:
        """The number of cells."""
        return prod(self.shape)

    @property
    def n_edges(self) -> int:
        """The number of directed edges. A link both ways counts twice."""
        return int(np.broadcast_to(self._operator().in_degree, self.shape).sum())

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the cells, if they have any."""
        return None

    @property
    @abstractmethod
    def edges(self) -> np.ndarray:
        """One row (source, target) per edge, in flat indices."""

    @abstractmethod
    def _operator(self) -> Operator:
        """The map, described for the back ends."""

    @property
    def _edges_are_known(self) -> bool:
        """Whether `edges` can be read, which it cannot while it follows a parameter that JAX traces."""
        return True

    def _with_edges_fixed(self, fixed: bool) -> Self:
        """A copy whose `edges` stay as they are whatever its parameters become, or else follow them again."""
        return self

    def _lagged(self, lags: jax.Array, points: int) -> Lagged:
        """The map with a lag for each row of `edges`."""
        return Lagged(Wiring(self.n, self.edges), None, lags, points)
