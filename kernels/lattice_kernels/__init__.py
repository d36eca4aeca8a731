"""Compile the body of a time loop, traced from JAX, to threaded and vectorised C++.

The body may hold elementwise arithmetic on arrays of one shape, and linear sums over neighbours
(`neighbour_sum`) or of a function over edges (`edge_sum`). This package knows nothing of what the arrays
mean. It is private to neurolattice.
"""

from lattice_kernels.build import find_compiler
from lattice_kernels.cores import usable_cores
from lattice_kernels.derivatives.adjoint import Adjoint, Kick, Steps
from lattice_kernels.derivatives.linearised import Linearised, is_float, push_forward, with_some
from lattice_kernels.errors import CannotFuse, worth_a_warning
from lattice_kernels.loop import Loop, Tap
from lattice_kernels.sums.dense import Dense, panels
from lattice_kernels.sums.edges import at_source, edge_sum
from lattice_kernels.sums.exchange import Everyone, Fanout, Sparse, neighbour_sum
from lattice_kernels.sums.grids import Correlation, Window, shifted
from lattice_kernels.sums.lags import (
    Lags,
    lagged_at_source,
    lagged_sum,
    pushed_sums,
    scaled_at_source,
    scaled_sum,
)

__all__ = [
    "Adjoint",
    "CannotFuse",
    "Correlation",
    "Dense",
    "Everyone",
    "Fanout",
    "Kick",
    "Lags",
    "Linearised",
    "Loop",
    "Sparse",
    "Steps",
    "Tap",
    "Window",
    "at_source",
    "edge_sum",
    "find_compiler",
    "is_float",
    "lagged_at_source",
    "lagged_sum",
    "neighbour_sum",
    "panels",
    "push_forward",
    "pushed_sums",
    "scaled_at_source",
    "scaled_sum",
    "shifted",
    "usable_cores",
    "with_some",
    "worth_a_warning",
]
