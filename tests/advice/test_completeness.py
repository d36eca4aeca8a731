"""Every message of the source that names a way out has a case that follows it.

To add one, draw the message in any test, as messages.py shows, and follow each of its ways out. If a test
does so already in another manner, or none can, say that in one of the tables below.
"""

import ast
import collections
import functools
import re
from pathlib import Path

import lattice_kernels
import pytest

import lattice

# The packages may be installed, and so lie elsewhere than the tests.
PACKAGES = [Path(package.__file__).parent for package in (lattice, lattice_kernels)]
TESTS = Path(__file__).parents[1]

# Words of a message, and the test that follows it.
ELSEWHERE = {
    "derive it from lt.ResetFlow": "test_a_reset_that_nothing_calls_draws_a_warning",
    "write the reset into update": "test_a_reset_that_nothing_calls_draws_a_warning",
    "bound it with region=": "test_a_branch_ends_at_the_region_or_far_out",
    "Send the spikes by lt.OnSpike(delay=)": "test_the_volume_of_a_spiking_network_changes_as_in_the_oracle",
    "a clone may have its spike in another step": "test_a_lone_refractory_cell_keeps_its_zero_exponent",
    'pass "all" or jax.local_devices()': "test_two_processes",
    "; make room, and call again": "test_a_full_disk_keeps_the_last_checkpoint",
}

# Words of a text, and why no test follows it.
EXEMPT = {
    "which this version does not have; upgrade it": "needs a later version",
    "upgrade the package": "needs a later version",
    'runs on the CPU only; use backend="auto" or "xla"': "the placement refuses such a call first",
    "fixed points and tangents cover these": "describes a kind of variable",
    "tangents cover these too": "describes a kind of variable",
    "a field cannot hold a line break": "names no way out",
}

_ORDERS = """
    add annotate ask bound build call change check choose compare create cut delay delete derive differentiate
    divide draw drop fill fit give hold index install keep leave lengthen let list look loop lower make mend
    move name open pad pass pick put raise read record reduce remove rename replace resample restore return
    run save say scan send set shorten smooth sort spell split start study take transpose try turn unset
    upgrade use wait widen wrap write
"""
_ADVICE = re.compile(
    rf"""
      (^|[;:.,]\s|\(|,\sor\s|\b(so|otherwise)\s) ({"|".join(_ORDERS.split())})\s
          (?!(must|is|has|and|or|stopped|center)\b|=)  # an order, unless the word is a noun
    | ;\s(?!(it|the|and|they|there|so)\b|[{{}}]|$)  # a clause after a semicolon, unless it describes
    | \bneeds?\s\w+= | \bmust\suse\b | \b(would\sfit|undoes|read\sit:)
    """,
    re.IGNORECASE | re.VERBOSE,
)


def texts(node):
    """The line and the text of each string but the docstrings. What is filled in stands as {}."""
    match node:
        case ast.Expr(ast.Constant()):
            pass
        case ast.Constant(str(text)):
            yield node.lineno, text
        case ast.JoinedStr(parts):
            yield node.lineno, "".join(x.value if isinstance(x, ast.Constant) else "{}" for x in parts)
            for part in parts:
                if isinstance(part, ast.FormattedValue):
                    yield from texts(part.value)
        case _:
            for child in ast.iter_child_nodes(node):
                yield from texts(child)


def sources(folder):
    return {path.relative_to(folder.parent): path.read_text("utf-8") for path in sorted(folder.rglob("*.py"))}


@functools.cache
def advice():
    """The places of each text that names a way out.

    Texts are sought everywhere, since a message may be put together far from where it is raised. Left out
    are the claims of the studies, the help of the command line, and the kernels' C++.
    """
    found = collections.defaultdict(list)
    for path, source in (item for package in PACKAGES for item in sources(package).items()):
        if "studies" not in path.parts and path.name != "cli.py":
            for line, text in texts(ast.parse(source)):
                if _ADVICE.search(text) and not (
                    "lattice_kernels" in path.parts and re.search(r";\s*$|\n|//|{$", text)
                ):
                    found[text].append(f"{path}:{line}")
    return found


def drawn():
    """The words in all calls of `refused` and `warned`."""
    for source in sources(TESTS).values():
        if "tests.advice.messages" in source:
            for node in ast.walk(ast.parse(source)):
                match node:
                    case ast.Call(ast.Name("refused" | "warned"), phrases):
                        yield from (x.value for x in phrases if isinstance(x, ast.Constant))


def meant_by(phrase):
    """The text that these words stand for. Words that fit several would cover messages yet to come."""
    fitting = [phrase] if phrase in advice() else [text for text in advice() if phrase in text]
    return fitting[0] if len(fitting) == 1 else None


def test_every_way_out_is_followed():
    cases = collections.Counter(map(meant_by, [*drawn(), *ELSEWHERE, *EXEMPT]))
    missing = [f"{', '.join(at)}: {text!r}" for text, at in advice().items() if cases[text] < len(at)]
    if missing:
        pytest.fail("\n".join([__doc__, "These lack a case whose words fit them alone:", *missing]), False)


def test_the_tables_are_up_to_date():
    assert [phrase for phrase in ELSEWHERE | EXEMPT if meant_by(phrase) is None] == []
    tests = "\n".join(sources(TESTS).values())
    assert [name for name in ELSEWHERE.values() if f"def {name}(" not in tests] == []


@pytest.mark.parametrize(
    ("code", "is_advice"),
    [
        ('raise ValueError(f"{name} is a flow; pass dt=")', True),
        ('hint = "use float64" if single else ""', True),
        ('warn("it is too long; a shorter " "interval would do")', True),
        ('raise ValueError(f"{name} must be positive, got {value}")', False),
        ('"""A docstring; pass it over."""', False),
    ],
)
def test_what_counts_as_advice(code, is_advice):
    assert any(_ADVICE.search(text) for _, text in texts(ast.parse(code))) == is_advice
