"""A table from a user's file, whose faults are reported with their line."""

import contextlib
import functools
import itertools
import numbers
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lattice.core import checks
from lattice.io import comments, other_formats
from lattice.io.headers import MISSING, NUMBER, Recogniser, find_start, key
from lattice.io.rows import MOST_BYTES, MOST_FIELDS, SAMPLE, Form, Row, Unreadable, extent
from lattice.io.text_files import ENCODING_ADVICE, text_rows
from lattice.io.workbooks import sheet_rows

_TEXT = np.dtypes.StringDType()
_GAP = re.compile(rf"|-+|[-+]?nan|{MISSING.pattern}", re.IGNORECASE)


@dataclass
class Table:
    """`cells` is text, or numbers if the file is binary. `lines` has the line of each of its rows."""

    cells: np.ndarray
    lines: np.ndarray
    header: Row | None = None
    separator: str = ""
    decimal: str | None = None
    empty_lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # below the header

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
            shown = f'"{text[:60]}"' if text else "the empty field"
            name = f'"{self.names[column]}"' if self.header and self.names[column] else column
            raise Unreadable(f"{shown} in column {name} {cause}", self.lines[row])

    def texts(self, column: int) -> list[str]:
        """A column as text."""
        return self.cells[:, column].astype(_TEXT).tolist()

    def has_numbers(self, column: int) -> bool:
        """Whether any of the first fields of a column is a number."""
        return any(NUMBER.fullmatch(str(text)) for text in self.cells[:SAMPLE, column])

    def gaps(self, column: int) -> np.ndarray:
        """Which fields of a column are empty, NaN or a mark such as NA."""
        fields = self.cells[:, column]
        if fields.dtype.kind != "T":
            return np.isnan(fields)
        return np.array([bool(_GAP.fullmatch(text)) for text in fields.tolist()])

    def numbers(self, column: int, gaps: np.ndarray | None = None) -> np.ndarray:
        """A column of finite numbers, with NaN in the rows that are marked as `gaps`."""
        fields = self.cells[:, column]
        if gaps is not None:
            fields = fields.copy()
            fields[gaps] = "0" if fields.dtype.kind == "T" else 0
        if fields.dtype.kind == "T":
            if self._decimal_mark == ",":
                cause = 'has a point, but the decimal mark is ","; write numbers without thousands marks'
                self.require(~_has(fields, "."), column, cause)
                fields = np.strings.replace(fields, ",", ".")
            fields = np.strings.replace(fields, "_", "?")  # Python would read 1_2 as 12
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                values = fields.astype(float)
        except ValueError:
            good = np.array([bool(NUMBER.fullmatch(text)) and "," not in text for text in fields.tolist()])
            advice = "; if the table starts lower down, pass skip= or header=True" * (not good[0])
            self.require(good, column, f"is not a plain number{advice}")
            raise Unreadable(f"column {column} has a field that is not a plain number") from None
        self.require(np.isfinite(values), column, "is not a finite number")
        return values if gaps is None else np.where(gaps, np.nan, values)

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
    if not isinstance(form.comments, bool | None):
        raise ValueError(f"comments must be True or False, got {form.comments!r}")
    if form.decimal is not None:
        checks.one_of("decimal", form.decimal, (".", ","))
    try:
        yield _load(Path(path).expanduser(), form._replace(skip=checks.whole("skip", form.skip)), recognises)
    except Unreadable as fault:
        line = "" if fault.line is None else f", line {fault.line}"
        raise ValueError(f"{os.fspath(path)}{line}: {fault}") from None


