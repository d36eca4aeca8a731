"""How much memory a result may take."""

import contextlib
import os
from math import prod
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params


def memory_budget() -> int:
    """Half of the memory of the machine, or of its container if that has less."""
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits, default=16 * 10**9) // 2


def size_of(tree: Any) -> int:
    """The bytes of some arrays, or of their shapes."""
    return sum(prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def peak_of(jaxpr: Any) -> int:
    """A rough guess at the memory that a jaxpr needs: a few copies of its largest set of results."""
    sizes = [4 * size_of([v.aval for v in eqn.outvars if hasattr(v.aval, "dtype")]) for eqn in jaxpr.eqns]
    inner = [peak_of(code) for eqn in jaxpr.eqns for code in jaxprs_in_params(eqn.params)]
    return max(sizes + inner, default=0)


def readable(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.2f} MB"
