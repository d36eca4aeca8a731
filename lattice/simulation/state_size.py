"""Refuse a state that cannot fit in memory, before any of it is made."""

from collections.abc import Mapping

import numpy as np
from jax.sharding import Mesh

from lattice.core import platform
from lattice.core.memory import readable, require_device_memory, require_memory
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.simulation.device_split import divides_evenly
from lattice.topologies.grid import Grid

_COPIES = 3.5  # the start, the state before and after a step, and some sums
# For each cell of a grid with borders, the compiler works out constants. It aborts if memory runs out then.
_BORDER_BYTES = 80


def check_state_size(system: System, setting: Setting) -> None:
    """Compare the state of a run with the memory of the devices that will hold it."""
    size = anatomy(system).layout(setting.shape).size * setting.dtype.itemsize
    mesh = setting.mesh
    devices = mesh.local_devices if isinstance(mesh, Mesh) else [platform.current_device()]
    parts = mesh.size if mesh is not None and divides_evenly(setting) else 1
    topologies = (getattr(part, "topology", None) for _, part in anatomy(system).parts[1:])
    bordered = sum(grid.n for grid in topologies if isinstance(grid, Grid) and not grid.periodic)
    what = f"a run of cells with the shape {setting.shape}, whose state takes {readable(size)},"
    advice = "use fewer cells" + ', or dtype="float32"' * (setting.dtype.itemsize > 4)
    on_host = _BORDER_BYTES * bordered + (_COPIES * size if platform.is_cpu(devices[0]) else 0)
    require_memory(what, on_host * len(devices) / parts, advice)
    require_device_memory(what, _COPIES * size / parts, f"{advice}, or more devices=", devices)


def check_given_size(state: Mapping[str, object]) -> None:
    """A broadcast or mapped array takes no memory until it is copied."""
    size = sum(values.nbytes for values in state.values() if isinstance(values, np.ndarray))
    require_memory("copies of the given state", 2 * size, "use fewer cells")
