"""Tables of results, which are printed and written into the marked regions of the manual.

A region lies between `<!-- measured: NAME -->` and `<!-- end -->`. One benchmark owns it, and ends it with
the command and the machine, so each region can be refreshed alone. Targets are printed and never written.
"""

import argparse
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from benchmarks.harness import HERE, figure, hardware
from benchmarks.places import places

ROOT = HERE.parent
_WIDTH = 130  # of the manual's prose


class Region(NamedTuple):
    """A marked part of a page, and what follows `python -m benchmarks.` in the command that fills it."""

    name: str
    command: str
    file: str = "docs/performance.md"

    def publish(self, *blocks: str, complete: bool, rounds: int = 1, peers: str = "") -> None:
        """Print tables and paragraphs, and write them if the run was complete and the machine has no GPU."""
        print("", *blocks, sep="\n\n", flush=True)
        if not may_write(complete):
            cause = "this machine has a GPU" if complete else "the run was partial or lacked a peer"
            print(f"\n{self.file} is left as it is, since {cause}.")
            return
        method = f"`python -m benchmarks.{self.command}`" + (f" in {rounds} rounds" if rounds > 1 else "")
        caption = f"Measured by {method} on {hardware()}{peers and f', with {peers}'}."
        self._write("\n\n".join([*blocks, paragraph(caption)]))
        print(f'\nWrote "{self.name}" in {self.file}.')

    def _write(self, content: str) -> None:
        path, mark = ROOT / self.file, f"<!-- measured: {self.name} -->"
        # A lost end must not let the region swallow the prose up to the end of the next.
        region = re.compile(re.escape(mark) + r"(?:(?!<!-- measured:).)*?<!-- end -->", re.DOTALL)
        parts = region.split(path.read_text(encoding="utf-8"))
        if len(parts) != 2:
            raise SystemExit(f"{self.file} must hold {mark} once, followed by its <!-- end -->")
        path.write_text(f"{mark}\n\n{content}\n\n<!-- end -->".join(parts), encoding="utf-8")


def may_write(complete: bool) -> bool:
    """The manual's figures are those of a complete run on a machine with a CPU alone."""
    return complete and len(places()) == 1


def is_standard(parser: argparse.ArgumentParser, options: argparse.Namespace) -> bool:
    """Whether the options ask for what the manual describes: the defaults, perhaps with more rounds."""
    given = {name: value for name, value in vars(options).items() if name not in ("peers", "folder")}
    return all(
        value >= parser.get_default(name) if name == "rounds" else value == parser.get_default(name)
        for name, value in given.items()
    )


def table(header: Sequence[str], rows: Iterable[Sequence[str | float | None]]) -> str:
    """Markdown. A float is rounded as by `figure`, and None leaves a cell empty."""
    lines = ["| " + " | ".join(map(_cell, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _cell(value: str | float | None) -> str:
    if value is None:
        return ""
    return str(value) if isinstance(value, str | int) else figure(value)


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
