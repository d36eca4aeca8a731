"""NetworkX's edge lists, whose lines end in a dict: `a b {'weight': 2}`. Nothing in them is evaluated."""

import ast
import functools
import re
import warnings
from collections.abc import Iterable, Iterator

from lattice.io.rows import COMMENT, MOST_FIELDS, Row, Unreadable

_ATTRIBUTES = re.compile(r"[ \t,;|](\{(?:\}|['\"]))")
_NODE = re.compile(r"\([^()]*\)|\S+")  # the nodes of NetworkX's grids are tuples


def is_networkx(sample: list[str]) -> bool:
    """Whether most of these lines end in a dict of attributes."""
    return 2 * sum(bool(_ATTRIBUTES.search(text)) and text.rstrip().endswith("}") for text in sample) > len(
        sample
    )


def networkx_rows(lines: Iterable[tuple[int, str, bool]]) -> Iterator[Row]:
    """A header, and the edges with a column for each attribute."""
    edges = []
    for line, text, guessed in lines:
        marked = bool(COMMENT.match(text))
        if (edge := _edge(text.strip())) is not None:
            edges.append((Row(line, edge[0], marked, guessed=guessed), edge[1]))
        elif not marked:
            raise Unreadable(
                "it is not two cells and a dict, as the other lines of this NetworkX list are", line
            )
    names = list(dict.fromkeys(name for row, attributes in edges if not row.comment for name in attributes))
    if len(edges) * (2 + len(names)) > MOST_FIELDS:
        raise Unreadable(f"it has more than the limit of {MOST_FIELDS:,} values")
    yield Row(edges[0][0].line, ["source", "target", *names])
    for row, attributes in edges:
        fields = row.fields + [attributes.get(name, "") for name in names]
        yield row._replace(fields=fields, literal=fields if row.comment else None)


def _edge(text: str) -> tuple[list[str], dict[str, str]] | None:
    if not (found := _ATTRIBUTES.search(text)):
        return None
    front, separator = text[: found.start()], text[found.start()]
    ends = _NODE.findall(front) if separator == " " else [end.strip() for end in front.split(separator)]
    attributes = _attributes(text[found.start(1) :])
    return (ends, attributes) if len(ends) == 2 and attributes is not None else None


@functools.lru_cache(256)
def _attributes(text: str) -> dict[str, str] | None:
    try:
        with warnings.catch_warnings(action="ignore"):  # about escapes in strings
            tree = ast.parse(text, mode="eval").body
        if isinstance(tree, ast.Dict):
            return {_text(name): _text(value) for name, value in zip(tree.keys, tree.values) if name}
    except (SyntaxError, ValueError, RecursionError, MemoryError):  # the last two are the parser's limits
        pass
    return None


def _text(node: ast.expr) -> str:
    match node:
        case ast.Constant(value=str(text)):
            return text.encode(errors="replace").decode()
        case ast.Call(func=ast.Attribute(value=ast.Name(id="np")), args=[value]):  # np.float64(0.5)
            return _text(value)
    return ast.unparse(node)
