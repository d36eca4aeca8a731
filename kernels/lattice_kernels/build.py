"""Find the system's C++ compiler, build a kernel with it, and keep the library in a cache."""

import contextlib
import ctypes
import functools
import hashlib
import os
import re
import shlex
import shutil
import stat
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import jax
import jaxlib

from lattice_kernels.errors import CannotFuse
from lattice_kernels.operations import LIBM

TEMPLATES = Path(__file__).parent / "templates"

# No -ffast-math: NaN must stay NaN. Integers wrap, as they do in XLA.
_FLAGS = (
    *("-std=c++17", "-O3", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast", "-fwrapv"),
    *("-fno-exceptions", "-fvisibility=hidden", "-fPIC", "-shared", "-pthread", "-w", "-Wno-psabi"),
)
_LIBMVEC_LETTERS = {16: "b", 32: "d", 64: "e"}  # by the bytes of a vector
_loaded: dict[str, ctypes.CDLL] = {}


@dataclass(frozen=True)
class Compiler:
    """A compiler that works, with the flags for this processor."""

    command: tuple[str, ...]
    version: str
    macros: str  # what it predefines: its own version and every feature of the processor

    @property
    def vector_bytes(self) -> int:
        return 64 if "__AVX512DQ__" in self.macros else 32 if "__AVX2__" in self.macros else 16


def find_compiler() -> Compiler:
    """The compiler that `CXX` names, or else the first of c++, g++ and clang++ on the path."""
    return _probe(os.environ.get("CXX", ""), os.environ.get("PATH", ""))


@functools.cache
def _probe(chosen: str, path: str) -> Compiler:
    candidates = [shlex.split(chosen)] if chosen.strip() else [["c++"], ["g++"], ["clang++"]]
    for program, *options in candidates:
        if found := shutil.which(program, path=path):
            for tuning in (["-march=native"], ["-mcpu=native"], []):
                command = (found, *tuning, *options)
                answer = _run([*command, "-x", "c++", "-dM", "-E", os.devnull])
                if answer.returncode == 0 and (version := re.search('__VERSION__ "(.*)"', answer.stdout)):
                    return Compiler(command, version[1], "\n".join(sorted(answer.stdout.splitlines())))
    tried = f"CXX={chosen}" if chosen.strip() else "c++, g++ and clang++"
    raise CannotFuse(f"no working C++ compiler was found (tried {tried})")


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise CannotFuse(f"the C++ compiler could not be started: {error}") from error


def cache_folder() -> Path:
    """`LATTICE_CACHE`, or a folder in the user's cache."""
    if chosen := os.environ.get("LATTICE_CACHE"):
        return Path(chosen)
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser(usual)) / "neurolattice"


def register(generated: str, real: str) -> str:
    """Compile generated code into the templates, and return its name as a target of `jax.ffi`.

    Args:
        generated: The text of a `Source`.
        real: "f64" or "f32", the type that fills one vector register.
    """
    compiler = find_compiler()
    lanes = compiler.vector_bytes * 8 // int(real[1:])
    math = _math_functions(generated, real, compiler.vector_bytes)
    head = [f"#define LANES {lanes}", f"#define REAL {real}", '#include "normals.h"']
    draws = f"constexpr int DRAWS = {generated.count('NORMAL(')};"
    source = "\n".join([*head, *math, generated, draws, '#include "entry.h"', ""])
    templates = [path.read_text() for path in sorted(TEMPLATES.glob("*.h"))]
    key = [source, *templates, *compiler.command, *_FLAGS, compiler.macros, jaxlib.__version__]
    name = "lattice_" + hashlib.sha256("\0".join(key).encode()).hexdigest()[:32]
    if name not in _loaded:
        library = _load_cached(name) or _compile(name, source, compiler)
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.advance), platform="cpu")
        _loaded[name] = library
    return name


