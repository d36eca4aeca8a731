"""Hand JAX a derivative that has one program for forward mode and another for reverse mode.

`jax.custom_jvp` and `jax.custom_vjp` each give only one of the two. A `LinearMap` is the tangent in a rule of
the first, and knows its own transpose. Neither program is traced before it is needed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from lattice.core.arrays import Tree
from lattice.tracing.primitives import define_batching

Arrays = Sequence[jax.Array]
Cotangents = Sequence[jax.Array | None]  # None stands for zeros


class LinearMap(ABC):
    """A linear function of some tangents, which also depends on a `point` of so many arrays."""

    def __init__(self, point: int, results: Sequence[ShapedArray]) -> None:
        self.point, self.results = point, list(results)

    @abstractmethod
    def apply(self, point: Arrays, tangents: Arrays) -> Arrays:
        """The map itself. JAX must be able to differentiate it."""

    @abstractmethod
    def transpose(self, point: Arrays, cotangents: Cotangents) -> Arrays:
        """One cotangent for each tangent."""


def apply_linear(linear: LinearMap, point: Arrays, tangents: Arrays) -> Arrays:
    """`linear.apply`, as an operation that JAX can transpose."""
    return _linear_p.bind(*point, *tangents, linear=linear)


def _is_zero(tangent: object) -> bool:
    return isinstance(tangent, SymbolicZero | ad.Zero)


def jvp_of_moved(function: Callable[..., Tree], primals: object, tangents: object) -> tuple[Tree, Tree]:
    """`jax.jvp`, in which the tangents that are symbolic zeros take no part."""
    leaves, tree = jax.tree.flatten(primals)
    moved = {i: t for i, t in enumerate(jax.tree.leaves(tangents, is_leaf=_is_zero)) if not _is_zero(t)}

    def partial(varied: dict[int, jax.Array]) -> object:
        return function(jax.tree.unflatten(tree, [varied.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(partial, ({i: leaves[i] for i in moved},), (moved,))


def unless_differentiated(fast: Callable[..., Tree], slow: Callable[..., Tree], *arguments: object) -> Tree:
    """`fast(*arguments)`, unless JAX differentiates that, now or later: then `slow(*arguments)`."""

    def rule(primals: object, tangents: object) -> tuple[Tree, Tree]:
        result, pushed = jvp_of_moved(lambda values: slow(*values), primals, tangents)
        return batched_with(primals, result), pushed

    run = jax.custom_jvp(lambda *values: batched_with(values, fast(*values)))
    run.defjvp(rule, symbolic_zeros=True)
    return run(*arguments)


@jax.custom_jvp
def is_undifferentiated(arguments: object) -> jax.Array:
    """True, unless JAX takes a derivative by some of these arrays, now or later."""
    return jnp.asarray(True)


is_undifferentiated.defjvp(lambda *_: (jnp.asarray(False), np.zeros((), jax.dtypes.float0)))  # type: ignore[arg-type]


def batched_with(arguments: object, results: Tree) -> Tree:
    """The same results. Under `vmap` all have a batch axis, if any of the arguments has one.

    JAX takes it for granted that a function and its rule for derivatives agree on that.
    """
    true = _true_p.bind(*jax.tree.leaves(arguments))
    return jax.tree.map(lambda leaf: jax.lax.select(true, leaf, leaf), results)


class _Batched(LinearMap):
    """A map under `vmap`. All tangents have a leading axis, and the arrays of the point have these `axes`."""

    def __init__(self, each: LinearMap, axes: Sequence[int | None], size: int) -> None:
        super().__init__(each.point, [ShapedArray((size, *x.shape), x.dtype) for x in each.results])
        self.each, self.axes, self.size = each, list(axes), size

    def apply(self, point: Arrays, tangents: Arrays) -> Arrays:
        return jax.vmap(self.each.apply, (self.axes, 0))(list(point), tangents)

    def transpose(self, point: Arrays, cotangents: Cotangents) -> Arrays:
        return jax.vmap(self.each.transpose, (self.axes, 0), axis_size=self.size)(list(point), cotangents)


def _apply(*arrays: jax.Array, linear: LinearMap) -> Arrays:
    return list(linear.apply(arrays[: linear.point], arrays[linear.point :]))


def _jvp(primals: Arrays, tangents: Arrays, *, linear: LinearMap) -> tuple[Arrays, Arrays]:
    return jvp_of_moved(lambda arrays: _apply(*arrays, linear=linear), list(primals), list(tangents))


def _transpose(cotangents: Arrays, *arrays: jax.Array, linear: LinearMap) -> Cotangents:
    given = [None if isinstance(cotangent, ad.Zero) else cotangent for cotangent in cotangents]
    if all(cotangent is None for cotangent in given):
        return [None] * len(arrays)
    found = zip(linear.transpose(arrays[: linear.point], given), arrays[linear.point :], strict=True)
    return [None] * linear.point + [x if ad.is_undefined_primal(tangent) else None for x, tangent in found]


def _batch_size(arrays: Arrays, axes: Sequence[int | None]) -> int:
    return next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)


def _batch(arrays: Arrays, axes: Sequence[int | None], *, linear: LinearMap) -> tuple[Arrays, list[int]]:
    size = _batch_size(arrays, axes)
    tangents = [
        jnp.broadcast_to(array, (size, *jnp.shape(array))) if axis is None else jnp.moveaxis(array, axis, 0)
        for array, axis in zip(arrays[linear.point :], axes[linear.point :])
    ]
    results = apply_linear(_Batched(linear, axes[: linear.point], size), arrays[: linear.point], tangents)
    return results, [0] * len(results)


_linear_p = Primitive("linear_map")
_linear_p.multiple_results = True
_linear_p.def_impl(_apply)
_linear_p.def_abstract_eval(lambda *_, linear: linear.results)
mlir.register_lowering(_linear_p, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_linear_p] = _jvp
ad.primitive_transposes[_linear_p] = _transpose
define_batching(_linear_p, _batch)


def _refuse_accelerator(*_: object) -> NoReturn:
    """Each kernel that JAX transforms passes through `batched_with`, and only here is its device certain."""
    raise ValueError(
        'a run was traced for the "fused" back end, which needs a CPU, but is being compiled for another '
        "device. Under jit or grad a run cannot leave the device of its caller: put `jax.default_device` "
        'around the whole transformed call, with no array committed elsewhere, or pass backend="xla"'
    )


_NO_TANGENT = ShapedArray((), jax.dtypes.float0)
_true_p = Primitive("true")
_true_p.def_impl(lambda *_: jnp.asarray(True))
_true_p.def_abstract_eval(lambda *_: ShapedArray((), np.dtype(bool)))
mlir.register_lowering(_true_p, mlir.lower_fun(lambda *_: jnp.asarray(True), multiple_results=False), "cpu")
mlir.register_lowering(_true_p, _refuse_accelerator)
ad.primitive_jvps[_true_p] = lambda arrays, _: (_true_p.bind(*arrays), ad.Zero(_NO_TANGENT))
# It is bound again, for an outer vmap.
define_batching(
    _true_p, lambda arrays, axes: (jnp.broadcast_to(_true_p.bind(*arrays), _batch_size(arrays, axes)), 0)
)
