"""Rules for the package's own JAX primitives."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching


def define_batching(primitive: Primitive, rule: Callable[..., object]) -> None:
    """Under `vmap`, `rule(arrays, axes, **params)` gives the results and their axes, if any is batched."""

    def batched(
        _: object, arrays: Sequence[jax.Array], axes: Sequence[int | None], **params: object
    ) -> object:
        if any(axis is not None for axis in axes):
            return rule(arrays, axes, **params)
        results = primitive.bind(*arrays, **params)
        return results, [None] * len(results) if primitive.multiple_results else None

    batching.fancy_primitive_batchers[primitive] = batched
