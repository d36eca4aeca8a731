"""Where a table starts: below any title, with or without a header and a row of units."""

import collections
import re
import unicodedata
from collections.abc import Callable

from lattice.io.rows import SPREADSHEET_ERROR, Row, Unreadable, extent

NUMBER = re.compile(r"[-+]?((\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)
MISSING = re.compile(rf"n/a|N/A|NA|nan|NaN|null|NULL|None|\?|{SPREADSHEET_ERROR}")
NUMBER_LIKE = re.compile(r"^\W*\d|\s[-+]?\d+[.,]\d")
_UNIT = re.compile(r"|[(\[](?![-\d.,]*\d[)\]]).*[)\]]|[kmµμunp]?(s|sec|V|A|S|Hz)|°[CF]|a\.u\.|-")
# An address on the web, of mail or of a file, a "key: value", or a sentence.
_NO_NAME = re.compile(
    r"://|www\.|doi:|\w@\w|\w\.(com|org|net|edu|gov)\b|\w\.[a-z]{2,6}/|^[/~]\S*/|\w/\w+/\S*\.|:\\|^\\\\"
    r"|\w:(\s|$)|^[^(\[]*,\s|^(\S+\s+){5}"
)

Recogniser = Callable[[list[str]], bool]  # whether these fields are surely a header


def key(text: str) -> str:
    """A word without its letter case and spacing."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def may_be_number(text: str) -> bool:
    """Whether a field is a number, a damaged one or a missing one."""
    return bool(NUMBER_LIKE.search(text) or NUMBER.fullmatch(text) or MISSING.fullmatch(text))


def find_start(
    sample: list[Row], header: bool | None, recognises: Recogniser, separator: str
) -> tuple[Row | None, int]:
    """The header, if there is one, and the index of the first row of data among the rows of `sample`.

    No row that may be data is passed over: it is kept, so that reading it reports what is wrong.
    """
    rows = [row for row in sample if not row.comment]
    if header is not None:
        return (_with_corner(rows, 0), 1) if header else (None, 0)
    start = _Start(rows, recognises)
    if (at := start.header()) is not None:
        units = at + 1 < len(rows) and start.is_units(rows[at + 1])
        return _with_corner(rows, at), at + 1 + units
    at = next((i for i, row in enumerate(rows) if not start.is_title(row, separator)), 0)
    # NumPy writes the header as a comment.
    above = [row for row in sample if row.comment and row.line < rows[at].line]
    for remark in [row for row in above if recognises(row.fields) or not _is_prose(row)][-1:]:
        if start.spans(remark) and (recognises(remark.fields) or start.is_text(remark)):
            return remark, at
    if not start.numeric and start.width > 1 and not start.recurs(rows[at]):
        raise in_doubt(rows[at])
    return None, at


def _is_word_for_gap(text: str) -> bool:
    return bool(MISSING.fullmatch(text)) and not NUMBER.fullmatch(text)


def _is_prose(row: Row) -> bool:
    """Whether a comment holds what no column is called. Any text has the width of a single column."""
    return any(_NO_NAME.search(field[:200]) for field in row.fields)


def in_doubt(row: Row) -> Unreadable:
    """The error for a first row that cannot be told from a header."""
    return Unreadable(f"{row.fields[:9]} may be a header or data; pass header=True or header=False", row.line)


class _Start:
    """Judges the first rows of a table by the later ones."""

    def __init__(self, rows: list[Row], recognises: Recogniser) -> None:
        self.rows, self.recognises = rows, recognises
        body = [row.fields for row in rows[len(rows) // 2 :]]
        self.width = collections.Counter(map(extent, reversed(body))).most_common(1)[0][0]
        self.length = collections.Counter(map(len, body)).most_common(1)[0][0]  # with empty last fields
        self.margin = min(len(fields) - extent(fields[::-1]) for fields in body)
        counts = collections.Counter(
            i for row in body for i, text in enumerate(row) if NUMBER.fullmatch(text)
        )
        gaps = collections.Counter(i for row in body for i, text in enumerate(row) if _is_word_for_gap(text))
        self.numeric = [i for i in range(self.width) if counts[i] and 2 * counts[i] >= len(body) - gaps[i]]
        self.seen = collections.Counter(field for row in rows for field in set(row.fields) if field)

    def header(self) -> int | None:
        """The index of the header: a row above the first whole row of data, or else that row."""
        rows = self.rows
        first = next((i for i, row in enumerate(rows) if self._is_data(row)), len(rows))
        full = [i for i in range(first) if self.spans(rows[i])]
        known = [i for i in range(first) if self._is_known(i)]
        fitting = [i for i in known if i in full]
        if fitting and not self.numeric:
            if self.recurs(rows[fitting[0]]):
                raise in_doubt(rows[fitting[0]])
            return fitting[0]
        texts = [i for i in full if self.is_text(rows[i])]
        named = [i for i in texts if not self.is_units(rows[i])]
        numbered = [first] if first < len(rows) and self._is_known(first) else []  # as in "time, 0, 1, 2"
        return max(fitting or named + known or numbered or texts, default=None)

    def spans(self, row: Row) -> bool:
        """Whether a row is as wide as the table, whose last columns may be empty."""
        return self.width <= extent(row.fields) <= max(self.width, self.length)

    def is_text(self, row: Row) -> bool:
        """Whether a row has words where the table has numbers, and not just damaged numbers."""
        found = list(filter(None, self._values(row)))
        words = not any(NUMBER.fullmatch(field) or MISSING.fullmatch(field) for field in found)
        return bool(found) and words and not all(map(NUMBER_LIKE.search, found))

    def is_units(self, row: Row) -> bool:
        """Whether a row gives units. Among names alone, only brackets tell."""
        marked = self.is_text(row) or any(field.startswith(("(", "[")) for field in row.fields)
        return marked and all(map(_UNIT.fullmatch, row.fields))

    def is_title(self, row: Row, separator: str) -> bool:
        """Whether a row has neither the shape nor the content of data."""
        filled = list(filter(None, row.fields)) or [""]
        # Among commas, a line of another width may be the header of numbers with decimal commas.
        alone = len(filled) == 1 < self.width or (separator == " " and len(filled) != self.width)
        return alone and self.seen[filled[0]] == 1 and not may_be_number(filled[0])

    def recurs(self, row: Row) -> bool:
        """Whether one of the first two fields of a row is also in another."""
        return any(self.seen[field] > 1 for field in row.fields[self.margin :][:2])

    def _values(self, row: Row) -> list[str]:
        return [row.fields[i] if i < len(row.fields) else "" for i in self.numeric]

    def _is_data(self, row: Row) -> bool:
        numbers = bool(self.numeric) and all(map(NUMBER.fullmatch, self._values(row)))
        return numbers and extent(row.fields) >= self.width

    def _is_known(self, at: int) -> bool:
        return self.recognises(_with_corner(self.rows, at).fields[self.margin :])


def _with_corner(rows: list[Row], at: int) -> Row:
    """A row, with an empty first field added if it is the header of a matrix that lacks one."""
    row, below = rows[at], [other.fields for other in rows[at + 1 :]]
    if below and len(below[0]) == len(row.fields) + 1 and {other[0] for other in below} <= set(row.fields):
        return row._replace(fields=["", *row.fields])
    return row
