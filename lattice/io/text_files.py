"""The rows of delimited text, in any encoding, as stripped fields."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from lattice.io.networkx_lists import is_networkx, networkx_rows
from lattice.io.rows import COMMENT, SAMPLE, Form, Row, Unreadable, tidy

ENCODING_ADVICE = 'save it as UTF-8, or name its encoding, such as encoding="cp1252" or "utf-16-le"'

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WORD = re.compile(r'"([^"]*)"|([^ \t]+(?: [(\[][^\d)\]]{0,80}[)\]])?)')  # "time (s)" is one word
_UNDECODED = re.compile("[\udc80-\udcff]")  # what "surrogateescape" makes of a byte


class _Line(NamedTuple):
    number: int
    text: str
    guessed: bool  # see `Row`


class Text(NamedTuple):
    """The rows that are not empty, and their separator: " " for any run of blanks."""

    rows: Iterator[Row]
    separator: str
    header: bool | None  # whether the first row names the columns, if the user or the format says so


def text_rows(data: bytes, form: Form) -> Text:
    """Decode a file, and find out how its lines are split."""
    lines = _lines(data, form)
    head = list(itertools.islice(lines, 10 * SAMPLE))
    first, separator, header = head[0].text if head else "", form.separator, form.header
    if declared := re.fullmatch(r"sep=(.)\W*", first, re.IGNORECASE):
        separator, head = separator or declared[1], head[1:]
    elif (preamble := _axon_preamble(head)) is not None:
        head, header = head[preamble:], header is not False
    sample = [
        text
        for _, text, _ in head
        if (form.comments is False or not COMMENT.match(text)) and text.strip(" \t,;")
    ][:SAMPLE]
    if is_networkx(sample):
        return Text(networkx_rows(itertools.chain(head, lines)), " ", True)
    chosen = separator or _separator(sample[len(sample) // 2 :], form.decimal)
    return Text(_rows(itertools.chain(head, lines), chosen), chosen, header)


def _axon_preamble(head: list[_Line]) -> int | None:
    """The lines above the header of an Axon text file (ATF), whose second line counts its records."""
    if len(head) < 3 or not re.match(r"ATF[\s,;]+\d", head[0].text):
        return None
    counts = re.match(r"\s*(\d{1,4})[\s,;]+\d", head[1].text)
    if not counts:
        return None
    # Programs miscount the records. Those with "=" are records, and a row of numbers is none.
    end = 2 + int(counts[1])
    numbers = next((i for i in range(3, len(head)) if re.match(r"\s*[-+.]?\d", head[i].text)), len(head))
    while end < numbers - 1 and "=" in head[end].text:
        end += 1
    return min(end, numbers - 1)


def _rows(lines: Iterator[_Line], separator: str) -> Iterator[Row]:
    for line, text, guessed in lines:
        fields = _split(text, separator)
        if comment := COMMENT.match(text):
            remark = _split(text[comment.end() :].replace('"', "").lstrip(), separator)
            yield Row(line, remark, True, fields, guessed)
        elif '"' in text and fields[-1:] == ["\n"]:
            raise Unreadable("a quote is not closed; a field cannot hold a line break", line)
        elif any(fields) or text == '""':  # the latter is how a lone missing value is written
            yield Row(line, fields or [""], guessed=guessed)


def _lines(data: bytes, form: Form) -> Iterator[_Line]:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), form.encoding)
    errors = "strict" if encoding else "surrogateescape"
    _check_text(data, encoding or "utf-8", errors)
    for line, text in enumerate(io.TextIOWrapper(io.BytesIO(data), encoding or "utf-8", errors), 1):
        if line > form.skip and text.strip():
            if guessed := not text.isascii() and bool(_UNDECODED.search(text)):
                text = text.encode(errors=errors).decode("cp1252", "replace")
            yield _Line(line, tidy(text.rstrip("\n")), guessed)


def _check_text(data: bytes, encoding: str, errors: str) -> None:
    try:
        text = data.decode(encoding, errors)
    except LookupError:
        raise Unreadable(f"encoding={encoding!r} is unknown; {ENCODING_ADVICE}") from None
    except UnicodeDecodeError as error:
        cause = f"the byte {data[error.start]:#x} is not {encoding} text; {ENCODING_ADVICE}"
        raise Unreadable(cause, _line_after(data[: error.start].decode(encoding, "replace"))) from None
    if control := re.search(r"[\x00-\x08\x0e-\x1f]", text):
        cause = f"{control[0]!r} is a control character, not text; remove it, or {ENCODING_ADVICE}"
        raise Unreadable(cause, _line_after(text[: control.start()]))


def _line_after(text: str) -> int:
    return len(re.findall(r"\r\n?|\n", text)) + 1


def _separator(sample: list[str], decimal: str | None) -> str:
    """The first candidate that at least half of the lines have, outside quotes."""
    unquoted = (re.sub(r'"[^"]*"', "x", text) for text in sample)
    bare = [re.sub(r"(?:(?<!\s)\s+)?([,;])\s*", r"\1", text) for text in unquoted]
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
    except (csv.Error, ValueError):  # the latter for a separator that is a quote or a line break
        return ["\n"]
    return ["\n" if field.endswith("\n") else field.strip() for field in fields]
