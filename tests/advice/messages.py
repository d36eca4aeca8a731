"""The messages that name a way out, and the means to draw them in a test.

A case draws a message inside `with refused("some of its words"):` or `with warned(...)`, then follows each
way out, and compares the result with an oracle. It may stand in any test file. test_completeness.py reads
those words from the tests, so they must be a literal, and must occur in one message of the source only. In
them, {} stands for what is filled in.
"""

import contextlib
import re

import pytest


def _all_of(phrases):
    return "(?s)" + "".join(f"(?=.*{'.*'.join(map(re.escape, phrase.split('{}')))})" for phrase in phrases)


@contextlib.contextmanager
def refused(*phrases):
    """The block must raise an error with all of these words."""
    with pytest.raises(Exception) as caught:
        yield caught
    if not re.match(_all_of(phrases), str(caught.value)):
        raise caught.value


@contextlib.contextmanager
def warned(*phrases):
    """The block must give a warning with all of these words. Any other warning is an error, as elsewhere."""
    with pytest.warns(match=_all_of(phrases)) as caught:
        yield caught
