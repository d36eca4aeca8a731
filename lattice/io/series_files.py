"""Recordings from users' files."""

import os
import re
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lattice.core import checks
from lattice.core.result import Result
from lattice.io.headers import in_doubt, key, may_be_number
from lattice.io.rows import Row, Unreadable
from lattice.io.table import Form, Table, open_table
from lattice.io.time_columns import is_even, unrounded

_TIME = re.compile(
    r"(t|times?|timestamps?|tempo|tiempo|temps|zeit)([ _/]*([mμun]?s|sec|seconds|[(\[].*[)\]]))?"
)
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average")


class Series(Result):
    """Columns of samples. `series["v"]` is one column, and `np.asarray(series)` is all of them.

    Attributes:
        values: The samples, with shape (samples, columns). As an array, a single column has one axis.
        time: The time of each sample in the file's own unit, or None. Even times that the file gives to
            only a few significant digits are restored.
        names: The name of each column, or its position in a file without a header.
    """

    values: np.ndarray
    time: np.ndarray | None
    names: tuple[str, ...] = field(metadata={"static": True})

    @property
    def dt(self) -> float:
        """The time between samples. It is an error to ask if they are not evenly spaced."""
        if self.time is None or len(self) < 2:
            raise ValueError("dt needs two samples with their times; name the column with time= when reading")
        if not is_even(self.time):
            steps = np.diff(self.time)
            at = np.argmax(abs(steps - np.median(steps)))
            raise ValueError(
                f"the samples are not evenly spaced: the step after time {self.time[at]:g} is {steps[at]:g} "
                f"and the median is {np.median(steps):g}; resample them, as with np.interp"
            )
        return float(self.time[-1] - self.time[0]) / (len(self) - 1)

    def __getitem__(self, name: str) -> np.ndarray:
        if not isinstance(name, str):
            raise TypeError(f"a column is chosen by name, one of {self.names}; for samples, index .values")
        found = [i for i, own in enumerate(self.names) if own == name]
        found = found or [i for i, own in enumerate(self.names) if key(own) == key(name)]
        if len(found) != 1:
            raise KeyError(checks.unknown("column", name, self.names))
        return self.values[:, found[0]]

    def __len__(self) -> int:
        return len(self.values)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.values[:, 0] if len(self.names) == 1 else self.values, dtype, copy=copy)


def read_series(
    path: str | os.PathLike[str],
    columns: str | int | Sequence[str | int] | None = None,
    *,
    time: str | int | bool | None = None,
    header: bool | None = None,
    skip: int = 0,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Series:
    """Read a recording with one row per sample, from delimited text, xlsx or npy.

    The form of the file is inferred. Where it is in doubt, the error gives the line and what to pass.

    Args:
        path: The file, of at most 500 MB and 50 million values.
        columns: The columns to read, by name or by position from 0. By default all but time and labels.
        time: The column of times, or False for none. By default the one called "time" or "t" or, without
            a header, the first of several if it rises in even steps.
        header: Whether the first row names the columns.
        skip: The number of lines to pass over first.
        separator: The character between fields, or " " for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: That of a text file without a byte-order mark, by default UTF-8.
        sheet: The name of the sheet, in a workbook with several.

    Example:
        series = lt.read_series("trace.csv")
        series["v"], series.time, series.dt
    """
    wanted: Any = columns if columns is None or np.ndim(columns) else [columns]
    given = [key(name) for name in [*([] if wanted is None else wanted), time] if isinstance(name, str)]

    def recognises(fields: list[str]) -> bool:
        words = [key(text) for text in fields]
        return any(_TIME.fullmatch(word) or (word in given and not word.isdigit()) for word in words)

    with open_table(path, Form(header, skip, separator, decimal, encoding, sheet), recognises) as table:
        _refuse_doubtful(table, header, separator or decimal)
        clock = _time_column(table, time)
        if wanted is None:
            chosen = [i for i in range(len(table.names)) if i != clock and not _is_label(table, i)]
        else:
            chosen = [table.column(choice) for choice in wanted]
        if not chosen:
            raise table.header_fault("no column of samples is left; choose with columns= and time=")
        names = [table.names[i] or str(i) for i in chosen]
        if len(set(names)) < len(names):
            raise table.header_fault(
                f"the columns {names} repeat a name; choose some by position in columns="
            )
        times = None
        if clock is not None:
            times = unrounded(table.numbers(clock))
            cause = "is not later than the time before; to read it as it is, pass time=False"
            table.require(np.diff(times, prepend=-np.inf) > 0, clock, cause)
        return Series(np.stack([table.numbers(i) for i in chosen], axis=1), times, tuple(names))


def _refuse_doubtful(table: Table, header: bool | None, marks: str | None) -> None:
    samples, width = table.cells.shape
    if samples <= 10 and width > 10 * samples and not table.header:
        raise Unreadable(
            f"it has {samples} rows of {width} values, but each sample must be a row; transpose it"
        )
    if table.cells.dtype.kind != "T":
        return
    if summaries := [text for text in table.cells[-1] if key(text) in _SUMMARIES and samples > 1]:
        raise Unreadable(
            f'"{summaries[0]}" marks a summary and not a sample; remove the row', table.lines[-1]
        )
    if table.header:
        return
    top = table.cells[0].tolist()
    if header is None and width > 2 and top == table.names:
        raise in_doubt(Row(table.lines[0], top))
    if table.separator == "," and not marks and width == 2:
        units, decimals = np.strings.lstrip(table.cells[:, 0], "+-"), table.cells[:, 1]
        if np.strings.isdigit(units).all() and all(re.fullmatch(r"\d+([eE].*)?", d) for d in decimals):
            raise table.header_fault(
                f'"{",".join(top)}" may be two numbers or one; pass separator="," or decimal=","'
            )


def _time_column(table: Table, time: str | int | bool | None) -> int | None:
    if time is not None:
        return None if time is False else table.column(time)
    if table.header:
        found = [i for i, name in enumerate(table.names) if _TIME.fullmatch(key(name))]
        if len(found) > 1:
            raise table.header_fault(f"{[table.names[i] for i in found]} may each be the time; pass time=")
        # A comment that happens to have a word for each column names nothing for sure.
        if found or not table.header.comment:
            return found[0] if found else None
    if min(table.cells.shape) < 2 or not table.has_numbers(0):
        return None
    first = unrounded(table.numbers(0))
    steps = np.diff(first)
    if is_even(first):
        return 0
    regular = np.isclose(steps, np.median(steps), atol=0) & (steps > 0)
    if (np.mean(steps >= 0) >= 0.95 and first[-1] > first[0]) or np.mean(regular) > 0.5:
        usual = np.arange(len(first)) != 1 + np.argmax(abs(steps - np.median(steps)))
        table.require(
            usual, 0, "is an uneven step, so this may or may not be time; pass time=0 or time=False"
        )
    return None


def _is_label(table: Table, column: int) -> bool:
    """Whether a column holds words, or is the nameless count of rows that pandas and R write."""
    if table.header and not table.names[column] and column == 0 and table.has_numbers(0):
        return bool(np.all(np.diff(table.numbers(0)) == 1))
    if table.has_numbers(column):
        return False
    texts = set(table.texts(column)) - {""}
    return bool(texts) and not any(map(may_be_number, texts))
