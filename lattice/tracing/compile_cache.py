"""`jax.jit` with a bounded memory, and answers that are worked out once for each structure.

JAX keeps thousands of compilations of a function for as long as the function lives, each with its arguments'
structure. So here each compilation belongs to a function of its own, and dropping that frees it all.
"""

import collections
import functools
import inspect
import types
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, Self, TypeVar, overload

import jax
from jax.tree_util import PyTreeDef

Answer = TypeVar("Answer")
Arguments = dict[str, object]  # of a call, by name
Statics = tuple[tuple[str, Hashable], ...]

# Each function keeps those that it has used last.
STRUCTURES = 32  # of the pytree of arguments: models, shapes of cells, sets of recorders
VARIANTS = 12  # of each structure: static arguments such as lengths, and shapes of arrays


class Compilations:
    """The latest compilations of a function of one pytree and some static arguments."""

    def __init__(self, function: Callable[..., object], name: str, structures: int = STRUCTURES) -> None:
        self.function, self.name = function, name
        self._variants = functools.lru_cache(structures)(self._new_structure)

    def find(self, tree: object, statics: Statics = ()) -> tuple[jax.stages.Wrapped, list[object]]:
        """The jitted function for these arguments, and the leaves to call it with."""
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        return self._variants(structure)(statics, shapes), leaves

    def _new_structure(self, structure: PyTreeDef) -> Callable[..., jax.stages.Wrapped]:
        return functools.lru_cache(VARIANTS)(functools.partial(self._new_variant, structure))

    def _new_variant(self, structure: PyTreeDef, statics: Statics, shapes: Hashable) -> jax.stages.Wrapped:
        def of_leaves(*leaves: object) -> object:
            return self.function(jax.tree.unflatten(structure, leaves), **dict(statics))

        of_leaves.__name__ = of_leaves.__qualname__ = self.name
        return jax.jit(of_leaves)


class Jit(Generic[Answer]):
    """Like `jax.jit` of a function or a method whose arguments all have names, but bounded."""

    def __init__(self, function: Callable[..., Answer], static_argnames: Sequence[str] = ()) -> None:
        functools.update_wrapper(self, function)
        self.function, self.static_argnames = function, tuple(static_argnames)
        self.signature = inspect.signature(function)
        self.compilations = Compilations(self._run, function.__name__)

    @overload
    def __get__(self, owner: None, cls: type | None = None) -> Self: ...
    @overload
    def __get__(self, owner: object, cls: type | None = None) -> Callable[..., Answer]: ...
    def __get__(self, owner: object, cls: type | None = None) -> Callable[..., Answer]:
        return self if owner is None else types.MethodType(self, owner)

    def __call__(self, /, *arguments: object, **named: object) -> Answer:
        jitted, leaves = self._find(*self._split(arguments, named))
        return jitted(*leaves)

    def lower(self, *arguments: object) -> jax.stages.Lowered:
        """As of `jax.jit`, but the compiled program takes the leaves of the arguments."""
        jitted, leaves = self._find(*self._split(arguments, {}))
        return jitted.lower(*leaves)

    def eval_shape(self, *arguments: object) -> Answer:
        """The shapes of the result. Nothing is compiled."""
        jitted, leaves = self._find(*self._split(arguments, {}))
        return jitted.eval_shape(*leaves)  # type: ignore[attr-defined]

    def _split(self, arguments: Sequence[object], named: Arguments) -> tuple[Arguments, Statics]:
        bound = self.signature.bind(*arguments, **named)
        bound.apply_defaults()
        statics = tuple((name, bound.arguments.pop(name)) for name in self.static_argnames)
        # JAX would sort a plain dict, and the order of arguments counts in the digests that checkpoints keep.
        return collections.OrderedDict(bound.arguments), statics

    def _find(self, arguments: Arguments, statics: Statics) -> tuple[jax.stages.Wrapped, list[object]]:
        return self.compilations.find(arguments, statics)

    def _run(self, arguments: Arguments, **statics: Hashable) -> Answer:
        return self.function(**arguments, **statics)


def jit(function: Callable[..., Answer], static_argnames: Sequence[str] = ()) -> Jit[Answer]:
    """A decorator in place of `jax.jit`, which keeps only the latest compilations."""
    return Jit(function, static_argnames)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Static(Generic[Answer]):
    """An argument of `learn` that is structure."""

    value: Answer


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Known(Generic[Answer]):
    """Returned from `jit`, it is cached with the trace."""

    value: Answer


@functools.lru_cache(STRUCTURES)
def _learner(function: Callable[..., object]) -> Compilations:
    return Compilations(lambda arguments: _Known(function(*arguments)), "learn")


def learn(function: Callable[..., Answer], *arguments: object) -> Answer:
    """What `function` finds from structure and shapes. It is traced once, not compiled."""
    jitted, leaves = _learner(function).find(arguments)
    return jitted.eval_shape(*leaves).value  # type: ignore[attr-defined]
