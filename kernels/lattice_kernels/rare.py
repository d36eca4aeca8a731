"""Skip the arithmetic that matters only where a rare condition holds, such as that a cell has fired.

A body marks such a condition by passing it through a jitted function named `rarely`. A value that is used
only in the first branch of `where(condition, ...)`, or after `condition & ...`, has it as its guard. It is
computed only for the vectors in which some lane meets the guard, and is 0 in the others.

A condition that is fixed for the whole run guards both its branches, if they call the maths library.
"""

from collections.abc import Container, Iterable, Sequence
from typing import NamedTuple

from lattice_kernels.operations import LIBM
from lattice_kernels.program import Value


class Guard(NamedTuple):
    """Some lane of `mask` must have this `truth`."""

    mask: Value
    truth: bool = True


def find_guards(
    computed: Sequence[Value], wanted: Iterable[Value], order: Sequence[Value], stored: Container[Value]
) -> dict[Value, Guard]:
    """The guard of each value that has one. Of several it takes the latest, which tends to be the rarest.

    Args:
        computed: What is computed on the way to `wanted`, inputs before their users.
        wanted: What is needed in every lane.
        order: All values of the body. A guard must come before what it guards.
        stored: What can be read without computing it. A condition of an earlier phase may be neither.
    """
    place = {value: i for i, value in enumerate(order)}
    only_if: dict[Value, set[Guard]] = {value: set() for value in wanted}
    guards, inside = {}, set(computed)
    for user in reversed(computed):
        earlier = [g for g in only_if[user] if _is_fixed(g.mask) or place.get(g.mask, 0) < place[user]]
        if known := [g for g in earlier if g.mask in inside or g.mask in stored or g.mask.literal]:
            guards[user] = max(known, key=lambda g: (g.mask.rare, place.get(g.mask, 0), g.truth))
        for position, value in enumerate(user.operands):
            needs = only_if[user] | _guards_of_operand(user, position, inside)
            only_if[value] = only_if.get(value, needs) & needs
    worthwhile = {guard for value, guard in guards.items() if _is_rare(guard) or value.operation in LIBM}
    return {value: guard for value, guard in guards.items() if guard in worthwhile}


def _is_rare(guard: Guard) -> bool:
    return guard.mask.rare and guard.truth


def _guards_of_operand(user: Value, position: int, computed: set[Value]) -> set[Guard]:
    if user.operation not in ("select_n", "and") or position == 0:
        return set()
    mask, truth = user.inputs[0], user.operation == "and" or position == 2
    if mask.operation == "broadcast_in_dim" and mask in computed:
        mask = mask.inputs[0]
    if _is_fixed(mask) and mask.dtype == bool:
        return {Guard(mask, truth)}
    return _implied_by(mask) if truth else set()


def _is_fixed(mask: Value) -> bool:
    return not (mask.shape or mask.carried or mask.timed)


def _implied_by(mask: Value) -> set[Guard]:
    """The rare conditions that hold wherever this one does."""
    found = {Guard(mask)} if mask.rare else set()
    return found.union(*map(_implied_by, mask.inputs)) if mask.operation in ("and", "copy") else found


class Statements:
    """Definitions in C++. Guarded ones wait until they are read, so that many share one branch."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._waiting: dict[str, list[tuple[str, str]]] = {}  # declarations and assignments, by their guard
        self._guard_of: dict[str, str] = {}  # by the name of a value that waits

    def define(self, kind: str, name: str, text: str | None, reads: Iterable[str], guard: str | None) -> None:
        """Add a definition that `reads` other names."""
        for read in (*reads, guard):
            if read in self._guard_of and self._guard_of[read] != guard:
                self._branch(self._guard_of[read])
        if guard is None:
            self._lines.append(f"  const {kind} {name} = {text};")
        else:
            self._waiting.setdefault(guard, []).append((f"  {kind} {name}{{}};", f"    {name} = {text};"))
            self._guard_of[name] = guard

    def lines(self) -> list[str]:
        """All of them. None still waits, since each leads to a value without a guard."""
        return self._lines

    def _branch(self, guard: str) -> None:
        declarations, assignments = zip(*self._waiting.pop(guard))
        head = f"  if (__builtin_expect(any({guard}), 0)) {{"
        self._lines.append("\n".join([*declarations, head, *assignments, "  }"]))
        self._guard_of = {name: own for name, own in self._guard_of.items() if own != guard}
