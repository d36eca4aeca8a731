"""What all stored files share: netCDF4, a format version, a description in JSON, and checked arrays."""

import contextlib
import json
import os
import platform
import zlib
from collections.abc import Iterator, Mapping
from math import prod
from pathlib import Path
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple

import jax
import jaxlib
import numpy as np

from lattice.core.memory import require_memory
from lattice.storage import atomic, open_files
from lattice.storage.hdf5_checks import CheckedFile, Malformed, attribute, plain_dataset
from lattice.version import __version__

if TYPE_CHECKING:
    import h5netcdf
    import h5py

FORMAT = 2  # the newest. A file gets the oldest that can hold it: see `stored_classes.format_of`
_BLOCK_BYTES = 2**25
_KINDS = {
    "run": "a saved run, which lt.load opens",
    "checkpoint": "a checkpoint, which the call that made it resumes",
    "stream": "the stream of an unfinished run, which the call that made it resumes from its checkpoint",
}


class Variable(NamedTuple):
    """An array with the names of its axes, in the order that xarray takes."""

    dims: tuple[str, ...]
    values: np.ndarray
    attrs: Mapping[str, object] = {}


def versions() -> str:
    """The versions of what computed a result."""
    found = {"neurolattice": __version__, "python": platform.python_version()}
    found |= {module.__name__: module.__version__ for module in (jax, jaxlib, np)}
    return ", ".join(f"{name} {version}" for name, version in found.items())


def header(kind: str, description: Mapping[str, object], version: int = 1) -> dict[str, object]:
    """The attributes that every file has."""
    text = json.dumps(description)
    return {
        "lattice_format": version,
        "lattice_kind": kind,
        "lattice_description": text,
        "lattice_crc32": f"{zlib.crc32(text.encode()):08x}",
        "versions": versions(),
    }


def write(path: Path, attrs: Mapping[str, object], variables: Mapping[str, Variable]) -> None:
    """Write a whole file, atomically."""
    with atomic.replacing(path) as draft, editing(draft, "w") as file:
        file.attrs.update(attrs)
        for name, variable in variables.items():
            put(file, name, variable)


@contextlib.contextmanager
def editing(path: Path, mode: str) -> Iterator["h5netcdf.File"]:
    """Open a draft as netCDF."""
    import h5netcdf

    with atomic.shielded(path) as raw, h5netcdf.File(raw, mode) as file:
        yield file


def on_disk(values: np.ndarray) -> np.ndarray:
    """An array in a type that netCDF has. A complex number becomes a last axis of two."""
    if values.dtype.kind == "b":
        return values.view(np.int8)
    if values.dtype.kind == "c":
        return values[..., None].view(values.real.dtype)
    return values.astype(np.float32) if values.dtype.name in ("float16", "bfloat16") else values


def declare(file: "h5netcdf.File", name: str, variable: Variable) -> "h5netcdf.Variable":
    """Make room for a variable. Only the shape and the type of its values count."""
    dtype, shape, dims = variable.values.dtype, variable.values.shape, variable.dims
    stored = on_disk(np.zeros((), dtype))
    if stored.ndim:
        shape, dims = (*shape, 2), (*dims, "complex")
    for dim, size in zip(dims, shape):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    if dtype.kind == "U":
        import h5py

        return file.create_variable(name, dims, h5py.string_dtype())
    made = file.create_variable(name, dims, stored.dtype)
    made.attrs.update(variable.attrs)
    if stored.dtype != dtype:
        made.attrs["dtype" if dtype.kind == "b" else "lattice_dtype"] = dtype.name  # xarray knows the first
    return made


def put(file: "h5netcdf.File", name: str, variable: Variable) -> None:
    """Add a variable, block by block in case it is mapped from a file larger than memory."""
    values = np.asarray(variable.values)
    made, checksum = declare(file, name, variable._replace(values=values)), 0
    if values.dtype.kind == "U":
        made[...] = values.astype(object)
        return
    for rows in _blocks(values):
        block = np.asarray(on_disk(values[rows]), order="C")
        made[rows], checksum = block, zlib.crc32(block.data, checksum)
    made.attrs["crc32"] = f"{checksum:08x}"


