"""What the templates must know of the `shifted` values of a step, and of the other patterns on grids."""

from collections import Counter
from collections.abc import Sequence
from math import prod
from typing import NamedTuple

import numpy as np

from lattice_kernels.phases import Phases
from lattice_kernels.program import Program, Value
from lattice_kernels.sums.grids import Correlation, Window

# Rough counts of operations for each cell.
_WINDOW_OPERATIONS, _FOURIER_OPERATIONS = 20, 150
_MOST_HELD_ROWS = 7


class Beside(NamedTuple):
    """A row of a buffer, by its offset from the row that reads it. It mirrors templates/vectors.h."""

    sum: int
    planes: int
    rows: int


class Stencils:
    """The rows that each phase reads. Shifts that differ only along the last axis share a row."""

    def __init__(self, program: Program, phases: Phases) -> None:
        self.phases = phases
        self.shifts = [value for value in program.inside if value.is_shift]
        self.rows: list[list[Beside]] = [[] for _ in phases.exchanges]
        for shift in self.shifts:
            if (row := self._row(shift)) not in self.rows[phases.of[shift]]:
                self.rows[phases.of[shift]].append(row)

    def declarations(self) -> list[str]:
        phases = _braces([_braces([_braces(row) for row in rows]) for rows in self.rows])
        return [
            f"constexpr bool SLIDES = {int(self._slides())};",
            f"constexpr int BESIDES = {max(map(len, self.rows))};",
            f"constexpr Beside BESIDE[PHASES][BESIDES + 1] = {phases};",
        ]

    def read(self, shift: Value) -> str:
        """The C++ expression of a shifted value."""
        phase = self.phases.of[shift]
        row = self.rows[phase].index(self._row(shift))
        return f"io.template shifted<{phase}, {row}, {shift.params['offset'][-1]}>()"

    def reach(self, offer: Value) -> str | None:
        """The `Reach` of all shifts that read an offer, or None if none does."""
        readers = [shift.params for shift in self.shifts if offer in shift.offers]
        if not readers:
            return None
        farthest = np.abs([params["offset"] for params in readers]).max(axis=0)
        return _reach(farthest.tolist(), readers[0]["periodic"])

    def _slides(self) -> bool:
        """Whether to hold each row's vectors in registers, and shuffle them in place of unaligned loads.

        It pays for a stencil with more such loads than nearest neighbours have, while the registers last.
        """
        unaligned = Counter(shift.offers for shift in self.shifts if shift.params["offset"][-1])
        return max(unaligned.values(), default=0) > 2 and max(map(len, self.rows)) <= _MOST_HELD_ROWS

    def _row(self, shift: Value) -> Beside:
        buffer = self.phases.exchanges[self.phases.of[shift]].index(shift.offers[0])
        return Beside(buffer, *_in_three_axes(shift.params["offset"])[:2])


def reach_of(pattern: object) -> str:
    """The `Reach` of templates/vectors.h, which is empty for a pattern that knows no grid."""
    if isinstance(pattern, Window):
        return _reach([pattern.radius], [pattern.periodic], pattern.before, pattern.after)
    if isinstance(pattern, Correlation):
        return _reach(pattern.reach, pattern.periodic, direct=pattern.direct)
    return "{}"


def grid_operations(total: Value) -> int:
    """Roughly, the operations that a sum over a window or a wide kernel takes for each cell."""
    if not isinstance(total.pattern, Correlation):
        return _WINDOW_OPERATIONS if isinstance(total.pattern, Window) else 0
    if total.is_edge_sum:
        return prod(total.inputs[1].shape) * (2 + len(total.along_edge))
    # Equal weights and spikes, which make most direct sums, cost about as much as the kernel's rim.
    return 6 * sum(total.inputs[1].shape) if total.pattern.direct else _FOURIER_OPERATIONS


def _reach(
    cells: Sequence[int],
    periodic: Sequence[bool],
    before: bool = True,
    after: bool = True,
    direct: bool = False,
) -> str:
    axes = _braces(_in_three_axes(cells)), _braces(_in_three_axes(periodic))
    return _braces([*axes, int(before), int(after), int(direct)])


def _in_three_axes(values: Sequence[int]) -> list[int]:
    return [0, 0, *map(int, values)][-3:]


def _braces(items: Sequence[object]) -> str:
    return "{" + ", ".join(map(str, items)) + "}"
