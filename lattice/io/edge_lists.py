"""The edges in a table with one row for each."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from lattice.core import checks
from lattice.io.headers import MISSING, NUMBER, key, may_be_number
from lattice.io.rows import SAMPLE
from lattice.io.table import Table
from lattice.topologies.graph import MOST_CELLS

ROLES = {
    "source": {"source", "src", "from", "pre", "presynaptic", "origin", "sender"},
    "target": {"target", "tgt", "dst", "dest", "destination", "to", "post", "postsynaptic", "receiver"},
    "weight": {"weight", "weights", "w", "strength", "synapses"},
    "type": {"type", "kind"},
}


def _candidates(names: list[str], role: str) -> list[int]:
    """The columns that are named for a role, or else have such a word in their name."""
    exact = [i for i, name in enumerate(names) if key(name) in ROLES[role]]
    words = (re.findall(r"[a-z]+", key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))) for name in names)
    return exact or [i for i, own in enumerate(words) if len(own) <= 3 and ROLES[role].intersection(own)]


def names_ends(names: list[str]) -> bool:
    """Whether these are the names of columns, with a source and a target among them."""
    sources, targets = (_candidates(names, role) for role in ("source", "target"))
    # "pre1, post1" are more likely cells than columns.
    plain = not any(character.isdigit() for i in sources + targets for character in names[i])
    return bool(sources and targets and sources != targets and plain)


def assign_roles(table: Table, given: Mapping[str, str | int | None], typed: bool) -> dict[str, int | None]:
    """The column of each role. `typed` says whether the type is needed."""
    roles = {role: None if choice is None else table.column(choice) for role, choice in given.items()}

    named = table.header and (not table.header.comment or names_ends(table.names))

    def free() -> list[int]:
        return [i for i, name in enumerate(table.names) if name and i not in roles.values()]

    def ask(role: str) -> Exception:
        return table.header_fault(
            f"which of the columns {table.names[:12]} is the {role}? "
            f"Pass columns={{{role!r}: name or position}}"
            + (", with None for no weights" if role == "weight" else "")
        )

    for role in [role for role in ROLES if role not in roles and (typed or role != "type")]:
        found = [i for i in _candidates(table.names, role) if named and i in free()]
        if len(found) > 1:
            raise ask(role)
        if found:
            roles[role] = found[0]
    for role in "source", "target":
        in_order = not named or len(table.names) == 2 or _is_pair(table.names)
        if role not in roles and in_order and free():
            roles[role] = free()[0]
        if roles.get(role) is None:
            raise ask(role)
    if "weight" not in roles:
        numeric = [i for i in free() if any(may_be_number(str(field)) for field in table.cells[:SAMPLE, i])]
        numeric = [i for i in numeric if key(table.names[i]) not in ("id", "index")]
        if len(numeric) > (0 if named else 1):
            raise ask("weight")
        roles["weight"] = numeric[0] if numeric else None
    if typed and roles.get("type") is None:
        if named or len(free()) != 1:
            raise ask("type")
        roles["type"] = free()[0]
    if len(taken := [i for i in roles.values() if i is not None]) > len(set(taken)):
        raise table.header_fault(f"columns={dict(given)} gives one column two roles")
    return roles


def _is_pair(names: list[str]) -> bool:
    """Whether the first two names are like "i, j" or "node1, node2"."""
    a, b = (key(name) for name in [*names, ""][:2])
    return a + b in ("ij", "uv", "ab") or (a[:-1] == b[:-1] and a[-1:] + b[-1:] in ("12", "ab"))


def numbered_ends(table: Table, ends: Sequence[int], n: int | None, first: int | None) -> np.ndarray:
    """The edges of a table that numbers its cells."""
    found = np.stack([table.numbers(column) for column in ends], axis=1)
    low = first or 0
    for column, cells in zip(ends, found.T):
        whole = (cells == np.round(cells)) & (cells >= low)
        table.require(whole, column, f"is no cell number: a whole number, at least {low}")
        labels = "; if the numbers are only labels, pass names=True"
        table.require(cells < MOST_CELLS, column, f"is past the limit of {MOST_CELLS:,} cells{labels}")
        if n is None:
            cause = f"is far above what {len(cells)} edges can reach; if it is right, pass n={labels}"
            table.require(cells < 10_000 + 100 * len(cells), column, cause)
        else:
            cause = f"is not among the {n} cells counted from {low}; check n= and first="
            table.require(cells < n + low, column, cause)
    if first is None and n is None and found.min() > 0:
        raise table.header_fault("no edge has cell 0; say where the numbers start, with first=1 or first=0")
    return found.astype(np.int32) - low


def named_ends(
    table: Table, ends: Sequence[int], names: Sequence[str] | bool | None
) -> tuple[np.ndarray, Sequence[str]]:
    """The edges and the names of the cells: the given ones, or else all as they appear."""
    columns = [table.texts(column) for column in ends]
    found = list(dict.fromkeys(name for pair in zip(*columns) for name in pair))
    listed = found if isinstance(names, bool | None) else names
    index = {name: i for i, name in enumerate(listed)}
    alike: dict[str, list[str]] = {}
    for name in listed:
        alike.setdefault(key(name), []).append(name)

    # A word for a missing value is a cell if edges run both to it and from it, or if the user says so.
    words = {name for name in found if name.isalpha() and (MISSING.fullmatch(name) or NUMBER.fullmatch(name))}
    mostly_numbers = 2 * sum(bool(NUMBER.fullmatch(name)) for name in found) >= len(found)
    senders = {a for a, b in zip(*columns) if a in words and a != b}
    receivers = {b for a, b in zip(*columns) if b in words and a != b}
    sure = set() if mostly_numbers else words if names is True else senders & receivers

    def fault(name: str) -> str | None:
        like = alike.get(key(name), [])
        if listed is not found:
            if name in index or len(like) == 1:
                index.setdefault(name, index[like[0]])
                return None
            return "is not among names="
        if not name:
            return "is no name of a cell"
        if " # " in name:
            return "may end in a comment; remove that, or list the cells in names="
        if MISSING.fullmatch(name) and name not in sure:
            way = "pass names=True" if name in words and not mostly_numbers else "list all cells in names="
            return f"may mark a missing value; if it is the name of a cell, {way}"
        if names is not True and NUMBER.fullmatch(name) and name not in sure:
            return "is a number among names; if it is a name, pass names=True"
        if like[0] != name:
            return f'may be the cell "{like[0]}"; spell it alike, or list the cells in names='
        return None

    for name in found:
        if cause := fault(name):
            _, side = min((texts.index(name), i) for i, texts in enumerate(columns) if name in texts)
            table.require([text != name for text in columns[side]], ends[side], cause)
    return np.array([[index[name] for name in texts] for texts in columns]).T, listed


def rows_of_type(table: Table, column: int, wanted: str | Sequence[str]) -> np.ndarray:
    """Which rows have one of the wanted types, in any letter case."""
    texts = table.texts(column)
    keys = {text: key(text) for text in dict.fromkeys(texts)}
    table.require([bool(text) for text in texts], column, "gives no type")
    kinds = [str(kind) for kind in np.atleast_1d(wanted)]
    for kind in kinds:
        if key(kind) not in keys.values():
            raise table.header_fault(checks.unknown("type", kind, keys))
    chosen = set(map(key, kinds))
    return np.array([keys[text] in chosen for text in texts])
