"""The rows of an xlsx workbook, as stripped fields."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator

from lattice.core import checks
from lattice.io.rows import COMMENT, MOST_BYTES, SAMPLE, Row, Unreadable, tidy

_MOST_ROWS = 2**20  # that a sheet can have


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
    except Unreadable:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl each fail in many ways
        raise Unreadable(f"it is an archive, but no whole xlsx workbook ({error})") from None


def _is_table(rows: Iterable[tuple[object, ...]]) -> bool:
    """Whether a sheet holds more than lines of notes."""
    filled = (list(filter(None, row.fields)) for row in itertools.islice(_filled(rows, 0), SAMPLE))
    return any(len(fields) > 1 or re.fullmatch(r"[-+\d.,eE]+", "".join(fields)) for fields in filled)


def _filled(rows: Iterable[tuple[object, ...]], skip: int) -> Iterator[Row]:
    for line, values in enumerate(rows, 1):
        if line > _MOST_ROWS:
            raise Unreadable(f"it is damaged, as a sheet has at most {_MOST_ROWS:,} rows")
        fields = ["" if value is None else tidy(str(value)).strip() for value in values]
        if line > skip and any(fields):
            if comment := COMMENT.match(fields[0]):
                yield Row(line, [fields[0][comment.end() :].strip(), *fields[1:]], True, fields)
            else:
                yield Row(line, fields)
