"""Which files are in use. None of them may be removed: Windows refuses, and NFS leaves litter."""

import atexit
import contextlib
import errno
import gc
import io
import mmap
import os
import weakref
from pathlib import Path

import numpy as np

_Identity = tuple[int, int]  # of a file, whatever its name

_maps: dict[mmap.mmap, _Identity] = {}
_set_aside: dict[
    _Identity, tuple[Path, io.FileIO, int]
] = {}  # its name, its lock, and the process to remove it


def lock(descriptor: int) -> bool:
    """Lock a file until it is closed, or return False if another holds it.

    A system without locks, such as the file system of some clusters, lets all pass.
    """
    try:
        try:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except ImportError:
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)  # type: ignore[attr-defined]
    except ImportError:
        return True
    except OSError as error:
        return error.errno not in (errno.EAGAIN, errno.EACCES)
    return True


def map_array(file: io.FileIO, dtype: np.dtype, offset: int, shape: tuple[int, ...]) -> np.ndarray:
    """A read-only array in a file, which is in use until the array and all its views are gone."""
    array = np.memmap(file, dtype, "r", offset, shape)
    assert isinstance(array.base, mmap.mmap)
    _maps[array.base] = _identity(os.fstat(file.fileno()))
    weakref.finalize(array, _unmap, array.base).atexit = False
    return array


def is_mapped(path: Path) -> bool:
    """Whether an array of this process lies in a file."""
    try:
        identity = _identity(path.stat())
    except OSError:
        return False
    if identity in list(_maps.values()):
        gc.collect()  # it may be an array that nothing can reach
    return identity in list(_maps.values())


def remove_when_unmapped(path: Path) -> None:
    """Remove a file after its last array. Until then, a lock tells other processes that it is in use."""
    with contextlib.suppress(OSError):
        file = io.FileIO(path, "r+" if os.access(path, os.W_OK) else "r")
        lock(file.fileno())
        identity = _identity(os.fstat(file.fileno()))
        _set_aside[identity] = path, file, os.getpid()
        _remove_unless_mapped(identity)


def remove_if_abandoned(path: Path) -> None:
    """Remove a file of the package's own, unless a live process holds its lock."""
    with contextlib.suppress(OSError):
        if not is_mapped(path):
            with io.FileIO(path, "r+" if os.access(path, os.W_OK) else "r") as file:
                abandoned = lock(file.fileno())
            if abandoned:
                path.unlink()


def _unmap(mapping: mmap.mmap) -> None:
    identity = _maps.pop(mapping)
    if identity in _set_aside:
        with contextlib.suppress(BufferError):  # the user has made another array from the map itself
            mapping.close()
        _remove_unless_mapped(identity)


def _remove_unless_mapped(identity: _Identity) -> None:
    if identity not in list(_maps.values()):
        _remove(identity)


def _remove(identity: _Identity) -> None:
    with contextlib.suppress(KeyError, OSError):
        path, file, process = _set_aside.pop(identity)
        file.close()
        if process == os.getpid():
            path.unlink()


@atexit.register
def _remove_all() -> None:
    """Arrays that outlive the program cannot be unmapped safely. Their files go a moment before they do."""
    for identity in list(_set_aside):
        _remove(identity)


def _identity(status: os.stat_result) -> _Identity:
    return status.st_dev, status.st_ino
