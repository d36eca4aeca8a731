"""Recordings from users' files."""

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from lattice.core import checks
from lattice.core.result import Result
from lattice.io.headers import in_doubt, key, may_be_number
from lattice.io.rows import Form, Row, Unreadable
from lattice.io.table import Table, open_table
from lattice.io.time_columns import is_even, unrounded

_UNIT_OF_TIME = r"([mμun]?s|[mμun]?secs?|(milli|micro)?seconds?|millis|mins?|minutes?|h|hrs?|hours?)"
_TIME = re.compile(
    r"(t|times?|timestamps?|tempo|tiempo|temps|zeit)([ _/]*([mμun]?s|sec|seconds|[(\[].*[)\]]))?"
)
# Names that may also be those of samples, as "s" is of a synapse's gate and "min" of a minimum.
_MAYBE_TIME = re.compile(
    rf"((elapsed([ _]?time)?|time|t)[ _/.,-]*(in[ _])?)?[(\[]?{_UNIT_OF_TIME}[)\]]?|elapsed([ _]?time)?"
)
# "T" is also a temperature, a tension or a concentration, which its unit shows.
_NOT_TIME = re.compile(
    r"t[ _/]*[(\[] *(([°o] *|deg(rees?)?[. _]*)?([cfk]|celsius|fahrenheit|kelvin)"
    r"|[mμunp]?[vn]|[mμunp][am]|%) *[)\]]"
)
_AT_SAMPLE = re.compile(r"t *[(\[][kn][)\]]")  # in lower case these count samples, and are no units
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
    comments: bool | None = None,
    gaps: bool | None = None,
) -> Series:
    """Read a recording with one row per sample, from delimited text, xlsx or npy.

    The form of the file is inferred. Where it is in doubt, the error gives the line and what to pass.

    Args:
        path: The file, of at most 500 MB and 50 million values.
        columns: The columns to read, by name or by position from 0. By default all but time and labels.
        time: The column of times, or False for none. By default the one called "time", "t" or "sec" or,
            without a header, the first of several if it rises in even steps.
        header: Whether the first row names the columns.
        skip: The number of lines to pass over first.
        separator: The character between fields, or " " for any run of blanks.
        decimal: The decimal mark, "." or ",".
        encoding: That of a text file without a byte-order mark, by default UTF-8.
        sheet: The name of the sheet, in a workbook with several.
        comments: Whether lines that start with # or % are comments. By default they are, unless the mark
            is a part of a name that the table also uses elsewhere.
        gaps: If True, a sample that is empty, NaN or a mark such as NA is read as NaN, and so is an empty
            row in a file without times. Otherwise such a sample is an error, and an empty row is passed
            over: with a warning if it may be a gap, unless this is False.

    Example:
        series = lt.read_series("trace.csv")
        series["v"], series.time, series.dt
    """
    wanted: Any = columns if columns is None or np.ndim(columns) else [columns]
    given = [key(name) for name in [*([] if wanted is None else wanted), time] if isinstance(name, str)]

    def recognises(fields: list[str]) -> bool:
        words = [key(text) for text in fields]
        return any(_TIME.fullmatch(word) or (word in given and not word.isdigit()) for word in words)

    if not isinstance(gaps, bool | None):
        raise ValueError(f"gaps must be True or False, got {gaps!r}")
    form = Form(header, skip, separator, decimal, encoding, sheet, comments)
    with open_table(path, form, recognises) as table:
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
        times = None if clock is None else _times(table, clock)
        values = np.stack([_samples(table, i, bool(gaps)) for i in chosen], axis=1)
    if times is None and gaps:
        values = np.insert(values, np.searchsorted(table.lines, table.empty_lines), np.nan, axis=0)
    elif times is None and gaps is None:
        _warn_of_empty_rows(table, path)
    return Series(values, times, tuple(names))


def _samples(table: Table, column: int, gaps: bool) -> np.ndarray:
    if gaps:
        return table.numbers(column, table.gaps(column))
    try:
        return table.numbers(column)
    except Unreadable:
        missing = table.gaps(column)
        table.numbers(column, missing)  # any other fault comes first, so that the advice is enough
        table.require(~missing, column, "is not a finite number; to read gaps as NaN, pass gaps=True")
        raise


