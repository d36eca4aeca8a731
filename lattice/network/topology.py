"""Who feeds whom."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod
from typing import Any

import jax
import numpy as np

from lattice.core.component import Component
from lattice.core.system import Setting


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
        return int(np.broadcast_to(self._in_degree(), self.shape).sum())

    @property
    def names(self) -> tuple[str, ...] | None:
        """The names of the cells, if they have any."""
        return None

    @property
    @abstractmethod
    def edges(self) -> np.ndarray:
        """One row (source, target) per edge, in flat indices."""

    @abstractmethod
    def _in_degree(self) -> Any:
        """The number of inputs of each cell: one number if all have the same."""

    def _strength(self, setting: Setting) -> Any:
        """The sum of the weights of each cell's inputs."""
        return self._in_degree()

    @abstractmethod
    def _summation(self, setting: Setting) -> Callable[[jax.Array], jax.Array]:
        """The weighted sum over each cell's inputs, for arrays of the shape `setting.shape`."""
