"""Where Linux keeps the limits that a container or a batch job puts on this process. See cgroups(7)."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def folders(controller: str) -> list[Path]:
    """The folders of this process's control group and of all above it, whose limits hold too.

    A machine may mount version 1, version 2 or both, and the versions name their files differently. So look
    for the files of both in each folder. The list is empty on a system without control groups.

    Args:
        controller: "cpu" or "memory".
    """
    groups = _groups()
    found = []
    for root, mount, kind, options in _mounts():
        if kind == "cgroup2":
            group = groups.get("")
        else:
            group = groups.get(controller) if kind == "cgroup" and controller in options else None
        if group is not None:
            # A container mounts only its own part of the tree, and may know that part by another name.
            inside = group.is_relative_to(root) and ".." not in group.relative_to(root).parts
            below = group.relative_to(root) if inside else PurePosixPath()
            found += [Path(mount, folder) for folder in (below, *below.parents)]
    return list(dict.fromkeys(found))


def numbers(path: Path) -> list[int]:
    """The numbers in a file of limits. There are none if it is missing, or says "max" or -1 for no limit."""
    words = " ".join(_lines(path)).split()
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _groups() -> dict[str, PurePosixPath]:
    """This process's group for each controller of version 1, and under "" its group in version 2."""
    groups: dict[str, PurePosixPath] = {}
    for line in _lines(PROCESS / "cgroup"):
        if len(fields := line.split(":", 2)) == 3:
            groups |= dict.fromkeys(fields[1].split(","), PurePosixPath(fields[2]))
    return groups


def _mounts() -> Iterator[tuple[str, str, str, list[str]]]:
    """Of each mount: the part of its file system that it shows, its place, its type and its options."""
    for line in _lines(PROCESS / "mountinfo"):
        if len(fields := line.split(" ")) >= 10:
            _, _, _, root, mount, *_, kind, _, options = fields
            yield _unescaped(root), _unescaped(mount), kind, options.split(",")


def _unescaped(path: str) -> str:
    """The table of mounts writes spaces and backslashes in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