def _load(path: Path, form: Form, recognises: Recogniser) -> Table:
    with path.open("rb") as file:
        data = file.read(other_formats.HEAD_BYTES)
        if advice := other_formats.by_start(data, str(path)):
            raise Unreadable(advice)
        if path.stat().st_size > MOST_BYTES or len(data := data + file.read(MOST_BYTES)) > MOST_BYTES:
            raise Unreadable(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    if data.startswith(b"\x93NUMPY"):
        return _from_npy(path, form.skip)
    if not data.startswith(b"PK\x03\x04"):
        rows, separator, header = text_rows(data, form)
        return _from_rows(rows, separator, form._replace(header=header), recognises)
    if advice := other_formats.by_members(data, str(path)):
        raise Unreadable(advice)
    return _from_rows(sheet_rows(data, form.skip, form.sheet), "", form, recognises)


def _from_rows(rows: Iterator[Row], separator: str, form: Form, recognises: Recogniser) -> Table:
    marked: list[Row] = []
    plain = _without_comments(rows, marked, form.comments)
    if not (kept := list(itertools.islice(plain, SAMPLE))):
        raise _no_data(marked)
    sample = sorted(kept + marked, key=lambda row: row.line)
    header, start = find_start(sample, form.header, recognises, separator)
    if start >= len(kept):
        raise _no_data(marked)
    top = header or kept[start]
    cells, lines = _stack(itertools.chain(kept[start:], plain), top, padded=not separator)
    if form.comments is None and (more := comments.rows_of_data(marked, cells, header, separator)):
        more_cells, more_lines = _stack(iter(more), top, padded=not separator)
        order = np.argsort(lines := np.concatenate([lines, more_lines]))
        cells, lines = np.concatenate([cells, more_cells])[order], lines[order]
    names = (header.fields if header else []) + [""] * cells.shape[1]
    used = [i for i, filled in enumerate((cells != "").any(axis=0)) if filled or names[i]]
    if not used:
        raise _no_data(marked)
    first = max(kept[start - 1].line if start else 0, header.line) + 1 if header else lines[0]
    taken = np.concatenate([lines, [row.line for row in marked]])
    return Table(
        cells if len(used) == cells.shape[1] else cells[:, used],
        lines,
        header._replace(fields=[names[i] for i in used]) if header else None,
        separator,
        form.decimal,
        np.setdiff1d(np.arange(first, lines[-1]), taken.astype(int)),
    )


def _without_comments(rows: Iterator[Row], marked: list[Row], has_comments: bool | None) -> Iterator[Row]:
    """The rows that are surely no comments. The others are added to `marked` on the way."""
    for row in rows:
        if not row.comment:
            yield row
        elif has_comments is False:
            yield row._replace(fields=row.literal or row.fields, comment=False)
        else:
            marked.append(row)


def _no_data(marked: list[Row]) -> Unreadable:
    advice = "; if the lines that start with # or % are data, pass comments=False"
    return Unreadable("it has no rows of data" + advice * bool(marked))


def _stack(rows: Iterator[Row], top: Row, padded: bool) -> tuple[np.ndarray, np.ndarray]:
    """The fields as an array, and the lines. A short row is a fault, unless rows are to be `padded`."""
    width, least = len(top.fields), 0 if padded else extent(top.fields)
    blocks, lines, count = [], [], 0
    while batch := list(itertools.islice(rows, 1 + 2**16 // width)):
        for line, fields, _, _, guessed in batch:
            if guessed:
                raise Unreadable(f"this row of data is not UTF-8 text; {ENCODING_ADVICE}", line)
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
        with warnings.catch_warnings(action="ignore"):  # about the spelling of the header
            array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header goes through Python's parser, which fails in many ways
        raise Unreadable(f"it is not a whole npy file of numbers or text ({error})") from None
    names = array.dtype.names
    _check_count(array.size * len(names or "1"))
    if names:
        array = np.stack([_as_text(array, name) for name in names], axis=-1)
    elif array.dtype.kind == "U":
        array = _as_text(array)
    if array.ndim not in (1, 2) or array.dtype.kind not in "biufT" or not array[skip:].size:
        raise Unreadable(f"it must hold real numbers in one or two axes, got {array.dtype} {array.shape}")
    cells = np.array(array, np.uint8 if array.dtype.kind == "b" else None).reshape(len(array), -1)
    return Table(cells[skip:], np.arange(skip, len(cells)) + 1, Row(1, list(names)) if names else None)


def _as_text(array: np.ndarray, name: str | None = None) -> np.ndarray:
    """An array of text, or one field of an array of records."""
    values = array if name is None else array[name]
    if values.shape != array.shape or values.dtype.kind not in "biufSUMm":
        raise Unreadable(f'its field "{name}" must hold one number or text in each row')
    try:
        # NumPy copies bytes into text without checking that they are UTF-8.
        with np.errstate(invalid="ignore"):  # a NaN is reported with its row
            return (np.strings.decode(values) if values.dtype.kind == "S" else values).astype(_TEXT)
    except (TypeError, ValueError) as error:
        raise Unreadable(f"it holds damaged text ({error})") from None


def _check_count(fields: int) -> None:
    if fields > MOST_FIELDS:
        raise Unreadable(f"it has more than the limit of {MOST_FIELDS:,} values")
