"""Members of the carry that need no room in the block, because the buffers of a sum hold them anyway.

Each sum has two buffers of emitted values, which swap roles after each phase: one is read while the other is
overwritten. If a step has one phase, they hold what each cell emitted after the last step and after the one
before. So a member that is emitted as it is (the x of a coupled map) can lodge in the first, and a member
that is its copy from a step ago (the previous x) in the second. That saves a load and a store for each.
"""

from typing import NamedTuple

from lattice_kernels.phases import Phases
from lattice_kernels.program import Program, Value


class Lodging(NamedTuple):
    """Where a member of the carry is kept. It mirrors `Lodging` in templates/vectors.h."""

    sum: int  # whose buffers hold it
    age: int  # 0 if it is what was emitted last, and 1 if it is what was emitted a step before that

    def initializer(self) -> str:
        return f"{{{self.sum}, {self.age}}}"

    def read(self, behind: int) -> str:
        """Its C++ expression, where the buffer that is read holds the values of `behind` steps ago."""
        return f"io.template {'own' if self.age == behind else 'replaced'}<{self.sum}>()"


IN_BLOCK = Lodging(sum=-1, age=0)


def find_lodgings(program: Program, phases: Phases) -> dict[Value, Lodging]:
    """The members of the carry that can lodge in a buffer. Each buffer takes one at most."""
    if phases.last > 0:  # later phases overwrite the buffers
        return {}
    emitted = phases.emitted(0)
    lodged = {member: Lodging(emitted.index(member), age=0) for member in program.carry if member in emitted}
    for member, next_value in zip(program.carry, program.results):
        original = lodged.get(next_value)
        if original is not None and original.age == 0 and member not in lodged:
            older = Lodging(original.sum, age=1)
            if older not in lodged.values():
                lodged[member] = older
    return lodged
