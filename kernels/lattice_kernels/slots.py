"""Room for the values that one phase computes and a later one reads, such as the stages of RK4.

Each phase is a pass over all cells, so such a value cannot stay in a register. It waits in a slot: a member
`kept<number>` of its cell's block. Slots are used again, since a smaller block keeps more cells in the cache.
"""

from dataclasses import dataclass

from lattice_kernels.operations import TYPES
from lattice_kernels.phases import Phases
from lattice_kernels.program import Program, Value


@dataclass
class Slot:
    """A member of the block."""

    number: int
    type: str  # in C++
    free_from: int = 0  # the last phase that reads its present value; a phase reads before it writes

    @property
    def member(self) -> str:
        return f"kept{self.number}"


class Slots:
    """The slots of a block, and which value waits in which."""

    def __init__(self, program: Program, phases: Phases) -> None:
        self.all: list[Slot] = []
        self.of: dict[Value, Slot] = {}
        last_read = _last_reads(program, phases)
        for value in sorted(program.inside, key=phases.of.__getitem__):
            born, dies = phases.of[value], last_read[value]
            # For one phase, a cell can read what it emitted from the buffer of the sum.
            in_buffer = dies == born + 1 and value in phases.emitted(dies)
            if dies > born and not in_buffer:
                self.of[value] = self._free_slot(TYPES[str(value.dtype)], born)
                self.of[value].free_from = dies

    def _free_slot(self, kind: str, phase: int) -> Slot:
        for slot in self.all:
            if slot.type == kind and slot.free_from <= phase:
                return slot
        self.all.append(Slot(len(self.all), kind))
        return self.all[-1]


def _last_reads(program: Program, phases: Phases) -> dict[Value, int]:
    """The last phase that needs each value."""
    last_read = dict.fromkeys(program.outputs, phases.last)
    for user in program.inside:
        for value in user.operands:
            last_read[value] = max(last_read.get(value, 0), phases.reading(user))
    return last_read
