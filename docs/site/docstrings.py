"""Read the package's docstrings, and turn their plain text into Markdown.

A docstring is prose, in which `backticks` mark code and an indented block holds equations. Sections in
Google's style follow it.
"""

import inspect
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field

LISTS = ("Args", "Attributes", "Raises", "Warns")
HEADING = re.compile(r"^(\w+):\n(?=    \S)", re.MULTILINE)
ENTRY = re.compile(r"^(?=\S)", re.MULTILINE)
CODE = re.compile(r"`([^`]+)`")
MARKUP = re.compile(r"[\\*_<>\[\]$#]")


@dataclass
class Docstring:
    """The parts of a docstring, and what is wrong with it."""

    prose: str = ""
    returns: str = ""
    example: str = ""
    lists: dict[str, dict[str, str]] = field(default_factory=lambda: {title: {} for title in LISTS})
    faults: list[str] = field(default_factory=list)

    @property
    def summary(self) -> str:
        return " ".join(self.prose.split("\n\n")[0].split())


def parse(text: str | None) -> Docstring:
    prose, *sections = HEADING.split(inspect.cleandoc(text or ""))
    found = Docstring(prose.strip())
    if not found.prose:
        found.faults.append("has no docstring")
    for title, indented in zip(sections[::2], sections[1::2]):
        body = textwrap.dedent(indented).strip("\n")
        if ENTRY.search(indented):
            found.faults.append(f"has text that is not indented under {title}")
        elif title == "Example":
            found.example = body
        elif title == "Returns":
            found.returns = body
        elif title in LISTS:
            for entry in filter(None, ENTRY.split(body)):
                name, colon, description = " ".join(entry.split()).partition(": ")
                if not colon:
                    found.faults.append(f'has an entry under {title} that is not "name: text": {name}')
                found.lists[title][name.lstrip("*")] = description
        else:
            found.faults.append(f"has the unknown section {title}")
    return found


def inline(text: str, targets: Mapping[str, str]) -> str:
    """A paragraph, in which the code that `targets` names is a link, and nothing else counts as markup."""
    parts = CODE.split(" ".join(text.split()))
    parts[::2] = (MARKUP.sub(r"\\\g<0>", words) for words in parts[::2])
    parts[1::2] = (link(code, targets[code]) if code in targets else f"`{code}`" for code in parts[1::2])
    return "".join(parts)


def link(text: str, target: str) -> str:
    return f"{{py:obj}}`{text} <{target}>`"


def blocks(prose: str, targets: Mapping[str, str]) -> list[str]:
    """The paragraphs. Indented ones keep their layout."""
    return [
        f"```text\n{textwrap.dedent(block)}\n```" if block.startswith(" ") else inline(block, targets)
        for block in prose.split("\n\n")
    ]
