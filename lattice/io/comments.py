"""Lines that start with # or %, which are comments unless the mark is a part of a name."""

import numpy as np

from lattice.io.headers import NUMBER
from lattice.io.rows import SAMPLE, Row, Unreadable, extent


def rows_of_data(marked: list[Row], cells: np.ndarray, header: Row | None, separator: str) -> list[Row]:
    """Those of the marked rows that belong to the table `cells`, with their literal fields.

    A row is data if the table uses its first field elsewhere, mark and all. It is a comment if the table uses
    that field without the mark, or if it lacks the form of the other rows. Otherwise it is in doubt.
    """
    names = header.fields if header else []
    below = [(row, row.literal) for row in marked if row.literal and not (header and row.line <= header.line)]
    if not below:
        return []
    filled = {i: list(filter(None, cells[:SAMPLE, i].tolist())) for i in range(cells.shape[1])}
    used = [i for i, texts in filled.items() if texts]
    numeric = [i for i in used if all(map(NUMBER.fullmatch, filled[i]))]
    if numeric == used:  # a table without names
        return []

    def has_form(fields: list[str]) -> bool:
        fits = used[-1] < len(fields) and extent(fields) <= cells.shape[1]
        return fits and all(not fields[i] or NUMBER.fullmatch(fields[i]) for i in numeric)

    known = set(names).union(*(cells[:, i].tolist() for i in filled if i not in numeric))
    mentioned = known.union(*(fields[1:] for _, fields in below if has_form(fields)))
    found = []
    for row, fields in below:
        name, is_apart = fields[0], known.isdisjoint(filter(None, fields[1:]))
        is_prose = name.lstrip("#%`")[:1] in ("", " ") or (separator == " " and is_apart)
        is_title = header is None and is_apart and row is marked[0]
        if name in mentioned and (name.strip("#%") or has_form(fields)):
            found.append(row._replace(fields=fields, comment=False))
        elif has_form(fields) and not (is_prose or is_title or row.fields[0] in known):
            raise Unreadable(
                f'"{name[:60]}" may start a comment or be a name; pass comments=True to pass over '
                "such lines, or comments=False to read them",
                row.line,
            )
    return found
