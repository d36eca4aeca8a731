"""How much memory a result may take."""

import contextlib
import functools
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def memory_budget() -> int:
    """Half of the memory of the machine, or of what a container, a job or `ulimit` allows if that is less."""
    return min([_machine_limit(), *_room_under_ulimits()]) // 2


def require_memory(what: str, size: float, advice: str) -> None:
    """Refuse work that takes `size` bytes at its peak, if all the memory is less than that."""
    if size > 2 * memory_budget():
        gc.collect()  # under `ulimit`, the arrays of an earlier run may still count
    if size > (limit := 2 * memory_budget()):
        raise ValueError(
            f"{what} would take {readable(size)} of memory, and there is {readable(limit)}; {advice}"
        )


def readable(size: float) -> str:
    """A number of bytes."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:,.2f} MB"


@functools.cache
def _machine_limit() -> int:
    limits = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):  # only Linux has control groups
        for path in _cgroup_files():
            with contextlib.suppress(ValueError, OSError):  # a group without a limit has no file, or "max"
                limits.append(int(path.read_text()))
    return min((limit for limit in limits if limit > 0), default=16 * 10**9)


def _cgroup_files() -> Iterator[Path]:
    """The files with the limits of this process's control group and all above it. See cgroups(7)."""
    groups: dict[str, PurePosixPath] = {}
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        groups |= dict.fromkeys(controllers.split(","), PurePosixPath(path))
    for line in (_PROCESS / "mountinfo").read_text(errors="replace").splitlines():
        _, _, _, root, mount, *_, kind, _, options = line.split(" ")
        if kind == "cgroup2":
            group, name = groups.get(""), "memory.max"
        elif kind == "cgroup" and "memory" in options.split(","):
            group, name = groups.get("memory"), "memory.limit_in_bytes"
        else:
            continue
        # A container mounts only its own part of the tree.
        below = group.relative_to(root) if group and group.is_relative_to(root) else PurePosixPath()
        yield from (Path(mount, folder, name) for folder in (below, *below.parents))


def _room_under_ulimits() -> Iterator[int]:
    """What `ulimit -v` and `-d` leave. They count reserved addresses, of which JAX holds gigabytes."""
    if sys.platform == "win32":
        return
    import resource

    for kind, column in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = 0
            with contextlib.suppress(OSError):
                pages = int((_PROCESS / "statm").read_text().split()[column])
            yield max(limit - pages * resource.getpagesize(), 0)
