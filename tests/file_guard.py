"""Notices, on Linux, when a file that this process has open or mapped is removed, replaced or renamed."""

import contextlib
import os
import sys
from pathlib import Path

_lists = []


@contextlib.contextmanager
def guarding():
    """Yield a list of the offences. They are not raised, since code that tidies up ignores errors."""
    _lists.append(offences := [])
    try:
        yield offences
    finally:
        _lists.pop()


def _in_use():
    paths = {line.split(maxsplit=5)[-1] for line in Path("/proc/self/maps").read_text().splitlines()}
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            paths.add(os.readlink(f"/proc/self/fd/{descriptor}"))
    return paths


def _is_mapped(path):
    """By its inode, since the list of maps keeps the name that a file had when it was opened."""
    status = os.stat(path)
    identity = [f"{os.major(status.st_dev):02x}:{os.minor(status.st_dev):02x}", str(status.st_ino)]
    return any(line.split()[3:5] == identity for line in Path("/proc/self/maps").read_text().splitlines())


def _absolute(path, folder):
    base = os.readlink(f"/proc/self/fd/{folder}") if folder not in (None, -1) else ""
    return os.path.realpath(os.path.join(base, os.fsdecode(path)))


def _audit(event, arguments):
    if not _lists or event not in ("os.remove", "os.rename"):  # which `unlink` and `replace` raise too
        return
    if event == "os.remove":
        paths = [_absolute(*arguments)]
    else:
        source, target = _absolute(*arguments[::2]), _absolute(*arguments[1::2])
        # A file with live arrays in it may step aside, which keeps it whole. On Windows it does not.
        steps_aside = target.endswith(".old") and sys.platform != "win32"
        paths = [target] if steps_aside else [source, target]
    # A file that has a second name loses only the first.
    paths = [path for path in paths if os.path.isfile(path) and os.stat(path).st_nlink == 1]
    _lists[-1] += [(event, path) for path in paths if path in _in_use() or _is_mapped(path)]


if sys.platform == "linux":
    sys.addaudithook(_audit)
