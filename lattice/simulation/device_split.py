"""The cells of one run, split by rows over several devices."""

import jax
import numpy as np

from lattice.backends.devices import to_devices
from lattice.core import checks
from lattice.core.arrays import Array, State, Tree
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.topologies.graph import Graph


def check_split(system: System, setting: Setting) -> None:
    """Refuse a system that cannot be split over the devices of the setting."""
    if setting.mesh is None:
        return
    count, rows = setting.mesh.size, (*setting.shape, 1)[0]
    for prefix, part in anatomy(system).parts:
        if isinstance(part, Graph):
            raise ValueError(
                f'devices= splits grids, but "{prefix[:-1]}" has a graph, whose every step would need all '
                "cells on every device; leave devices out, or give it to lt.sweep"
            )
    if rows % count:
        fitting = next(n for n in range(count, 0, -1) if rows % n == 0)
        below = f"{rows - rows % count} or " * (rows > count)
        raise ValueError(
            f"{count} devices cannot share the {rows} rows of cells of shape {setting.shape} evenly; "
            f"use devices={fitting}, or {below}{rows - rows % count + count} rows"
        )


def distribute(tree: Tree, setting: Setting) -> Tree:
    """Give each device its rows of the arrays with one value per cell, and a copy of the other arrays."""
    mesh, shape = setting.mesh, setting.shape
    if mesh is None or checks.is_transformed(tree):  # inside `jit`, the compiler places them
        return tree

    def place(leaf: Array) -> Array:
        return to_devices(leaf, mesh, split=np.ndim(leaf) == len(shape) and np.shape(leaf)[0] == shape[0])

    return jax.tree.map(place, tree)


def distribute_pasts(pasts: State, setting: Setting) -> State:
    """Give each device all times of its own rows."""
    if setting.mesh is None or checks.is_transformed(pasts):
        return pasts
    return to_devices(pasts, setting.mesh, axis=1)