def _math_functions(generated: str, real: str, vector_bytes: int) -> list[str]:
    """Define each C function in use for vectors: by glibc's vector version if there is one, else by lane."""
    lines = []
    for function in sorted(set(re.findall(r"\bv_(\w+)\(", generated))):
        arity = LIBM[function]
        for kind, scalar in (("f64", function), ("f32", function + "f")):
            lanes = vector_bytes * 8 // int(kind[1:])
            symbol = f"_ZGV{_LIBMVEC_LETTERS[vector_bytes]}N{lanes}{'v' * arity}_{scalar}"
            if scalar == "exp":
                lines.append("INLINE f64 v_exp(f64 x) { return inline_exp(x); }")
            elif kind == real and hasattr(_libmvec(), symbol):
                lines.append(f"BY_VECTOR_{arity}({kind}, v_{function}, {symbol})")
            else:
                lines.append(f"BY_LANE_{arity}({kind}, v_{function}, __builtin_{scalar})")
    return lines


@functools.cache
def _libmvec() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libmvec.so.1")
    except OSError:
        return None


def _load_cached(name: str) -> ctypes.CDLL | None:
    # A library ends with the digest of all before it, because loading a damaged one can crash.
    with contextlib.suppress(OSError):
        if (folder := _trusted_folder()) is None:
            return None
        status = (path := folder / f"{name}.so").lstat()
        if stat.S_ISREG(status.st_mode) and not _others_may_change(status):
            content = path.read_bytes()
            if content[-32:] == hashlib.sha256(content[:-32]).digest():
                return ctypes.CDLL(str(path))
    return None


def _trusted_folder() -> Path | None:
    """The cache, made if need be, or None if another user could put a library there for us to run."""
    folder = Path(os.path.realpath(cache_folder()))
    for missing in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
        missing.mkdir(mode=0o700, exist_ok=True)
    for path in folder, *folder.parents:
        # Whoever may write to a folder above can swap ours for another, unless it is sticky like /tmp.
        status = path.stat()
        if _others_may_change(status, sticky_protects=path != folder):
            warnings.warn(
                f'the cache of kernels "{folder}" is not used, since other users own or may write to '
                f'"{path}"; each process compiles anew. Set LATTICE_CACHE to a folder of your own, or take '
                "their right away with chmod go-w",
                stacklevel=1,
            )
            return None
    return folder


def _others_may_change(status: os.stat_result, sticky_protects: bool = False) -> bool:
    """Whether anyone but this user and root owns a file or folder, or may write to it."""
    if sys.platform == "win32":  # which has neither owners nor modes in `stat`
        return False
    if status.st_uid not in (os.geteuid(), 0):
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


def _compile(name: str, source: str, compiler: Compiler) -> ctypes.CDLL:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            text, library = Path(scratch, "kernel.cpp"), Path(scratch, f"{name}.so")
            text.write_text(source)
            paths = ["-I", str(TEMPLATES), "-I", jax.ffi.include_dir(), str(text), "-o", str(library)]
            program, *options = compiler.command  # the user's flags come last, and so prevail
            answer = _run([program, *_FLAGS, *options, *paths, *(["-lmvec"] * ("BY_VECTOR" in source))])
            if answer.returncode:
                errors = [line for line in answer.stderr.splitlines() if "error" in line]
                raise CannotFuse(f"the C++ compiler failed: {errors[0] if errors else answer.stderr[:300]}")
            _store(name, library.read_bytes())
            return _load_cached(name) or ctypes.CDLL(str(library))
    except OSError as error:
        raise CannotFuse(f"the kernel could not be built and loaded: {error}") from error


def _store(name: str, content: bytes) -> None:
    """Put a library in the cache by an atomic rename. A cache that cannot be written only costs time."""
    with contextlib.suppress(OSError):
        if (folder := _trusted_folder()) is None:
            return
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch, name)
            draft.write_bytes(content + hashlib.sha256(content).digest())
            draft.chmod(0o644)  # whatever the umask
            draft.replace(folder / f"{name}.so")
