"""Make a user's own `jax.jit` notice that the code of a model has changed.

The package's compiled loops are keyed by a `Code`, which each call traces anew. But when a user's jitted
function is served from JAX's cache, the package is not called at all. All that JAX looks at then is the
pytree of the arguments. So the structure of a component with a user's code holds a revision number: each time
that the component is flattened, its last trace is repeated, and the number goes up if the code differs.
"""

import collections
import contextlib
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass

from lattice.tracing.digests import Code

# The revision of the package's private copies. A `Code` travels beside them, so they need no watching.
SETTLED = -1
_MOST_WATCHES = 64


@dataclass
class _Watch:
    retrace: Callable[[], Code]
    last: str


_watches: dict[Hashable, dict[Hashable, _Watch]] = {}  # by component, then by what was traced
_revisions: collections.Counter[type] = collections.Counter()
_settling = ContextVar("settling", default=False)


@contextlib.contextmanager
def settling() -> Iterator[None]:
    """Components that JAX rebuilds within this block, and all copies of those, are `SETTLED`."""
    token = _settling.set(True)
    try:
        yield
    finally:
        _settling.reset(token)


def watch(
    cls: type, functions: tuple[object, ...], topic: Hashable, code: Code, retrace: Callable[[], Code]
) -> None:
    """Note that a cache of the user's may now hold `code`.

    Args:
        cls: The class of the component whose code it is.
        functions: The functions that the component holds.
        topic: What was traced. It replaces an earlier trace on the same topic.
        code: What the trace gave.
        retrace: Repeats the trace.
    """
    _check(cls, key := _key(cls, functions))
    _watches[key] = _watches.pop(key, {}) | {topic: _Watch(retrace, code.digest)}
    if len(_watches) > _MOST_WATCHES:
        del _watches[next(iter(_watches))]


def current(cls: type, functions: tuple[object, ...]) -> int:
    """The revision of a component's code."""
    if _settling.get():
        return SETTLED
    _check(cls, _key(cls, functions))
    return _revisions[cls]


def _key(cls: type, functions: tuple[object, ...]) -> Hashable:
    return cls, *map(id, functions)  # the watch keeps them alive


def _check(cls: type, key: Hashable) -> None:
    for watched in _watches.get(key, {}).values():
        try:
            now = watched.retrace().digest
        except Exception:  # the user's code is broken now; the next real trace will say how
            now = ""
        if now != watched.last:
            watched.last = now
            _revisions[cls] += 1
