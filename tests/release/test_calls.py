"""Every call that a release accepted means the same today. Each release's folder has its `signatures.txt`."""

import ast

import pytest

from tests.release.kinds import RELEASES, Release
from tests.test_signatures import surface

REQUIRED = "no default"


def parsed(arguments):
    """The positional arguments in order, the keyword-only ones, and whether any number of each is taken."""
    found = ast.parse(f"def f({arguments}: pass").body[0].args
    names = [(a.arg, "only") for a in found.posonlyargs] + [(a.arg, "or keyword") for a in found.args]
    defaults = [REQUIRED] * (len(names) - len(found.defaults)) + [*map(ast.unparse, found.defaults)]
    keywords = {a.arg: ast.unparse(d) if d else REQUIRED for a, d in zip(found.kwonlyargs, found.kw_defaults)}
    return list(zip(names, defaults)), keywords, (bool(found.vararg), bool(found.kwarg))


def holds(old, new):
    """Whether two texts after a name's bracket differ at most by added keywords with defaults."""
    if old == new or not (old and new):
        return old == new
    (positional, keywords, rest), (positional_now, keywords_now, rest_now) = parsed(old), parsed(new)
    added = [default for name, default in keywords_now.items() if name not in keywords]
    # An argument that was required may gain a default.
    same = len(positional) == len(positional_now) and all(
        name == name_now and default in (REQUIRED, default_now)
        for (name, default), (name_now, default_now) in zip(positional, positional_now)
    )
    kept = same and keywords.items() <= keywords_now.items() and rest == rest_now
    return kept and REQUIRED not in added


def by_name(lines):
    return dict(line.partition("(")[::2] for line in lines)


@pytest.mark.parametrize("release", RELEASES)
def test_every_signature_of_a_release_holds(release):
    old, new = by_name(Release(release).signatures), by_name(surface())
    assert not old.keys() - new.keys()
    assert {name: (old[name], new[name]) for name in old if not holds(old[name], new[name])} == {}


@pytest.mark.parametrize(
    ("new", "allowed"),
    [
        ("a, b=1, *, d=0, c=2)", True),
        ("a=0, b=1, *, c=2)", True),
        ("a, b=1, *, c=2, d)", False),
        ("a, b=1, d=0, *, c=2)", False),
        ("a, *, b=1, c=2)", False),
        ("a, /, b=1, *, c=2)", False),
        ("b, a=1, *, c=2)", False),
        ("a, b=3, *, c=2)", False),
        ("a, b=1, *, c=3)", False),
        ("a, b=1)", False),
        ("", False),
    ],
)
def test_only_keywords_with_defaults_may_be_added(new, allowed):
    assert holds("a, b=1, *, c=2)", new) == allowed
