"""The cells of one run, split by rows over several devices."""

import jax
import numpy as np

from lattice.backends.devices import to_devices
from lattice.core import checks
from lattice.core.arrays import Array, State, Tree
from lattice.core.protocol import Setting
from lattice.topologies.graph import Graph


def distribute(tree: Tree, setting: Setting) -> Tree:
    """Give each device its rows of the arrays with one value per cell, and a copy of the other arrays.

    Graphs stay where they are, since the devices read only their tables.
    """
    mesh, shape = setting.mesh, setting.shape
    if mesh is None or checks.is_transformed(tree):  # inside `jit`, the compiler places them
        return tree

    def place(leaf: Array | Graph) -> Array | Graph:
        if isinstance(leaf, Graph):
            return leaf
        per_cell = np.ndim(leaf) == len(shape) and np.shape(leaf)[:1] == shape[:1]
        return to_devices(leaf, mesh, split=per_cell and divides_evenly(setting))

    return jax.tree.map(place, tree, is_leaf=lambda node: isinstance(node, Graph))


def distribute_pasts(pasts: State, setting: Setting) -> State:
    """Give each device all times of its own rows."""
    if setting.mesh is None or checks.is_transformed(pasts):
        return pasts
    return to_devices(pasts, setting.mesh, split=divides_evenly(setting), axis=1)


def divides_evenly(setting: Setting) -> bool:
    """Otherwise JAX splits an array only within a compiled function, and each device keeps a copy between."""
    return setting.shares is not None and not setting.shares.spare_rows
