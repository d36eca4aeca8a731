"""Skip the arithmetic that matters only where a rare condition holds, such as that a cell has fired.

A body marks such a condition by passing it through a jitted function named `rarely`. A value that is used
only in the first branch of `where(condition, ...)`, or after `condition & ...`, has it as its guard. It is
computed only for the vectors in which some lane meets the guard, and is 0 in the others.
"""

from collections.abc import Iterable, Sequence

from lattice_kernels.program import Value


def find_guards(
    computed: Sequence[Value], wanted: Iterable[Value], order: Sequence[Value]
) -> dict[Value, Value]:
    """The guard of each value that has one. Of several it takes the latest, which tends to be the rarest.

    Args:
        computed: What is computed on the way to `wanted`, inputs before their users.
        wanted: What is needed in every lane.
        order: All values of the kernel. A guard must come before what it guards.
    """
    place = {value: i for i, value in enumerate(order)}
    only_if: dict[Value, set[Value]] = {value: set() for value in wanted}
    guards = {}
    for user in reversed(computed):
        if earlier := [mask for mask in only_if[user] if place.get(mask, len(place)) < place[user]]:
            guards[user] = max(earlier, key=place.__getitem__)
        for position, value in enumerate(user.operands):
            masks = only_if[user]
            if (user.operation, position) in (("select_n", 2), ("and", 1)):
                masks = masks | _implied_by(user.inputs[0])
            only_if[value] = only_if.get(value, masks) & masks
    return guards


def _implied_by(mask: Value) -> set[Value]:
    """The rare conditions that hold wherever this one does."""
    found = {mask} if mask.rare else set()
    return found.union(*map(_implied_by, mask.inputs)) if mask.operation in ("and", "copy") else found


class Statements:
    """Definitions in C++. Guarded ones wait until they are read, so that many share one branch."""

    def __init__(self) -> None:
        self._lines: list[str] = []
        self._waiting: dict[str, list[str]] = {}  # by the name of their guard
        self._guard_of: dict[str, str] = {}  # by the name of a value that waits

    def define(self, kind: str, name: str, text: str | None, reads: Iterable[str], guard: str | None) -> None:
        """Add a definition that `reads` other names."""
        for read in (*reads, guard):
            if read in self._guard_of and self._guard_of[read] != guard:
                self._branch(self._guard_of[read])
        if guard is None:
            self._lines.append(f"  const {kind} {name} = {text};")
        else:
            self._lines.append(f"  {kind} {name}{{}};")
            self._waiting.setdefault(guard, []).append(f"    {name} = {text};")
            self._guard_of[name] = guard

    def lines(self) -> list[str]:
        """All of them. None still waits, since each leads to a value without a guard."""
        return self._lines

    def _branch(self, guard: str) -> None:
        self._lines += [f"  if (__builtin_expect(any({guard}), 0)) {{", *self._waiting.pop(guard), "  }"]
        self._guard_of = {name: own for name, own in self._guard_of.items() if own != guard}
