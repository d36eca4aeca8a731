"""A table from a user's file, whose faults are reported with their line."""

import contextlib
import functools
import itertools
import numbers
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from lattice.core import checks
from lattice.io.headers import NUMBER, Recogniser, extent, find_start, key
from lattice.io.rows import MOST_BYTES, MOST_FIELDS, SAMPLE, Row, Unreadable, sheet_rows, text_rows

_TEXT = np.dtypes.StringDType()
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "it is an old or locked Excel workbook; save it as xlsx or CSV",
    b"\x1f\x8b": "it is compressed; unpack it first",
}


class Form(NamedTuple):
    """What the user says of a file. What is None is inferred."""

    header: bool | None
    skip: int
    separator: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


@dataclass
class Table:
    """`cells` is text, or numbers if the file is binary. `lines` has the line of each of its rows."""

    cells: np.ndarray
    lines: np.ndarray
    header: Row | None = None
    separator: str = ""
    decimal: str | None = None

    @property
    def names(self) -> list[str]:
        """The name of each column, or its position if there is no header."""
        return self.header.fields if self.header else list(map(str, range(self.cells.shape[1])))

    def column(self, choice: str | int) -> int:
        """The position of a column that is given by its name or position."""
        names = self.names
        if (
            isinstance(choice, numbers.Integral)
            and not isinstance(choice, bool)
            and 0 <= int(choice) < len(names)
        ):
            return int(choice)
        found = [i for i, name in enumerate(names) if name == choice]
        found = found or [i for i, name in enumerate(names) if key(name) == key(str(choice))]
        if len(found) > 1:
            raise self.header_fault(f'several columns are called "{choice}"; give a position, from 0')
        if not found:
            raise self.header_fault(checks.unknown("column", choice, names))
        return found[0]

    def header_fault(self, cause: str) -> Unreadable:
        """An error about the first line."""
        return Unreadable(cause, self.header.line if self.header else self.lines[0])

    def require(self, good: np.ndarray | Sequence[bool], column: int, cause: str) -> None:
        """Refuse the first row that is not `good`."""
        if not np.all(good):
            row = int(np.argmin(good))
            text = str(self.cells[row, column])
            field = f'"{text[:60]}"' if text else "the empty field"
            name = f'"{self.names[column]}"' if self.header and self.names[column] else column
            raise Unreadable(f"{field} in column {name} {cause}", self.lines[row])

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        return self.cells[:, column].astype(_TEXT).tolist()

    def has_numbers(self, column: int) -> bool:
        """Whether any of the first fields of a column is a number."""
        return any(NUMBER.fullmatch(str(field)) for field in self.cells[:SAMPLE, column])

    def numbers(self, column: int) -> np.ndarray:
        """A column of finite numbers."""
        fields = self.cells[:, column]
        if fields.dtype.kind == "T":
            if self._decimal_mark == ",":
                cause = 'has a point, but the decimal mark is ","; write numbers without thousands marks'
                self.require(~_has(fields, "."), column, cause)
                fields = np.strings.replace(fields, ",", ".")
            fields = np.strings.replace(fields, "_", "?")  # Python would read 1_2 as 12
        try:
            with np.errstate(over="ignore"):
                values = fields.astype(float)
        except ValueError:
            good = np.array([bool(NUMBER.fullmatch(text)) and "," not in text for text in fields.tolist()])
            advice = "; if the table starts lower down, pass skip= or header=True" * (not good[0])
            self.require(good, column, f"is not a plain number{advice}")
            raise
        self.require(np.isfinite(values), column, "is not a finite number")
        return values

    @functools.cached_property
    def _decimal_mark(self) -> str:
        if self.decimal:
            return self.decimal
        # Where semicolons separate, a point may well mark thousands.
        for mark in ",." if self.separator == ";" else ",":
            doubtful = None
            for row, column in np.argwhere(_has(self.cells, mark)):
                if re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", self.cells[row, column]):
                    doubtful = doubtful or (self.cells[row, column], self.lines[row])
                elif NUMBER.fullmatch(self.cells[row, column]):
                    return mark
            if doubtful:
                raise Unreadable(
                    f'in "{doubtful[0]}" the "{mark}" may mark decimals or thousands; '
                    f'pass decimal="{mark}", or write numbers without thousands marks',
                    doubtful[1],
                )
        return "."


def _has(fields: np.ndarray, mark: str) -> np.ndarray:
    return np.strings.find(fields, mark) >= 0


