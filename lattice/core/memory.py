"""How much memory work may take: on the host, where NumPy keeps arrays, and on the devices of JAX."""

import contextlib
import functools
import gc
import os
import re
import sys
from collections.abc import Iterator, Sequence

import jax
from lattice_kernels import cgroups

from lattice.core import platform

# Above "memory.high" a process is not killed, but slowed almost to a halt. The last is of version 1.
_LIMIT_FILES = "memory.max", "memory.high", "memory.limit_in_bytes"


def memory_budget() -> int:
    """Half of the memory of the host, or of what a container, a job or `ulimit` allows if that is less."""
    return min([_machine_limit(), *_room_under_ulimits()]) // 2


def device_budget(devices: Sequence[jax.Device] = ()) -> int:
    """Half of the memory that each of these local devices has, or else the current one.

    Devices that tell of no memory of their own share that of the host.
    """
    return _own_memory(devices) // 2 or memory_budget() // max(len(devices), 1)


def require_memory(what: str, size: float, advice: str) -> None:
    """Refuse work that takes `size` bytes at its peak, if all the memory of the host is less than that."""
    if size > 2 * memory_budget():
        gc.collect()  # under `ulimit`, the arrays of an earlier run may still count
    if size > (limit := 2 * memory_budget()):
        raise ValueError(
            f"{what} would take {readable(size)} of memory, and there is {readable(limit)}; {advice}"
        )


def require_device_memory(what: str, size: float, advice: str, devices: Sequence[jax.Device] = ()) -> None:
    """The same for work that takes `size` bytes on each of these local devices, or on the current one."""
    if not (limit := _own_memory(devices)):
        require_memory(what, size * max(len(devices), 1), advice)
    elif size > limit:
        raise ValueError(
            f"{what} would take {readable(size)} of memory on {'each' if len(devices) > 1 else 'the'} "
            f"device, and JAX may use {readable(limit)} there; {advice}"
        )


def readable(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.2f} MB"


def _own_memory(devices: Sequence[jax.Device]) -> int:
    """What JAX may take of the smallest of the devices, or 0 if that is not known.

    On a GPU it is the share XLA_CLIENT_MEM_FRACTION of the card, whether that is preallocated or not.
    A CPU has no statistics, and an allocator may leave a figure out or give -1. What is in use does not
    count, so that the same call always takes the same batches.
    """
    reports = [device.memory_stats() or {} for device in devices or [platform.current_device()]]
    return max(0, min(report.get("bytes_limit", 0) for report in reports))


@functools.cache
def _machine_limit() -> int:
    limits = list(_cgroup_limits())
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min((limit for limit in limits if limit > 0), default=16 * 10**9)


def _cgroup_limits() -> Iterator[int]:
    for folder in cgroups.folders("memory"):
        for name in _LIMIT_FILES:
            yield from cgroups.numbers(folder / name)
        # Version 1 also tells the limit of groups above those that a container can see.
        with contextlib.suppress(OSError):
            statistics = (folder / "memory.stat").read_text()
            yield from map(int, re.findall(r"^hierarchical_memory_limit (\d+)$", statistics, re.MULTILINE))


def _room_under_ulimits() -> Iterator[int]:
    """What `ulimit -v` and `-d` leave. They count reserved addresses, of which JAX holds gigabytes."""
    if sys.platform == "win32":
        return
    import resource

    for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with contextlib.suppress(OSError):
                pages = int((cgroups.PROCESS / "statm").read_text().split()[column])
            yield max(limit - pages * resource.getpagesize(), 0)
