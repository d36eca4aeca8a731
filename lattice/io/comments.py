"""Lines that start with # or %, which are comments unless the mark is a part of a name."""

import numpy as np

from lattice.io.headers import NUMBER
from lattice.io.rows import SAMPLE, Row, Unreadable, extent


def rows_of_data(marked: list[Row], cells: np.ndarray, header: Row | None, separator: str) -> list[Row]:
    """Those of the marked rows that belong to the table `cells`, with their literal fields.

    A row that has the form of the others is data if the table uses its first field elsewhere, mark and all.
    It is a comment if the table uses that field without the mark. Otherwise it is in doubt.
    """
    used = np.flatnonzero((cells != "").any(axis=0))
    numeric = [i for i in used if all(map(NUMBER.fullmatch, filter(None, cells[:SAMPLE, i].tolist())))]
    alike = [
        (row, row.literal)
        for row in marked
        if row.literal
        and (header is None or row.line > header.line)
        and used.size
        and extent(row.literal) == used[-1] + 1
        and all(NUMBER.fullmatch(row.literal[i]) for i in numeric)
    ]
    if not alike:
        return []
    known = set(cells.ravel().tolist()) | set(header.fields if header else ())
    mentioned = known | {field for _, fields in alike for field in fields[1:]}
    found = []
    for row, (first, *others) in alike:
        is_prose = first.lstrip("#%`")[:1] in ("", " ") or (separator == " " and known.isdisjoint(others))
        is_title = header is None and known.isdisjoint(others) and row.line == marked[0].line
        if first in mentioned and first.strip("#%"):
            found.append(row._replace(fields=[first, *others], comment=False))
        elif not (is_prose or is_title or row.fields[0] in known):
            raise Unreadable(
                f'"{first[:60]}" may start a comment or be a name; pass comments=True to pass over '
                "such lines, or comments=False to read them",
                row.line,
            )
    return found
