"""Checks of users' arguments, with messages that name the argument, the value and the way out."""

import difflib
import numbers
import reprlib
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.core.memory import require_memory


def is_traced(tree: object) -> bool:
    """Whether any leaf is being transformed by JAX, so that its value cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_transformed(tree: object) -> bool:
    """Whether results computed from these values will be traced. Inside `jit`, all are."""
    return is_traced((tree, jax.device_put(0)))


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """A message for a name that does not exist."""
    known = list(known)
    by_case = {option.lower(): option for option in known}
    if close := difflib.get_close_matches(str(name).lower(), by_case, n=1):
        return f'unknown {kind} "{name}"; did you mean "{by_case[close[0]]}"?'
    listed = ", ".join(f'"{option}"' for option in known[:20]) + ", ..." * (len(known) > 20)
    return f'unknown {kind} "{name}"; ' + (f"the choices are {listed}" if known else "there are none")


def one_of(kind: str, name: object, known: Iterable[str]) -> str:
    """`name`, if it is among the known ones."""
    known = list(known)
    if not isinstance(name, str) or name not in known:
        raise ValueError(unknown(kind, name, known))
    return name


def whole(name: str, value: object, least: int = 0) -> int:
    """A whole number, also when it is written as 1e5."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of the computation, so it cannot be traced by jit or vmap")
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {reprlib.repr(value)}")
    if int(value) < least:  # type: ignore[call-overload]
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)  # type: ignore[call-overload]


def finite(name: str, value: Any) -> Any:
    """A finite real number as a float, or such an array. Traced values pass unseen."""
    if is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, np.ndarray) and value.size > 2**24:  # it may be a view that takes no memory as yet
        require_memory(name, 9 * value.size, "give one number for all cells, or take fewer")
    try:
        array = value if isinstance(value, jax.Array) else np.array(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {reprlib.repr(value)}")
    if not (good := np.isfinite(array)).all():
        index = tuple(np.argwhere(~good)[0].tolist())
        raise ValueError(f"{name} must be finite, got {array[index]}" + f" at index {index}" * bool(index))
    if array.ndim == 0:
        return float(array)
    if array.dtype.kind != "f":
        array = array.astype(float)
    if isinstance(array, np.ndarray):
        array.flags.writeable = False  # a private copy, so that its owner stays immutable
    return array


def positive(name: str, value: Any, *, or_zero: bool = False) -> Any:
    """As `finite`, and above zero."""
    value = finite(name, value)
    if not is_traced(value) and np.any(value < 0 if or_zero else value <= 0):
        raise ValueError(f"{name} must be {'at least 0' if or_zero else 'positive'}, got {np.min(value)}")
    return value


def single(name: str, value: Any) -> Any:
    """As `finite`, and one number."""
    value = finite(name, value)
    if np.ndim(value):
        raise ValueError(f"{name} must be one number, got an array of shape {np.shape(value)}")
    return value.astype(float) if is_traced(value) and value.dtype != jnp.result_type(float) else value


def per_cell(name: str, value: ArrayLike, cells: tuple[int, ...]) -> None:
    """Refuse an array unless it has one value per cell. An axis of length 1 is repeated."""
    shape = np.shape(value)
    if shape and (len(shape) != len(cells) or any(n not in (1, m) for n, m in zip(shape, cells))):
        raise ValueError(f"{name} must be one number or have the cells' shape {cells}, got shape {shape}")
