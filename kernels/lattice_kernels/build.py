"""Find the system's C++ compiler, build a kernel with it, and hand that to JAX."""

import ctypes
import errno
import functools
import hashlib
import os
import re
import shlex
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

import jax
import jaxlib

from lattice_kernels import cache
from lattice_kernels.cores import allotted_cores
from lattice_kernels.errors import CannotFuse, fault_of_machine
from lattice_kernels.operations import LIBM

TEMPLATES = Path(__file__).parent / "templates"

# No -ffast-math: NaN must stay NaN. Integers wrap, as they do in XLA.
_FLAGS = (
    *("-std=c++17", "-O3", "-fno-trapping-math", "-fno-math-errno", "-ffp-contract=fast", "-fwrapv"),
    *("-fno-exceptions", "-fvisibility=hidden", "-fPIC", "-shared", "-pthread", "-w", "-Wno-psabi"),
)
_LIBMVEC_LETTERS = {16: "b", 32: "d", 64: "e"}  # on x86-64, by the bytes of a vector
_loaded: dict[str, ctypes.CDLL] = {}
_registering = threading.Lock()
# Why a library could not be loaded, so that no more are compiled in vain.
_unloadable: dict[tuple["Compiler", tuple[cache.Cache, ...]], str] = {}


@dataclass(frozen=True)
class Compiler:
    """A compiler that works, with the flags for this processor."""

    command: tuple[str, ...]
    version: str
    macros: str  # what it predefines: its own version and every feature of the processor

    @property
    def vector_bytes(self) -> int:
        return 64 if "__AVX512DQ__" in self.macros else 32 if "__AVX2__" in self.macros else 16

    @property
    def flags(self) -> tuple[str, ...]:
        # Clang would split each 64-byte vector in two.
        splits = "__clang__" in self.macros and self.vector_bytes == 64
        return (*_FLAGS, "-mprefer-vector-width=512") if splits else _FLAGS


def find_compiler() -> Compiler:
    """The compiler that `CXX` names, or else the first of c++, g++ and clang++ on the path."""
    if not hasattr(os, "geteuid"):
        raise fault_of_machine("its kernels need a POSIX system. On Windows, WSL provides one")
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
    raise fault_of_machine(f"no working C++ compiler was found (tried {tried})")


def _run(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise fault_of_machine(f"the C++ compiler could not be started: {error}") from error


def register(generated: str, real: str) -> str:
    """Compile generated code into the templates, and return its name as a target of `jax.ffi`.

    Args:
        generated: The text of a `Source`.
        real: "f64" or "f32", the type that fills one vector register.
    """
    compiler = find_compiler()
    lanes = compiler.vector_bytes * 8 // int(real[1:])
    math = _math_functions(generated, real, compiler)
    head = [f"#define LANES {lanes}", f"#define REAL {real}", '#include "normals.h"']
    draws = f"constexpr int DRAWS = {generated.count('NORMAL(')};"
    source = "\n".join([*head, *math, generated, draws, '#include "entry.h"', ""])
    templates = [path.read_text() for path in sorted(TEMPLATES.glob("*.h"))]
    key = [source, *templates, *compiler.command, *compiler.flags, compiler.macros, jaxlib.__version__]
    name = "lattice_" + hashlib.sha256("\0".join(key).encode()).hexdigest()[:32]
    if name not in _loaded:
        library = _load(name, source, compiler)
        with _registering:  # two threads may each have loaded a copy, and XLA takes only one under a name
            if name not in _loaded:
                jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(library.advance), platform="cpu")
                _loaded[name] = library
    ctypes.c_int.in_dll(_loaded[name], "allotted_cores").value = allotted_cores()
    return name


def _math_functions(generated: str, real: str, compiler: Compiler) -> list[str]:
    """Define each C function in use for vectors: by glibc's vector version if there is one, else by lane."""
    lines, vector_bytes = [], compiler.vector_bytes
    for function in sorted(set(re.findall(r"\bv_(\w+)\(", generated))):
        arity = LIBM[function]
        for kind, scalar in (("f64", function), ("f32", function + "f")):
            lanes = vector_bytes * 8 // int(kind[1:])
            symbol = f"_ZGV{_LIBMVEC_LETTERS[vector_bytes]}N{lanes}{'v' * arity}_{scalar}"
            if scalar == "exp":
                lines.append("INLINE f64 v_exp(f64 x) { return inline_exp(x); }")
            elif kind == real and "__x86_64__" in compiler.macros and hasattr(_libmvec(), symbol):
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


def _load(name: str, source: str, compiler: Compiler) -> ctypes.CDLL:
    """Load a kernel, and compile it first if no cache has it."""
    places = cache.caches()
    if (content := cache.stored(name, places)) is None:
        if cause := _unloadable.get((compiler, places)):
            raise fault_of_machine(cause)
        content = _compile(source, compiler)
    try:
        return cache.load(name, content, places)
    except CannotFuse as error:
        raise fault_of_machine(_unloadable.setdefault((compiler, places), str(error))) from None


def _compile(source: str, compiler: Compiler) -> bytes:
    try:
        with tempfile.TemporaryDirectory() as scratch:
            text, library = Path(scratch, "kernel.cpp"), Path(scratch, "kernel.so")
            text.write_text(source)
            paths = ["-I", str(TEMPLATES), "-I", jax.ffi.include_dir(), str(text), "-o", str(library)]
            program, *options = compiler.command  # the user's flags come last, and so prevail
            answer = _run(
                [program, *compiler.flags, *options, *paths, *(["-lmvec"] * ("BY_VECTOR" in source))]
            )
            if answer.returncode == 0:
                return library.read_bytes()
    except OSError as error:
        raise _no_scratch(error.strerror or str(error)) from error
    for cause in map(os.strerror, (errno.ENOSPC, errno.EDQUOT)):
        if cause in answer.stderr:
            raise _no_scratch(cause)
    errors = [line for line in answer.stderr.splitlines() if "error" in line]
    raise CannotFuse(f"the C++ compiler failed: {errors[0] if errors else answer.stderr[:300]}")


def _no_scratch(cause: str) -> CannotFuse:
    return fault_of_machine(
        f"the compiler cannot write to the temporary folder ({cause}). Set TMPDIR to a folder with room"
    )
