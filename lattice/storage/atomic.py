"""Writing a file so that a kill, Ctrl-C or a full disk leaves either the old one or the new one."""

import contextlib
import errno
import io
import os
import shutil
import signal
import sys
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any

from lattice.storage import open_files

FilePath = str | os.PathLike[str]


def as_path(name: str, value: object) -> Path:
    """A user's path as an absolute one, with links followed so that a rename does not replace them."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise TypeError(f'{name} must be the path of a file, such as "run.nc", got {value!r}')
    path = Path(os.path.realpath(os.path.expanduser(value)))
    if path.is_dir():
        raise IsADirectoryError(f'{name} must be the path of a file, but "{path}" is a folder')
    if path.exists() and not path.is_file():
        raise ValueError(f'{name} must be the path of a regular file, got "{path}"')
    return path


def check_writable(name: str, path: Path) -> None:
    """Refuse a path now, and not after hours of work."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f'{name}: the folder "{path.parent}" does not exist; create it first')
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise PermissionError(f'{name}: the folder "{path.parent}" cannot be written to; choose another')


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Say which file could not be written, and what became of it."""
    try:
        yield
    except OSError as error:
        advice = "; make room, and call again" * (error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))
        kept = "The file from before is unharmed" if path.exists() else "No file was made there"
        message = f'could not write "{path}": {error.strerror or error}. {kept}{advice}'
        raise OSError(error.errno or errno.EIO, message) from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield the path of a draft, which takes the place of `path` if the block ends well."""
    make_way(path)
    draft = _hidden(path, "draft")
    try:
        with explained(path):
            draft.touch(exist_ok=False)
            yield draft
            publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def make_way(path: Path) -> None:
    """Before a file is written, see that it can be replaced, and clear away what kills left beside it."""
    if sys.platform == "win32" and open_files.is_mapped(path):
        raise PermissionError(
            errno.EACCES,
            f'"{path}" holds the records of a run that is still in use, and Windows cannot replace such a '
            "file; choose another path, or `del` that run and its records first",
        )
    with explained(path):
        for name in os.listdir(path.parent):
            if name.startswith(hidden_prefix(path)) and name.endswith((".draft", ".old")):
                open_files.remove_if_abandoned(path.with_name(name))


def _hidden(path: Path, ending: str) -> Path:
    return path.with_name(f"{hidden_prefix(path)}{os.urandom(6).hex()}.{ending}")


def hidden_prefix(path: Path) -> str:
    """How the names of a file's draft and lock begin. It is short, however long the file's own name."""
    return f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}."


def publish(draft: Path, path: Path) -> None:
    """Rename a draft that is on the disk already, durably."""
    with contextlib.suppress(OSError):
        shutil.copymode(path, draft)
    if open_files.is_mapped(path):
        _replace_mapped(draft, path)
    else:
        os.replace(draft, path)
    with contextlib.suppress(OSError):  # not every system can sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace_mapped(draft: Path, path: Path) -> None:
    """The arrays of an earlier run still read the old file, so it gets a hidden name while they last."""
    old = _hidden(path, "old")
    with uninterrupted():
        try:
            os.link(path, old)  # unlike a rename, it leaves a file at `path` if the process is killed here
        except OSError:  # a file system without hard links
            os.rename(path, old)
        try:
            os.replace(draft, path)
        except OSError:
            if path.exists():
                old.unlink()
            else:
                old.rename(path)
            raise
        open_files.remove_when_unmapped(old)


@contextlib.contextmanager
def shielded(path: Path) -> Iterator[io.FileIO]:
    """Open a file for HDF5, and sync it afterwards. Errors and signals wait until the block has ended.

    HDF5 cannot close a file after a write has failed, and may then crash the process.
    """
    with uninterrupted(), _Patient(path, "r+") as file:
        open_files.lock(file.fileno())  # so that no other job takes it for abandoned
        try:
            yield file
        finally:
            if file.error:
                raise file.error
        os.fsync(file.fileno())


def write_all(file: io.FileIO, data: memoryview) -> None:
    """Write to an unbuffered file, which may take only part of the data at a time."""
    rest = memoryview(data).cast("B")
    while rest:
        rest = rest[io.FileIO.write(file, rest) :]


class _Patient(io.FileIO):
    error: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            write_all(self, data)
        except OSError as error:
            self.error = self.error or error.with_traceback(None)
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Python's handlers of Ctrl-C and SIGTERM wait until the block has ended."""
    with _held(signal.SIGTERM), _held(signal.SIGINT):
        yield


@contextlib.contextmanager
def _held(number: int) -> Iterator[None]:
    handler = signal.getsignal(number)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    heard: list[tuple[int, FrameType | None]] = []
    signal.signal(number, lambda number, frame: heard.append((number, frame)))
    try:
        yield
    finally:
        signal.signal(number, handler)
        if heard:
            handler(*heard[0])
