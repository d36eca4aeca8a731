"""Methods that a user wrote in the hope that the package would call them."""

import inspect
from collections.abc import Iterable, Iterator
from types import CodeType

from lattice.core.component import is_users


def uncalled(cls: type, names: Iterable[str]) -> list[str]:
    """Those of these methods that a user's class has, and that none of its other methods calls either."""
    members = [member for base in cls.__mro__ if is_users(base) for member in vars(base).items()]
    functions = [(name, inspect.unwrap(getattr(member, "fget", member))) for name, member in members]
    codes = [(name, function.__code__) for name, function in functions if inspect.isfunction(function)]
    mentioned = {word for name, code in codes for word in _names_in(code) if word != name}
    return [name for name in names if name in dict(codes) and name not in mentioned]


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
