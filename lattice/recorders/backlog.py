"""Rows that are worked out when they are first read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

_SLICE_BYTES = 2**18  # of samples that are condensed at once, which can take 500 times as much


class Waiting(NamedTuple):
    """Samples from number `first` on, of which `condense` will make `length` rows."""

    condense: Callable[[np.ndarray, int], np.ndarray]
    samples: np.ndarray
    first: int
    length: int

    def write_to(self, rows: np.ndarray) -> None:
        """Fill the first `length` of these rows."""
        used, each = 0, max(1, _SLICE_BYTES // max(self.samples[0].nbytes, 1))
        for start in range(0, len(self.samples), each):
            new = self.condense(self.samples[start : start + each], self.first + start)
            rows[used : used + len(new)] = new
            used += len(new)


@dataclass(frozen=True, eq=False)
class Backlog:
    """Rows in pieces, some of which are still samples. `head` gives their type, even if it has none."""

    head: np.ndarray
    pieces: tuple[np.ndarray | Waiting, ...]

    def followed_by(self, rows: np.ndarray) -> "Backlog":
        return Backlog(self.head, (*self.pieces, rows))

    def rows(self) -> np.ndarray:
        """All of them, in one array."""
        pieces = (self.head, *self.pieces)
        lengths = [piece.length if isinstance(piece, Waiting) else len(piece) for piece in pieces]
        rows = np.empty((sum(lengths), *self.head.shape[1:]), self.head.dtype)
        for piece, part in zip(pieces, np.split(rows, np.cumsum(lengths))):
            if isinstance(piece, Waiting):
                piece.write_to(part)
            else:
                part[:] = piece
        return rows


class RowsOnDemand:
    """A field of a dataclass that may be given a `Backlog`. Whoever reads it gets the rows."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, owner: object, kind: type | None = None) -> object:
        if owner is None:
            return self
        if isinstance(value := vars(owner)[self.name], Backlog):
            value = vars(owner)[self.name] = value.rows()
        return value

    def __set__(self, owner: object, value: object) -> None:
        vars(owner)[self.name] = value
