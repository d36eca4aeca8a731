"""Where on the lattice the entries of a displacement lie."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from lattice.core.arrays import Shape
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System


@dataclass(frozen=True)
class Sites:
    """What a result must know of its system to spread a vector over the cells.

    Attributes:
        shape: Of the cells.
        variable: The first variable of the model.
        mask: The cells that belong to the system, or None for all.
    """

    shape: Shape
    variable: str
    mask: np.ndarray | None = field(compare=False)  # an array cannot be a part of a pytree's structure

    @staticmethod
    def of(system: System, setting: Setting) -> "Sites":
        """Those of a run."""
        return Sites(setting.shape, anatomy(system).cell.variables[0], anatomy(system).mask)

    def squares(self, parts: Iterable[np.ndarray], leading: int) -> np.ndarray:
        """For each cell, the sum of squares over its variables and pasts. So many `leading` axes stay."""
        total = np.zeros(())
        for part in parts:
            rows = tuple(range(leading, part.ndim - len(self.shape)))
            total = total + np.square(part, dtype=float).sum(axis=rows)
        return total
