"""Cut a step into phases at its sums over neighbours.

A sum needs what all cells emit, so every cell must get that far before any goes on. A phase reads the sums of
what the phase before emitted, and emits for the next. The last phase writes the carry and emits for the next
step's first. A coupled map has one phase, and a coupled flow under RK4 has four.
"""

from lattice_kernels.program import Program, Value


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
        for value in program.inside:
            if value.is_exchange:
                while value.depth > len(self.exchanges):
                    self.exchanges.append([])
                self.exchanges[value.depth - 1].append(value)
            self.of[value] = value.depth - 1 if value.is_exchange or value.offers else self.last

    def _bring_forward(self, program: Program) -> None:
        for user in reversed(program.inside):
            for value in user.operands:
                if value in self.of:
                    self.of[value] = max(0, min(self.of[value], self.reading(user)))
