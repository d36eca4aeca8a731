"""Where on the lattice the entries of a displacement lie."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lattice.core.arrays import Array, Shape
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System


@dataclass(frozen=True)
class Sites:
    """What a result must know of its system to spread a vector over the cells.

    Attributes:
        shape: Of the cells.
        variable: The first variable of the model.
        inside: The mask as bytes, since an array cannot be a part of a pytree's structure.
    """

    shape: Shape
    variable: str
    inside: bytes | None

    @staticmethod
    def of(system: System, setting: Setting) -> "Sites":
        """Those of a run."""
        made_of = anatomy(system)
        inside = None if made_of.mask is None else made_of.mask.tobytes()
        return Sites(setting.shape, made_of.cell.variables[0], inside)

    @property
    def mask(self) -> np.ndarray | None:
        """The cells that belong to the system, or None for all."""
        return None if self.inside is None else np.frombuffer(self.inside, bool).reshape(self.shape)

    def squares(self, parts: Iterable[Array], leading: int) -> np.ndarray:
        """For each cell, the sum of squares over its variables and pasts. So many `leading` axes stay."""
        total = np.zeros(())
        for part in parts:
            rows = tuple(range(leading, part.ndim - len(self.shape)))
            total = total + np.square(part, dtype=float).sum(axis=rows)
        return total
