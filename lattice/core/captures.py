"""The plain values that a user's code reads from outside: globals, closures and defaults.

JAX bakes them into what it compiles, and would not notice when one changes, as it often does in a notebook.
"""

import contextlib
import dis
import functools
import numbers
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_SMALL = 4096  # the arrays that are cheap to compare at every call; larger ones go by identity


def captured(functions: Iterable[Any]) -> Iterator[Any]:
    """Numbers, strings and arrays, also through the functions of the same module that these call."""
    queue = [function for function in functions if isinstance(function, FunctionType)]
    for function in queue:
        values = [function.__globals__.get(name) for name in _globals_of(function.__code__)]
        values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                values.append(cell.cell_contents)
        for value in values:
            if isinstance(value, FunctionType):
                if value.__globals__ is function.__globals__ and value not in queue:
                    queue.append(value)
            elif isinstance(value, tuple | dict):
                yield from filter(_is_plain, value.values() if isinstance(value, dict) else value)
            elif _is_plain(value):
                yield value


def key_of(functions: Iterable[Any]) -> tuple[Any, ...]:
    """A hashable stand-in for what the functions capture, within this process."""
    return tuple(np.asarray(v).tobytes() if np.size(v) <= _SMALL else id(v) for v in captured(functions))


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
        return plain and not isinstance(value, jax.core.Tracer)
    return isinstance(value, numbers.Number | str)


@functools.lru_cache(maxsize=1024)
def _globals_of(code: CodeType) -> tuple[str, ...]:
    own = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _globals_of(part)]
    return tuple(dict.fromkeys(own + inner))
