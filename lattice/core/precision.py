"""64-bit arithmetic by default. Importing this module turns it on in JAX, unless the user chose."""

import os

import jax
import numpy as np
from numpy.typing import DTypeLike

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)


def widest(kind: type = float) -> np.dtype:
    """The widest float or int that JAX offers now. Time and sums are kept in it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(kind))


def resolve_dtype(dtype: DTypeLike | None) -> np.dtype:
    """The type of a state, from a user's `dtype` argument."""
    if dtype is None:
        return widest()
    try:
        chosen = np.dtype(dtype)
    except TypeError:
        chosen = np.dtype(object)
    if chosen not in (np.float32, np.float64):
        raise ValueError(f"dtype must be float64 or float32, got {dtype!r}")
    if chosen.itemsize > widest().itemsize:
        raise ValueError("dtype float64 needs JAX's 64-bit mode, which is off; unset JAX_ENABLE_X64")
    return chosen
