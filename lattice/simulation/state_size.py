"""Refuse a state that cannot fit in memory, before any of it is made."""

from collections.abc import Mapping

import jax
import numpy as np

from lattice.core.memory import readable, require_memory
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.topologies.grid import Grid

_COPIES = 3.5  # the start, the state before and after a step, and some sums
# For each cell of a grid with borders, the compiler works out constants. It aborts if memory runs out then.
_BORDER_BYTES = 80


def check_state_size(system: System, setting: Setting) -> None:
    """Compare the state of a run with the memory of the devices that will hold it."""
    size = anatomy(system).layout(setting.shape).size * setting.dtype.itemsize
    devices = jax.local_devices()[:1] if setting.mesh is None else setting.mesh.local_devices
    share = 1 if setting.mesh is None else len(devices) / setting.mesh.size
    topologies = (getattr(part, "topology", None) for _, part in anatomy(system).parts[1:])
    bordered = sum(grid.n for grid in topologies if isinstance(grid, Grid) and not grid.periodic)
    need = (_COPIES * size + _BORDER_BYTES * bordered) * share
    what = f"a run of cells with the shape {setting.shape}, whose state takes {readable(size)},"
    advice = "use fewer cells" + ', or dtype="float32"' * (setting.dtype.itemsize > 4)
    # An accelerator reports its own memory. A CPU reports nothing.
    room = sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
    if need > room:
        require_memory(what, need, advice)


def check_given_size(state: Mapping[str, object]) -> None:
    """A broadcast or mapped array takes no memory until it is copied."""
    size = sum(values.nbytes for values in state.values() if isinstance(values, np.ndarray))
    require_memory("copies of the given state", 2 * size, "use fewer cells")