@contextlib.contextmanager
def open_table(path: str | os.PathLike[str], form: Form, recognises: Recogniser) -> Iterator[Table]:
    """Read a file. Whatever is found `Unreadable` meanwhile becomes a ValueError with the file and line."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, got {type(path).__name__}")
    if form.header not in (None, True, False) or isinstance(form.header, int) != isinstance(
        form.header, bool
    ):
        raise ValueError(f"header must be True or False, got {form.header!r}; skip= passes over lines")
    if form.separator is not None and not (isinstance(form.separator, str) and len(form.separator) == 1):
        raise ValueError(f'separator must be one character, or " " for any blanks, got {form.separator!r}')
    if form.decimal is not None:
        checks.one_of("decimal", form.decimal, (".", ","))
    try:
        yield _load(Path(path).expanduser(), form._replace(skip=checks.whole("skip", form.skip)), recognises)
    except Unreadable as fault:
        line = "" if fault.line is None else f", line {fault.line}"
        raise ValueError(f"{os.fspath(path)}{line}: {fault}") from None


def _load(path: Path, form: Form, recognises: Recogniser) -> Table:
    with path.open("rb") as file:
        if path.stat().st_size > MOST_BYTES or len(data := file.read(MOST_BYTES + 1)) > MOST_BYTES:
            raise Unreadable(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    for magic, cause in _OTHER_FORMATS.items():
        if data.startswith(magic):
            raise Unreadable(cause)
    if data.startswith(b"\x93NUMPY"):
        return _from_npy(path, form.skip)
    if data.startswith(b"PK\x03\x04"):
        rows, separator = sheet_rows(data, form.skip, form.sheet), ""
    else:
        rows, separator = text_rows(data, form.skip, form.encoding, form.separator, form.decimal)
    sample, kept = [], []
    for row in rows:
        sample.append(row)
        kept += [row] * (not row.comment)
        if len(kept) == SAMPLE:
            break
    header, start = find_start(sample, form.header, recognises, separator) if kept else (None, 0)
    if start >= len(kept):
        raise Unreadable("it has no rows of data")
    body = itertools.chain(kept[start:], (row for row in rows if not row.comment))
    cells, lines = _stack(body, header or kept[start], padded=not separator)
    names = (header.fields if header else []) + [""] * cells.shape[1]
    used = [i for i, filled in enumerate((cells != "").any(axis=0)) if filled or names[i]]
    header = header._replace(fields=[names[i] for i in used]) if header else None
    return Table(
        cells if len(used) == cells.shape[1] else cells[:, used], lines, header, separator, form.decimal
    )


def _stack(rows: Iterator[Row], top: Row, padded: bool) -> tuple[np.ndarray, np.ndarray]:
    """The fields as an array, and the lines. A short row is a fault, unless rows are to be `padded`."""
    width, least = len(top.fields), 0 if padded else extent(top.fields)
    blocks, lines, count = [], [], 0
    while batch := list(itertools.islice(rows, 1 + 2**16 // width)):
        for line, fields, _ in batch:
            if len(fields) != width:
                if len(fields) < least or any(fields[width:]):
                    raise Unreadable(
                        f"it has {extent(fields)} fields, but line {top.line} has {extent(top.fields)}; "
                        "mend the file, or say how to read it with separator=, decimal= or skip=",
                        line,
                    )
                fields[:] = (fields + [""] * width)[:width]
        _check_count(count := count + len(batch) * width)
        blocks.append(np.array([row.fields for row in batch], _TEXT))
        lines.append(np.array([row.line for row in batch]))
    return np.concatenate(blocks), np.concatenate(lines)


def _from_npy(path: Path, skip: int) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError, EOFError) as error:
        raise Unreadable(f"it is not a whole npy file of numbers or text ({error})") from None
    names = array.dtype.names
    _check_count(array.size * len(names or "1"))
    if names:
        array = np.stack([array[name].astype(_TEXT) for name in names], axis=-1)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufUT" or not array[skip:].size:
        raise Unreadable(f"it must hold real numbers in one or two axes, got {array.dtype} {array.shape}")
    kinds: dict[str, DTypeLike] = {"U": _TEXT, "b": np.uint8}
    cells = np.array(array, kinds.get(array.dtype.kind)).reshape(len(array), -1)
    return Table(cells[skip:], np.arange(skip, len(cells)) + 1, Row(1, list(names)) if names else None)


def _check_count(fields: int) -> None:
    if fields > MOST_FIELDS:
        raise Unreadable(f"it has more than the limit of {MOST_FIELDS:,} values")
