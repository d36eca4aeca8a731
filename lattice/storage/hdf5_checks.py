"""Reading HDF5 that may be damaged or foreign, without letting the library crash, hang or open other files.

Only what this package writes is let through: plain numbers that lie in the file itself, and attributes that
are one number or one text. Anything else is a `Malformed` before HDF5 reads its content.
"""

import io
import os
import struct
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import h5py
    from _typeshed import WriteableBuffer

_HEAP_START = b"GCOL\x01"
_HEAP_HEADER = struct.Struct("<8xQ")  # the size of the whole heap
_HEAP_OBJECT = struct.Struct("<H6xQ")  # its index, which is 0 for the free space, and its size


class Malformed(Exception):
    """What is wrong with a file, in words that follow its name."""


class CheckedFile(io.FileIO):
    """A file for HDF5 to read, which checks each global heap as HDF5 asks for it.

    These heaps hold the text of attributes. They have no checksum, and HDF5 walks them without end if a size
    is wrong. See "Global Heap" in the HDF5 File Format Specification.
    """

    def readinto(self, buffer: "WriteableBuffer", /) -> int:
        start, view, count = self.tell(), memoryview(buffer).cast("B"), 0
        while count < len(view) and (got := super().readinto(view[count:])):  # one read gives at most 2 GB
            count += got
        if count < len(view):
            view[count:] = bytes(len(view) - count)
        if view[: len(_HEAP_START)] == _HEAP_START:
            self._check_heap(start)
            self.seek(start + count)
        return count

    def _check_heap(self, start: int) -> None:
        [size] = self._fields(_HEAP_HEADER, start)
        position, end = start + _HEAP_HEADER.size, start + size
        if end > os.fstat(self.fileno()).st_size:
            raise Malformed("its table of texts runs past its end")
        while position + _HEAP_OBJECT.size <= end:
            index, size = self._fields(_HEAP_OBJECT, position)
            step = _HEAP_OBJECT.size + (size + 7) // 8 * 8 if index else size
            if step < _HEAP_OBJECT.size or position + step > end:
                raise Malformed("a size in its table of texts is wrong")
            position += step

    def _fields(self, layout: struct.Struct, position: int) -> tuple[int, ...]:
        self.seek(position)
        return layout.unpack(self.read(layout.size).ljust(layout.size, b"\xff"))


def attribute(owner: "h5py.HLObject", name: str) -> str | int | None:
    """An attribute that is one text or one whole number, or None if there is none of that name."""
    from h5py import h5t

    if name not in owner.attrs:
        return None
    stored = owner.attrs.get_id(name)
    if stored.shape in ((), (1,)) and stored.get_type().get_class() in (h5t.STRING, h5t.INTEGER):
        value = np.asarray(owner.attrs[name]).item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value
    raise Malformed(f'its attribute "{name}" is neither one text nor one whole number')


def plain_dataset(file: "h5py.File", name: object, file_size: int) -> "h5py.Dataset":
    """A variable of numbers, all of whose bytes are in this file as they are."""
    import h5py
    from h5py import h5d, h5l, h5t

    # A path could lead through a link.
    if not isinstance(name, str) or "/" in name or not file.id.links.exists(name.encode()):
        raise Malformed(f"it has no variable {name!r}")
    if file.id.links.get_info(name.encode()).type != h5l.TYPE_HARD:
        raise Malformed(f'"{name}" is a link')
    if not isinstance(dataset := file[name], h5py.Dataset) or dataset.shape is None:
        raise Malformed(f'"{name}" is not an array')
    storage, stored_type = dataset.id.get_create_plist(), dataset.id.get_type()
    if storage.get_external_count() or storage.get_layout() == h5d.VIRTUAL:
        raise Malformed(f'"{name}" has external or virtual storage, outside the file')
    if storage.get_nfilters():  # for which HDF5 would look for plug-ins, and run them
        raise Malformed(f'"{name}" is compressed or filtered, which "h5repack -f NONE" undoes')
    is_number = stored_type.get_class() in (h5t.INTEGER, h5t.FLOAT)
    if not is_number or stored_type != h5t.py_create(dataset.dtype.newbyteorder("=")):
        raise Malformed(f'"{name}" holds text or another type, and not plain numbers')
    size = dataset.size * dataset.dtype.itemsize
    if size and ((dataset.id.get_offset() or 0) + size > file_size or dataset.id.get_storage_size() < size):
        raise Malformed(f'"{name}" has the shape {dataset.shape}, but the file does not hold its values')
    return dataset