def _blocks(values: np.ndarray) -> list[slice | EllipsisType]:
    if not values.ndim:
        return [...]
    rows = max(1, _BLOCK_BYTES // max(1, prod(values.shape[1:]) * values.itemsize))
    return [slice(i, min(i + rows, len(values))) for i in range(0, len(values) if values.size else 0, rows)]


class Reader:
    """An open file of ours, of a format that this version knows."""

    def __init__(self, path: Path, raw: CheckedFile, file: "h5py.File", kind: str) -> None:
        self.path, self.raw, self.file = path, raw, file
        with self.guarded():
            found, version = attribute(file, "lattice_kind"), attribute(file, "lattice_format")
        if not isinstance(found, str) or not isinstance(version, int):
            raise ValueError(f'"{path}" is not a {kind} of neurolattice; it was left untouched')
        if version > FORMAT:
            raise ValueError(
                f'"{path}" has format {version}, and neurolattice {__version__} reads up to format {FORMAT}; '
                "upgrade the package"
            )
        if found != kind:
            raise ValueError(f'"{path}" is not a {kind} but {_KINDS.get(found, repr(found))}')
        with self.guarded():
            text = str(attribute(file, "lattice_description"))
            if attribute(file, "lattice_crc32") != f"{zlib.crc32(text.encode(errors='replace')):08x}":
                raise Malformed("the checksum of its description is wrong")
            self.description = json.loads(text)

    def guarded(self) -> contextlib.AbstractContextManager[None]:
        """Blame the file for what is missing or malformed."""
        return _blaming(self.path)

    def offset(self, name: str) -> int | None:
        """Where in the file a variable begins, if it lies there in one piece."""
        return self._dataset(name).id.get_offset()

    def array(self, name: str, lazy: bool = False) -> np.ndarray:
        """A variable, checked. If `lazy`, it is mapped from the file unread, where its layout allows."""
        with self.guarded():
            dataset = self._dataset(name)
            dtype = _type_before_writing(dataset, name)
            if lazy and dataset.ndim and (offset := dataset.id.get_offset()) is not None:
                values = open_files.map_array(self.raw, dataset.dtype, offset, dataset.shape)
            else:
                require_memory(f'"{name}" in "{self.path}"', dataset.nbytes, "open it with xarray")
                values = np.asarray(dataset[...])
                checksum = f"{zlib.crc32(values.data) if values.size else 0:08x}"
                if attribute(dataset, "crc32") not in (None, checksum):
                    raise Malformed(f'the checksum of "{name}" is wrong')
            return from_disk(values, dtype)

    def _dataset(self, name: str) -> "h5py.Dataset":
        return plain_dataset(self.file, name, os.fstat(self.raw.fileno()).st_size)


def _type_before_writing(dataset: "h5py.Dataset", name: str) -> np.dtype:
    """The type that `declare` noted, if it is one that `on_disk` turns into that of the variable."""
    noted = attribute(dataset, "dtype") or attribute(dataset, "lattice_dtype")
    if noted is None or noted == dataset.dtype.name:
        return dataset.dtype
    if noted in ("bool", "float16", "bfloat16", "complex64", "complex128", "complex256"):
        stored = on_disk(np.zeros((), dtype := np.dtype(str(noted))))
        if stored.dtype == dataset.dtype and (not stored.ndim or dataset.shape[-1:] == stored.shape):
            return dtype
    raise Malformed(f'"{name}" holds {dataset.dtype}, which cannot stand for {noted!r}')


def from_disk(values: np.ndarray, dtype: str | np.dtype | None) -> np.ndarray:
    """Undo `on_disk`."""
    dtype = np.dtype(values.dtype if dtype is None else dtype)
    if dtype.kind == "c":
        return values.view(dtype)[..., 0]
    return values.view(dtype) if dtype.itemsize == values.itemsize else values.astype(dtype)


@contextlib.contextmanager
def reading(path: Path, kind: str) -> Iterator[Reader]:
    """Open a file, or say why it is not one of this kind."""
    import h5py

    # HDF5 takes no lock on a file that it is handed. Ours are replaced and never changed, so none is needed.
    with CheckedFile(str(path)) as raw:
        if not b"\x89HDF\r\n\x1a\n".startswith(raw.read(8)):
            raise ValueError(f'"{path}" is not a {kind} of neurolattice; it was left untouched')
        with _blaming(path):
            file = h5py.File(raw, "r")
        with file:
            yield Reader(path, raw, file, kind)


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Malformed as error:
        raise _damaged(path, str(error)) from None
    except ValueError as error:
        if str(path) in str(error):
            raise
        raise ValueError(f'cannot load "{path}": {error}') from error
    except (
        OSError,
        LookupError,
        RuntimeError,
        AttributeError,
        TypeError,
        ArithmeticError,
        MemoryError,
    ) as error:
        raise _damaged(path, f"{type(error).__name__}: {error}") from error


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f'"{path}" is truncated or damaged ({cause}); restore it from a copy, or delete it')
