"""What the readers of text and of workbooks share: rows of stripped fields, and the limits."""

import re
import unicodedata
from typing import NamedTuple

MOST_BYTES, MOST_FIELDS = 500 * 10**6, 50 * 10**6
SAMPLE = 300  # the rows from which the form of a table is inferred

SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#+|%+|```)")
# Invisible marks, the typographic minus, and the full-width forms of what numbers are written with.
_PLAIN = {0xFEFF: None, 0x200B: None, 0x2212: "-"} | {ord(c) + 0xFEE0: c for c in "0123456789+-."}


class Form(NamedTuple):
    """What the user says of a file. What is None is inferred."""

    header: bool | None
    skip: int
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    comments: bool | None


class Row(NamedTuple):
    """The fields of a line, which counts from 1."""

    line: int
    fields: list[str]
    comment: bool = False  # whether it starts with the mark of one, which `fields` leaves out
    literal: list[str] | None = None  # the fields of such a line, if the mark is taken for text
    guessed: bool = False  # whether it is not UTF-8, and was taken for Windows-1252


class Unreadable(ValueError):
    """What is wrong with a file, and on which line."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def tidy(text: str) -> str:
    """Text without invisible marks, and with plain digits and signs."""
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))


def extent(fields: list[str]) -> int:
    """The number of fields up to the last that is filled."""
    return max((i + 1 for i, field in enumerate(fields) if field), default=0)
