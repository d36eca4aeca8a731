"""The rows of a text file or a workbook, as stripped fields."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from lattice.core import checks

MOST_BYTES, MOST_FIELDS = 500 * 10**6, 50 * 10**6
SAMPLE = 300  # the rows from which the form of a table is inferred

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
SPREADSHEET_ERROR = r"#(N/A|[A-Z/0]+[!?])"
_COMMENT = re.compile(rf"\s*(?!{SPREADSHEET_ERROR})(#+|%+|```)")
# Invisible marks, the typographic minus, and the full-width forms of what numbers are written with.
_PLAIN = {0xFEFF: None, 0x200B: None, 0x2212: "-"} | {ord(c) + 0xFEE0: c for c in "0123456789+-."}
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: [(\[][^\d)\]]*[)\]])?)')  # "time (s)" is one word


class Row(NamedTuple):
    """The fields of a line, which counts from 1."""

    line: int
    fields: list[str]
    comment: bool = False


class Unreadable(ValueError):
    """What is wrong with a file, and on which line."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


def text_rows(
    data: bytes, skip: int, encoding: str | None, separator: str | None, decimal: str | None
) -> tuple[Iterator[Row], str]:
    """The rows that are not empty, and the separator: " " for any run of blanks."""
    lines = _lines(data, _encoding(data, encoding), skip)
    head = list(itertools.islice(lines, 10 * SAMPLE))
    first = head[0][1] if head else ""
    if first.startswith("%%MatrixMarket"):
        raise Unreadable("this is a Matrix Market file; use lt.graph(scipy.io.mmread(path), rows=...)")
    if declared := re.fullmatch(r"sep=(.)\W*", first, re.IGNORECASE):
        separator, head = separator or declared[1], head[1:]
    sample = [text for _, text in head if not _COMMENT.match(text) and text.strip(" \t,;")][:SAMPLE]
    chosen = separator or _separator(sample[len(sample) // 2 :], decimal)

    def rows() -> Iterator[Row]:
        for line, text in itertools.chain(head, lines):
            if comment := _COMMENT.match(text):
                yield Row(line, _split(text[comment.end() :].replace('"', "").lstrip(), chosen), True)
                continue
            fields = _split(text, chosen)
            if '"' in text and fields[-1] == "\n":
                raise Unreadable("a quote is not closed; a field cannot hold a line break", line)
            if any(fields) or text == '""':  # the latter is how a lone missing value is written
                yield Row(line, fields)

    return rows(), chosen


def _encoding(data: bytes, given: str | None) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), given or "utf-8")
    advice = 'save it as UTF-8, or name its encoding, such as encoding="cp1252" or "utf-16-le"'
    try:
        text = data.decode(encoding)
    except LookupError:
        raise Unreadable(f"encoding={encoding!r} is unknown; {advice}") from None
    except UnicodeDecodeError as error:
        line = len(re.findall(r"\r\n?|\n", data[: error.start].decode(encoding, "replace"))) + 1
        raise Unreadable(f"the byte {data[error.start]:#x} is not {encoding} text; {advice}", line) from None
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        line = len(re.findall(r"\r\n?|\n", text[: control.start()])) + 1
        raise Unreadable(f"{control[0]!r} is a control character, not text; remove it, or {advice}", line)
    return encoding


def _lines(data: bytes, encoding: str, skip: int) -> Iterator[tuple[int, str]]:
    for line, text in enumerate(io.TextIOWrapper(io.BytesIO(data), encoding), 1):
        if line > skip and text.strip():
            yield line, _tidy(text.rstrip("\n"))


def _tidy(text: str) -> str:
    return text if text.isascii() else unicodedata.normalize("NFC", text.translate(_PLAIN))


def _separator(sample: list[str], decimal: str | None) -> str:
    """The first candidate that at least half of the lines have, outside quotes."""
    bare = [re.sub(r"\s*([,;])\s*", r"\1", re.sub(r'"[^"]*"', "x", text)) for text in sample]
    in_numbers = all(not re.search(r"(?<!\d),|,(?!\d)", text) and len(text.split()) > 1 for text in bare)
    for separator in "\t;|" if decimal == "," or in_numbers else "\t;,|":
        if 2 * sum(separator in text.strip() for text in bare) >= max(len(bare), 1):
            return separator
    # One column may have a name with blanks in it.
    return " " if any(len(text.split()) > 1 for text in bare[-1:]) else "\t"


def _split(text: str, separator: str) -> list[str]:
    """The fields of a line. If a quote stays open, the last is a line break."""
    if separator == " ":
        return [(quoted or word).strip() for quoted, word in _WORD.findall(text)]
    if '"' not in text:
        return [field.strip() for field in text.split(separator)]
    try:
        fields = next(csv.reader([text + "\n"], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return ["\n"]
    return ["\n" if field.endswith("\n") else field.strip() for field in fields]


def sheet_rows(data: bytes, skip: int, sheet: str | None) -> Iterator[Row]:
    """The rows of an xlsx workbook's sheet that are not empty. A formula gives its stored result."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise Unreadable(f"it unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs state them wrongly, which would cut the table short
        if sheet is None:
            tables = [page.title for page in book.worksheets if _is_table(page.values)] or book.sheetnames[:1]
            if len(tables) > 1:
                raise Unreadable(f"it has tables on the sheets {tables}; choose one with sheet=")
            sheet = tables[0]
        if sheet not in book.sheetnames:
            raise Unreadable(checks.unknown("sheet", sheet, book.sheetnames))
        yield from _filled(book[sheet].values, skip)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise Unreadable(f"it is an archive, but no whole xlsx workbook ({error})") from None


def _is_table(rows: Iterable[tuple[object, ...]]) -> bool:
    """Whether a sheet holds more than lines of notes."""
    filled = (list(filter(None, row.fields)) for row in itertools.islice(_filled(rows, 0), SAMPLE))
    return any(len(fields) > 1 or re.fullmatch(r"[-+\d.,eE]+", "".join(fields)) for fields in filled)


def _filled(rows: Iterable[tuple[object, ...]], skip: int) -> Iterator[Row]:
    for line, values in enumerate(rows, 1):
        fields = ["" if value is None else _tidy(str(value)).strip() for value in values]
        if line > skip and any(fields):
            comment = _COMMENT.match(fields[0])
            fields[0] = fields[0][comment.end() :].strip() if comment else fields[0]
            yield Row(line, fields, bool(comment))
