"""One live job for each file. The operating system holds the lock, so it ends with the process."""

import contextlib
import errno
import os
import time
from collections.abc import Iterator
from pathlib import Path

from jax.sharding import Mesh

from lattice.backends import devices
from lattice.storage import atomic, open_files

_PATIENCE = 2.0  # seconds for a job that has ended to remove its marker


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
    """Yield whether the path was free. Each write replaces the file, so the lock is on a marker beside it.

    A marker is closed before it is removed, and another job could lock it in between. So its holder first
    gives it a length, which means that it is about to go.
    """
    marker = path.with_name(f"{atomic.hidden_prefix(path)}lock")
    deadline, held = time.monotonic() + _PATIENCE, False
    while True:
        with atomic.explained(path):
            mode = os.O_RDONLY if marker.exists() and not os.access(marker, os.W_OK) else os.O_RDWR
            descriptor = os.open(marker, mode | os.O_CREAT | getattr(os, "O_NOFOLLOW", 0), 0o666)
        try:
            if not open_files.lock(descriptor):
                yield False
                return
            # A marker that outstays the deadline is that of a job which was killed at its very end.
            going = os.fstat(descriptor).st_size > 0 and time.monotonic() < deadline
            if held := _is_at(descriptor, marker) and not going:
                _resize(descriptor, 0)
                yield True
                return
        finally:
            if held:
                _close_and_remove(descriptor, marker)
            else:
                os.close(descriptor)
        time.sleep(0.01)


def _close_and_remove(descriptor: int, marker: Path) -> None:
    announced = _resize(descriptor, 1)
    os.close(descriptor)
    with contextlib.suppress(OSError):
        if not announced or marker.stat().st_size:  # or else another job has taken it over
            marker.unlink()


def _resize(descriptor: int, length: int) -> bool:
    """False on a full disk, or for a marker that another user left. It serves as a lock all the same."""
    try:
        os.ftruncate(descriptor, length)
    except OSError:
        return False
    return True


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
