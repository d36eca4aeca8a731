"""Cut the statements of a phase into parts, each of which runs over a few vectors before the next begins.

The step of a spiking cell is one long chain of operations that wait for each other, and has branches. A
processor overlaps the turns of a short loop, but not those of so long a one. What one part computes and a
later one reads is a member of the struct `Passed`.
"""

import re
from collections.abc import Sequence

_LENGTH = 110  # operations in a part
_DEFINITION = re.compile(r"^  (?:const )?(\w+) ([ve]\d+)\b", re.MULTILINE)
_NAME = re.compile(r"\b[ve]\d+\b")
_CONSTANT = re.compile(r"  const \w+ \w+ = (shared\.\w+|splat<\w+>\([^()]*\));")  # cheaper to repeat


class Parts:
    """The parts of a phase, from its statements as source.py prints them."""

    def __init__(self, phase: int, statements: Sequence[str], cut: bool) -> None:
        self.members: list[str] = []  # of `Passed`
        self.parts = _split(statements) if cut else [list(statements)]
        defined = [[found for line in part for found in _definitions(line)] for part in self.parts]
        mentioned = [set(_NAME.findall("\n".join(part))) for part in self.parts]
        for number, definitions in enumerate(defined):
            for kind, name, statement in definitions:
                readers = [k for k in range(number + 1, len(self.parts)) if name in mentioned[k]]
                if readers and not _CONSTANT.fullmatch(statement):
                    member = f"{name}_of_{phase}"
                    self.members.append(f"  {kind} {member};")
                    self.parts[number].append(f"  passed.{member} = {name};")
                    statement = f"  const {kind} {name} = passed.{member};"
                for reader in readers:
                    self.parts[reader].insert(0, statement)


def _definitions(statement: str) -> list[tuple[str, str, str]]:
    return [(kind, name, statement) for kind, name in _DEFINITION.findall(statement)]


def _split(statements: Sequence[str]) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    length = 0
    for statement in statements:
        if length >= _LENGTH and statement.startswith("  const"):
            parts.append([])
            length = 0
        parts[-1].append(statement)
        length += not _CONSTANT.fullmatch(statement)
    return parts
