"""What the package never writes is refused before HDF5 reads it."""

import itertools
import json
import re
import shutil
import zlib

import h5py
import numpy as np
import pytest

import lattice as lt
from lattice.storage import netcdf
from tests.storage.test_format import CALL, NET, SAMPLES


def external(file, name, shape, other):
    other.write_bytes(bytes(1000))
    file.create_dataset(name, shape, float, external=[(str(other), 0, 1000)])


def virtual(file, name, shape, other):
    layout = h5py.VirtualLayout(shape, float)
    layout[...] = h5py.VirtualSource(str(other), "x", shape)
    file.create_virtual_dataset(name, layout)


def with_attribute(key, value):
    return lambda file, name, shape, other: file.create_dataset(name, data=np.ones(shape)).attrs.create(
        key, value
    )


def made(**options):
    return lambda file, name, shape, other: file.create_dataset(name, **{"shape": shape} | options)


CHANGES = {
    "text": (made(dtype=h5py.string_dtype()), "text"),
    "bytes": (made(dtype="S8"), "text"),
    "references": (made(dtype=h5py.ref_dtype), "another type"),
    "records": (made(dtype=[("a", float)]), "another type"),
    "external": (external, "external"),
    "virtual": (virtual, "virtual"),
    "soft link": (lambda file, name, *_: file.update({name: h5py.SoftLink(f"/{name}")}), "link"),
    "external link": (
        lambda file, name, _, other: file.update({name: h5py.ExternalLink(other, "x")}),
        "link",
    ),
    "group": (lambda file, name, *_: file.create_group(name), "not an array"),
    "filter": (made(dtype=float, compression="gzip"), "filtered"),
    "never written": (made(dtype=float), "does not hold"),
    "huge": (made(shape=(10**9, 10**9), dtype=float, chunks=(1, 1)), "does not hold"),
    "as objects": (with_attribute("lattice_dtype", "O"), "cannot stand for"),
    "as integers": (with_attribute("dtype", "int64"), "cannot stand for"),
    "array for a type": (with_attribute("dtype", [1.0, 2.0]), "attribute"),
}


@pytest.mark.parametrize(
    "kind, change",
    [
        *itertools.product(["read", "mapped"], CHANGES),
        *itertools.product(["checkpoint"], ["text", "external"]),
    ],
)
def test_an_odd_variable_is_refused(kind, change, tmp_path):
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    path, name = (
        (tmp_path / "checkpoint.nc", "array_1") if kind == "checkpoint" else (tmp_path / "run.nc", "v")
    )
    make, message = CHANGES[change]
    with h5py.File(path, "r+") as file:
        shape = file.pop(name).shape or (2,)
        make(file, name, shape, tmp_path / "other")
        if kind == "mapped":
            file.attrs.update(
                netcdf.header("run", json.loads(file.attrs["lattice_description"]) | {"mapped": [name]})
            )
    with pytest.raises(ValueError, match=f"{path.name}.*damaged.*{message}"):
        if kind == "checkpoint":
            lt.simulate(NET, **CALL, checkpoint=path, stream=tmp_path / "stream.nc")
        else:
            lt.load(path)


@pytest.mark.parametrize("name", ["lattice_format", "lattice_kind", "lattice_description", "lattice_crc32"])
@pytest.mark.parametrize("value", [1.5, [], ["a", "b"], h5py.Empty("i"), np.void(b"ab")], ids=repr)
def test_an_odd_attribute_is_refused(name, value, tmp_path):
    with h5py.File(path := shutil.copy(SAMPLES / "run.nc", tmp_path), "r+") as file:
        file.attrs[name] = value
    with pytest.raises(ValueError, match=r"run\.nc"):
        lt.load(path)


@pytest.mark.parametrize("text", ["[]", "{", "null", "[" * 100_000], ids=lambda text: text[:4])
def test_an_odd_description_is_refused(text, tmp_path):
    with h5py.File(path := shutil.copy(SAMPLES / "run.nc", tmp_path), "r+") as file:
        file.attrs.update(lattice_description=text, lattice_crc32=f"{zlib.crc32(text.encode()):08x}")
    with pytest.raises(ValueError, match=r"run\.nc"):
        lt.load(path)


def test_a_heap_that_hdf5_would_walk_without_end_is_refused(tmp_path):
    """Its first object becomes free space of size 0."""
    data = bytearray((SAMPLES / "run.nc").read_bytes())
    for heap in re.finditer(b"GCOL", bytes(data)):
        data[heap.start() + 16 : heap.start() + 32] = bytes(16)
    (path := tmp_path / "run.nc").write_bytes(data)
    with pytest.raises(ValueError, match="a size in its table of texts is wrong"):
        lt.load(path)
