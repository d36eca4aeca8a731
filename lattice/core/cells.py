"""The `cells=` argument of stimuli and recorders."""

import reprlib
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from lattice.core import checks
from lattice.core.arrays import Array
from lattice.tracing.digests import digest

CellChoice = int | str | slice | Array | Sequence[int] | Sequence[str] | Sequence[tuple[int, ...]]


class Cells:
    """A choice of cells, hashable so that it can be structure.

    It is made from a flat index, a slice or a list of them; a list of coordinate tuples; a boolean mask;
    or the name of a cell or a population, or a list of names.
    """

    def __init__(self, choice: Any) -> None:
        if isinstance(choice, tuple) and len(choice) > 1 and not np.ndim(choice[0]) and np.isreal(choice[0]):
            raise ValueError(
                f"cells={choice} is ambiguous; write [{choice}] for one cell of a grid, "
                f"or {list(choice)} for several by their flat index"
            )
        self.choice: Any = choice if isinstance(choice, slice) else np.array(choice)
        if isinstance(self.choice, slice):
            self._key = repr(choice)
            return
        if self.choice.size == 0:
            raise ValueError("cells is empty; choose at least one")
        if self.choice.dtype.kind not in "biuU":
            raise TypeError(f"cells must be indices, names or a boolean mask, got {reprlib.repr(choice)}")
        self._key = digest(self.choice)

    @classmethod
    def of(cls, choice: "CellChoice | Cells | None") -> "Cells | None":
        return choice if choice is None or isinstance(choice, cls) else cls(choice)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Cells) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        return reprlib.repr(self.choice if isinstance(self.choice, slice) else self.choice.tolist())

    def indices(self, shape: tuple[int, ...], labels: Mapping[str, int | np.ndarray]) -> np.ndarray:
        """The flat indices, in the order given. One index, or one cell's name, gives an array of no axes."""
        found = self._find(shape, labels)
        if found.size == 0:
            raise ValueError(f"cells={self} chooses none of the {prod(shape)} cells")
        return found

    def _find(self, shape: tuple[int, ...], labels: Mapping[str, int | np.ndarray]) -> np.ndarray:
        choice = self.choice
        if isinstance(choice, slice):
            return np.arange(*choice.indices(prod(shape)))
        if choice.dtype.kind == "U":
            for name in choice.flat:
                if name not in labels:
                    raise ValueError(checks.unknown("cell or population", name, labels))
            found = [np.asarray(labels[name]) for name in choice.flat]
            return np.hstack(found) if choice.ndim else found[0]
        if choice.dtype.kind == "b":
            if choice.shape != shape:
                raise ValueError(f"a mask of cells must have their shape {shape}, got shape {choice.shape}")
            return np.flatnonzero(choice)
        if choice.ndim < 2:
            choice, shape = choice.reshape(-1, 1), (prod(shape),)
        if choice.shape[1:] != (len(shape),):
            raise ValueError(f"cells must have {len(shape)} coordinates each, got shape {choice.shape}")
        outside = ((choice >= shape) | (choice < np.negative(shape))).any(axis=1)
        if outside.any():
            raise ValueError(f"cells has {choice[outside][0].squeeze().tolist()}, outside the shape {shape}")
        return np.ravel_multi_index(tuple(choice.T), shape, mode="wrap").reshape(np.shape(self.choice)[:1])


def as_mask(indices: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """True at the given flat indices."""
    mask = np.zeros(prod(shape), bool)
    mask[indices] = True
    return mask.reshape(shape)
