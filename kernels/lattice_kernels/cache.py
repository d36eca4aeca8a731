"""Keep compiled libraries on the disk, and load them from there.

Each kernel has a folder. A library in it is named by its own digest, because loading a damaged one can crash,
and by a random word, because two processes may compile at once. So no file is ever replaced or removed
that a process may have loaded, which would end that process on a network's file system.
"""

import contextlib
import ctypes
import hashlib
import os
import stat
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

from lattice_kernels.errors import fault_of_machine

WAY_OUT = "Set LATTICE_CACHE to a folder of your own, with room, from which programs may be run"
_warned: set[Path] = set()


@dataclass(frozen=True)
class Cache:
    """A folder of kernels. Its methods raise `OSError` if it cannot be used."""

    folder: Path
    temporary: bool = False

    def find(self, name: str) -> Path | None:
        """A library that is whole, and that no other user can have changed."""
        if not (self.folder / name).is_dir():
            return None
        for path in sorted(self._place(name).glob("*.so")):
            with contextlib.suppress(OSError):
                status = path.lstat()
                trusted = stat.S_ISREG(status.st_mode) and not _others_may_change(status)
                if trusted and path.name.startswith(_digest(path.read_bytes())):
                    return path
        return None

    def add(self, name: str, content: bytes) -> Path:
        """Write a library."""
        place = self._place(name)
        for missing in reversed([path for path in (place, *place.parents) if not path.exists()]):
            missing.mkdir(mode=0o755 if missing == place else 0o700, exist_ok=True)
        place = self._place(name)  # again, as another user may have been quicker to make a folder
        path = place / f"{_digest(content)}-{os.urandom(4).hex()}.so"
        try:
            with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o644)) as file:
                file.write(content)
        except OSError:
            path.unlink(missing_ok=True)
            raise
        return path

    def _place(self, name: str) -> Path:
        """The folder of a kernel, unless another user could put a library there for us to run."""
        if not (folder := self.folder).is_absolute():
            raise OSError("the user has no home folder")
        # Whoever may write to a folder above can swap ours for another, unless it is sticky like /tmp. The
        # system's temporary folder is trusted as it is, since the compiler works there in any case.
        above = () if self.temporary else folder.parents
        for path in *above, folder, folder / name:
            if os.path.lexists(path) and _others_may_change(path.lstat(), sticky_protects=path in above):
                raise OSError(f'other users own or may write to "{path}"; chmod go-w takes that right away')
        return folder / name


def caches() -> tuple[Cache, ...]:
    """`LATTICE_CACHE` or a folder in the user's cache, and then a private temporary one."""
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    named = os.environ.get("LATTICE_CACHE") or f"{os.environ.get('XDG_CACHE_HOME') or usual}/neurolattice"
    named = os.path.expanduser(named)  # which leaves the ~ if there is no home
    found = [Cache(Path(named if named.startswith("~") else os.path.realpath(named)))]
    with contextlib.suppress(OSError):  # no temporary folder can be written to
        found.append(Cache(Path(tempfile.gettempdir(), f"neurolattice-{os.geteuid()}"), temporary=True))
    return tuple(found)


def stored(name: str, places: tuple[Cache, ...]) -> bytes | None:
    """The library of a kernel, if any of the caches has it."""
    for cache in places:
        with contextlib.suppress(OSError):
            if path := cache.find(name):
                return path.read_bytes()
    return None


def load(name: str, content: bytes, places: tuple[Cache, ...]) -> ctypes.CDLL:
    """Load a library from the first cache that has it or takes it, and that lets it run."""
    faults: list[str] = []
    for cache in places:
        try:
            library = ctypes.CDLL(str(cache.find(name) or cache.add(name, content)))
        except OSError as error:
            faults.append(f'"{cache.folder}" ({_cause(error, cache.folder)})')
            continue
        if faults and places[0].folder not in _warned:
            _warned.add(places[0].folder)
            warnings.warn(
                f'Kernels are kept in "{cache.folder}", as their cache cannot be used: {faults[0]}. '
                f"{WAY_OUT}.",
                stacklevel=1,
            )
        return library
    raise fault_of_machine(f"no kernel can be kept in and run from {' or '.join(faults)}. {WAY_OUT}")


def _cause(error: OSError, folder: Path) -> str:
    """The loader has no error numbers, and its words for `noexec` are "failed to map segment"."""
    with contextlib.suppress(OSError):
        if error.errno is None and os.statvfs(folder).f_flag & getattr(os, "ST_NOEXEC", 0):
            return "its file system is mounted noexec"
    return error.strerror or str(error)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _others_may_change(status: os.stat_result, sticky_protects: bool = False) -> bool:
    """Whether anyone but this user and root owns a file or folder, or may write to it."""
    if status.st_uid not in (os.geteuid(), 0) or stat.S_ISLNK(status.st_mode):
        return True
    if sticky_protects and status.st_mode & stat.S_ISVTX:
        return False
    by_group = status.st_mode & stat.S_IWGRP and not _is_private_group(status.st_gid)
    return bool(by_group or status.st_mode & stat.S_IWOTH)


def _is_private_group(number: int) -> bool:
    """Whether a group is this user's alone. Many systems make one, and let it write to new files."""
    import grp
    import pwd

    try:
        user, group = pwd.getpwuid(os.geteuid()), grp.getgrgid(number)
    except KeyError:
        return False
    own = number == user.pw_gid != 0 and group.gr_name == user.pw_name
    return own and set(group.gr_mem) <= {user.pw_name}