def _times(table: Table, column: int) -> np.ndarray:
    try:
        times = unrounded(table.numbers(column))
    except Unreadable:
        table.require(~table.gaps(column), column, "gives no time; mend it, or pass time=False and gaps=True")
        raise
    cause = "is earlier than the time before; to read it as it is, pass time=False"
    table.require(np.append(True, times[1:] >= times[:-1]), column, cause)
    return times


def _warn_of_empty_rows(table: Table, path: str | os.PathLike[str]) -> None:
    """Without times, passing over a gap would shift all later samples unseen."""
    inside = table.empty_lines[table.empty_lines > table.lines[0]]
    double_spaced = len(table.lines) > 2 and len(set(np.diff(table.lines))) == 1
    if inside.size and not double_spaced:
        warnings.warn(
            f"{os.fspath(path)}, line {inside[0]}: an empty row was passed over, and without times it may "
            "be a missing sample; pass gaps=True to read such rows as NaN, or gaps=False to pass over them",
            stacklevel=3,
        )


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
        found = _named_as_time(table)
        # A comment that happens to have a word for each column names nothing for sure.
        if found or not table.header.comment:
            return found[0] if found else None
    if min(table.cells.shape) < 2 or not table.has_numbers(0):
        return None
    missing = table.gaps(0)
    first = unrounded(table.numbers(0, missing)[~missing])
    steps = np.diff(first)
    if not steps.size or (missing.any() and steps.size < 3):
        return None
    if is_even(first):
        return 0
    regular = np.isclose(steps, np.median(steps), atol=0) & (steps > 0)
    if (np.mean(steps >= 0) >= 0.95 and first[-1] > first[0]) or np.mean(regular) > 0.5:
        odd = np.flatnonzero(~missing)[1 + np.argmax(abs(steps - np.median(steps)))]
        can_be_time = steps.min() >= 0 and not missing.any()
        advice = "pass time=0 or time=False" if can_be_time else "to read it as it is, pass time=False"
        cause = f"is an uneven step, so this may or may not be time; {advice}"
        table.require(np.arange(len(missing)) != odd, 0, cause)
    return None


def _named_as_time(table: Table) -> list[int]:
    """The columns whose names make them the time, the likeliest first."""
    names = table.names
    named = [
        i
        for i, name in enumerate(names)
        if _AT_SAMPLE.fullmatch(name) or (_TIME.fullmatch(key(name)) and not _NOT_TIME.fullmatch(key(name)))
    ]
    last_resort = [i for i in named if i > 0 and names[i] == "T"]
    found = [i for i in named if i not in last_resort]
    if len(doubtful := found or last_resort) > 1:
        raise table.header_fault(f"{[names[i] for i in doubtful]} may each be the time; pass time=")
    return found or [i for i in range(len(names)) if _is_time_by_unit(table, i)] or last_resort


def _is_time_by_unit(table: Table, column: int) -> bool:
    """Whether a column has a name like "sec", and the values to go with it."""
    name = key(table.names[column])
    if min(table.cells.shape) < 2 or not _MAYBE_TIME.fullmatch(name):
        return False
    has_other_meanings = name in ("s", "h", "min", "ns", "us")
    if column == 0 and not has_other_meanings:
        return table.has_numbers(column)
    try:
        times = unrounded(table.numbers(column))
    except Unreadable:
        return False
    if has_other_meanings:
        return column == 0 and is_even(times)
    return bool(np.all(times[1:] >= times[:-1]) and times[-1] > times[0])


def _is_label(table: Table, column: int) -> bool:
    """Whether a column holds words, or is the nameless count of rows that pandas and R write."""
    if table.header and not table.names[column] and column == 0 and table.has_numbers(0):
        return bool(np.all(np.diff(table.numbers(0, table.gaps(0))) == 1))
    if table.has_numbers(column):
        return False
    texts = set(table.texts(column)) - {""}
    return bool(texts) and not any(map(may_be_number, texts))
