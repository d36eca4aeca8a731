"""Cut a step into phases at its sums over neighbours.

A sum needs what all cells emit, so every cell must get that far before any goes on. A phase reads the sums of
what the phase before emitted, and emits for the next. The last phase writes the carry and emits for the next
step's first. A coupled map has one phase, and a coupled flow under RK4 has four.

To emit for the next step, the last phase runs ahead of its own, and the next computes those values again. If
that is much work, or needs what XLA prepares for each cell and step, a step starts with a phase without sums.
"""

from lattice_kernels.program import Program, Value

_MOST_AHEAD = 64  # operations


class Phases:
    """When each value of a step is computed.

    Sums run as early as they can. Other values keep the order in which they were written, which has few
    of them alive at once, unless a sum needs them sooner.

    Attributes:
        exchanges: For each phase, the sums that open it.
        of: The phase of each value that the kernel computes.
    """

    def __init__(self, program: Program) -> None:
        self.exchanges: list[list[Value]] = [[]]
        self.of: dict[Value, int] = {}
        self._follow_written_order(program)
        self._bring_forward(program)

    @property
    def last(self) -> int:
        return len(self.exchanges) - 1

    def emitted(self, phase: int) -> list[Value]:
        """What the sums of a phase add up."""
        return [exchange.inputs[0] for exchange in self.exchanges[phase]]

    def reading(self, user: Value) -> int:
        """The phase in which a value reads its operands. Those of a sum are emitted in the phase before."""
        return self.of[user] - user.is_exchange

    def _follow_written_order(self, program: Program) -> None:
        first = 0 if _can_emit_ahead(program) else 1
        for value in program.inside:
            phase = first + value.depth - 1
            if value.is_exchange:
                while phase > self.last:
                    self.exchanges.append([])
                self.exchanges[phase].append(value)
            self.of[value] = phase if value.is_exchange or value.offers else self.last

    def _bring_forward(self, program: Program) -> None:
        for user in reversed(program.inside):
            for value in user.operands:
                if value in self.of:
                    self.of[value] = max(0, min(self.of[value], self.reading(user)))


def _can_emit_ahead(program: Program) -> bool:
    emitted = [value.inputs[0] for value in program.inside if value.is_exchange and value.depth == 1]
    if not any(value.timed for value in emitted):
        return True
    needed = program.needed_for(emitted)
    if needed.intersection(program.group(per_cell=True, timed=True)):
        return False
    ahead = needed.intersection(program.inside)
    others = program.needed_for(program.outputs, {value for value in program.inside if value.is_exchange})
    return len(ahead & others) <= _MOST_AHEAD
