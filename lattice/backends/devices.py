"""The `devices=` argument, and moving arrays between the host and several devices."""

import numbers
import reprlib
from typing import cast

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from lattice.core import checks
from lattice.core.arrays import Array, Tree

AXIS = "devices"


def resolve_devices(devices: object) -> Mesh | None:
    """A mesh with the one axis `AXIS`, from None, "all", a count or a list of devices. None gives None."""
    if devices is None:
        return None
    if isinstance(devices, AbstractMesh):  # that of the surrounding program: see users_mesh.py
        return cast(Mesh, devices)
    available = jax.devices()
    if isinstance(devices, str) and devices == "all":
        chosen = available
    elif isinstance(devices, numbers.Real) and not isinstance(devices, bool):
        count = checks.whole("devices", devices, 1)
        if count > len(available):
            hint = f"; JAX_NUM_CPU_DEVICES={count} makes virtual ones" * (available[0].platform == "cpu")
            raise ValueError(f"devices={count}, but JAX sees only {len(available)}{hint}")
        chosen = available[:count]
    elif isinstance(devices, list | tuple) and devices and all(isinstance(d, jax.Device) for d in devices):
        chosen = list(devices)
    else:
        raise ValueError(
            f'devices must be "all", a count or a list from jax.devices(), got {reprlib.repr(devices)}'
        )
    if len(set(chosen)) < len(chosen) or len({device.platform for device in chosen}) > 1:
        raise ValueError(f"devices must be distinct and of one kind, got {chosen}")
    processes = {device.process_index for device in chosen}
    if processes != {jax.process_index()} and len(processes) < jax.process_count():
        raise ValueError(
            f"devices must belong to this process or come from all {jax.process_count()} processes, got "
            f'{chosen}; pass "all" or jax.local_devices()'
        )
    return Mesh(np.array(chosen), (AXIS,))


def spans_processes(mesh: Mesh | None) -> bool:
    """Whether other processes take part, so that all must make the same calls in the same order."""
    return mesh is not None and len({device.process_index for device in mesh.devices.flat}) > 1


def to_devices(tree: Tree, mesh: Mesh, split: bool = True, axis: int = 0) -> Tree:
    """Split each array evenly along an axis, or else copy it to every device.

    Every process must hold the same values.
    """
    sharding = NamedSharding(mesh, PartitionSpec(*[None] * axis, AXIS) if split else PartitionSpec())

    def place(leaf: Array) -> jax.Array:
        if isinstance(leaf, jax.Array) and leaf.sharding.is_equivalent_to(sharding, leaf.ndim):
            return jax.device_put(leaf, sharding)
        whole = to_host(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, whole.__getitem__)

    return jax.tree.map(place, tree)


def to_host(tree: Tree) -> Tree:
    """Each array whole, in NumPy. If some are split across processes, all of these must call it."""

    def fetch(leaf: Array) -> np.ndarray:
        if isinstance(leaf, jax.Array) and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
            from jax.experimental import multihost_utils

            leaf = multihost_utils.process_allgather(leaf, tiled=True)
        return np.asarray(leaf)

    return jax.tree.map(fetch, tree)


def poll(value: int, mesh: Mesh | None) -> list[int]:
    """A small number from each process that takes part, the first process's first."""
    if not spans_processes(mesh):
        return [int(value)]
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(np.int32(value)).tolist()


def writes_files(mesh: Mesh | None) -> bool:
    """Whether this process is the one that writes what all of them have computed."""
    return not spans_processes(mesh) or jax.process_index() == 0
