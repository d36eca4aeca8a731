"""One live job for each file. The operating system holds the lock, so it ends with the process."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jax.sharding import Mesh

from lattice.backends import devices
from lattice.storage import atomic

_BUSY = (errno.EAGAIN, errno.EACCES)


@contextlib.contextmanager
def exclusive(name: str, path: Path, mesh: Mesh | None) -> Iterator[None]:
    """Hold the path of the argument `name`. Of the processes of one job, the one that writes holds it."""
    with contextlib.ExitStack() as stack:
        free = not devices.writes_files(mesh) or stack.enter_context(_locked(path))
        if not all(devices.poll(free, mesh)):
            raise BlockingIOError(
                errno.EAGAIN,
                f'{name} "{path}" is in use by a job that is still running, and was left untouched; '
                "wait for that job, stop it, or choose another path",
            )
        yield


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[bool]:
    """Yield whether the path was free. Each write replaces the file, so the lock is on one beside it."""
    marker = path.with_name(f"{atomic.hidden_prefix(path)}lock")
    while True:
        with atomic.explained(path):
            mode = os.O_RDONLY if marker.exists() and not os.access(marker, os.W_OK) else os.O_RDWR
            descriptor = os.open(marker, mode | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            if not _acquire(descriptor):
                yield False
                return
            if _is_at(descriptor, marker):  # or else a job that has just ended removed it
                try:
                    yield True
                finally:
                    with contextlib.suppress(OSError):
                        marker.unlink()
                return
        finally:
            os.close(descriptor)


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False


def _acquire(descriptor: int) -> bool:
    """False if another holds the lock. A file system without locks, as on some clusters, lets all pass."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _BUSY
    return True
