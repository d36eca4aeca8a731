"""Checks of the variables that a user's model or coupling names, and of what its methods return for them."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import State


def check_names(owner: object, names: object, least: int = 1) -> None:
    """Refuse a `variables` attribute that is no tuple of at least so many names."""
    listed = names if isinstance(names, tuple | list) else [None]
    if (
        all(isinstance(name, str) and "." not in name for name in listed)
        and len(set(listed)) == len(listed) >= least
    ):
        return
    raise TypeError(
        f'{type(owner).__name__}.variables must be a tuple of distinct names, such as ("x",), got {names!r}'
    )


def complete(owner: object, method: str, result: object, names: Sequence[str]) -> State:
    """What a method returned, after checking that it is a real value for each variable."""
    where = f"{type(owner).__name__}.{method}"
    if not isinstance(result, Mapping):
        raise TypeError(f"{where} must return a dict from variables to values, got {type(result).__name__}")
    for name in result:
        if name not in names:
            raise ValueError(f"{where} returned an {checks.unknown('variable', name, names)}")
    for name in names:
        if name not in result:
            raise ValueError(f'{where} returned no value for variable "{name}"')
        check_real(f'{where} returned a complex value for "{name}"', result[name])
    return {name: result[name] for name in names}


def check_real(complaint: str, value: object) -> None:
    """Refuse a complex value, whose imaginary part a state would drop."""
    if np.iscomplexobj(value):  # type: ignore[arg-type]
        raise TypeError(f"{complaint}, and states are real; use two, for the real and the imaginary part")


@contextlib.contextmanager
def written_in_jax(owner: object) -> Iterator[None]:
    """Put the usual mistakes in a user's equations into plain words."""
    advice = (
        f"the equations of {type(owner).__name__} must use jax.numpy in place of NumPy or math, and "
        "jnp.where in place of `if`"
    )
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise TypeError(advice) from error
    except (ValueError, TypeError) as error:
        # What `if` and `math` give for many cells.
        if "truth value of an array" in str(error) or "converted to Python scalars" in str(error):
            raise type(error)(advice) from error
        raise
