"""Stop a call of the package at the program that it is about to run, to compile that very program."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params
from jax.sharding import Mesh

from lattice.core import checks
from lattice.tracing.compile_cache import Compilations, Statics


class Call(NamedTuple):
    """A jitted function and its arguments."""

    function: jax.stages.Wrapped
    arguments: tuple[Any, ...]

    @property
    def steps(self) -> int:
        """The turns of its innermost loops."""
        return _turns(self.function.trace(*self.arguments).jaxpr)


def _turns(jaxpr: Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = max(map(_turns, jaxprs_in_params(equation.params)), default=0)
        total += equation.params["length"] * max(inner, 1) if equation.primitive.name == "scan" else inner
    return total


class Named(NamedTuple):
    """A call of a function under the package's own `jit`."""

    compilations: Compilations
    tree: Any
    statics: Statics

    def call(self, mesh: Mesh | None = None) -> Call:
        """With a mesh, its devices take the place of those that the call was made for."""

        def has_mesh(node: Any) -> bool:
            return isinstance(getattr(node, "mesh", None), Mesh)

        def moved(node: Any) -> Any:
            return dataclasses.replace(node, mesh=mesh) if has_mesh(node) else node

        tree = jax.tree.map(moved, self.tree, is_leaf=has_mesh)
        function, leaves = self.compilations.find(tree, self.statics)
        return Call(function, tuple(leaves))


class _Captured(BaseException):
    """No handler in the package catches it."""


def _until_captured(work: Callable[[], object]) -> Any:
    try:
        work()
    except _Captured as captured:
        return captured.args[0]
    raise LookupError("the call ended without running the program that was looked for")


def named(name: str, work: Callable[[], object]) -> Named:
    """The first call of the function of this name that `work` would run."""
    find = Compilations.find

    def watch(compilations: Compilations, tree: Any, statics: Statics = ()) -> Any:
        function, leaves = find(compilations, tree, statics)
        if compilations.name != name or checks.is_transformed(leaves):
            return function, leaves
        # Its shapes may be asked for first.
        return mock.Mock(wraps=function, side_effect=_Captured(Named(compilations, tree, statics))), leaves

    with mock.patch.object(Compilations, "find", watch):
        return _until_captured(work)


def first_loop(work: Callable[[], object]) -> Call:
    """The first program with a loop that `work` makes with `jax.jit` and would run."""
    jit, is_watching = jax.jit, True

    class Watched:
        def __init__(self, function: Callable[..., Any], **options: Any) -> None:
            self.jitted = jit(function, **options)

        def __getattr__(self, name: str) -> Any:
            return getattr(self.jitted, name)

        def __call__(self, *arguments: Any) -> Any:
            call = Call(self.jitted, arguments)
            if is_watching and not checks.is_transformed(arguments) and call.steps:
                raise _Captured(call)
            return self.jitted(*arguments)

    try:
        with mock.patch.object(jax, "jit", Watched):
            return _until_captured(work)
    finally:
        is_watching = False  # the package's caches keep what was made meanwhile
