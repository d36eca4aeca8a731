"""Answers that are worked out once for each structure and shape of their arguments."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import jax

Answer = TypeVar("Answer")


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class _Known(Generic[Answer]):
    """Returned from `jit`, it is cached with the trace."""

    value: Answer


@functools.cache
def _learner(function: Callable[..., object]) -> jax.stages.Wrapped:
    return jax.jit(lambda *arguments: _Known(function(*arguments)))


def learn(function: Callable[..., Answer], *arguments: object) -> Answer:
    """What `function` finds from structure and shapes. It is traced once, not compiled."""
    return _learner(function).eval_shape(*arguments).value  # type: ignore[attr-defined]
