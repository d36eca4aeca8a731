"""Records that go to disk as they are made.

The file is laid out before the run, as "<path>.partial". Samples are then written straight into their place,
without HDF5, so a kill cannot damage its structure. The end of the run adds all else and renames the file.
"""

import contextlib
import dataclasses
import errno
import os
import shutil
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from lattice.backends import devices
from lattice.core.arrays import State
from lattice.core.memory import readable
from lattice.simulation import signals
from lattice.simulation.recording import Recording
from lattice.simulation.run import Run
from lattice.simulation.run_files import Contents
from lattice.simulation.sample_buffers import can_stream
from lattice.storage import atomic, locks, netcdf
from lattice.storage.atomic import FilePath

_BLOCK_BYTES = 2**24


class Stream:
    """The file of one call of `simulate`.

    Args:
        path: Where the finished file will be.
        contents: The contents of the run, empty as yet.
        shapes: The shapes and types of all samples of each streamed record.
        checkpoint: The path of the call's checkpoint. Without one, an unfinished file is of no use.
        mesh: The devices. If they span processes, the first writes.
    """

    def __init__(
        self,
        path: Path,
        contents: Contents,
        shapes: Mapping[str, object],
        checkpoint: Path | None,
        mesh: Mesh | None,
    ) -> None:
        self.path, self.partial = path, path.with_name(f"{path.name}.partial")
        self.contents, self.shapes, self.checkpoint = contents, shapes, checkpoint
        self.mesh, self.writes = mesh, devices.writes_files(mesh)
        if checkpoint in (path, self.partial):
            raise ValueError(f'stream and checkpoint must be two files, got "{checkpoint}" for both')
        atomic.check_writable("stream", path)
        blanks = jax.tree.map(lambda leaf: np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape), shapes)
        self.names = {name: contents.add_record(name, blanks[name], mapped=True) for name in shapes}
        self.variables = dict(contents.arrays.variables)
        self.sizes = [
            v.values.size * netcdf.on_disk(np.zeros((), v.values.dtype)).nbytes
            for v in self.variables.values()
        ]
        # One row for each variable: where it starts, how many of its bytes are written, and their checksum.
        self.table = np.zeros((len(self.sizes), 3), np.int64)
        self.frame = np.zeros(0, np.uint8)  # all bytes of the file that are no samples, as first laid out
        self.file: Any = None

    def close(self) -> None:
        """Let go of an unfinished file, and remove it unless a checkpoint relies on it."""
        if self.file is not None:
            with self.file:
                useless = not (self.checkpoint and self.checkpoint.exists()) and self._is_mine()
            self.file = None
            if useless:
                self.partial.unlink()

    def progress(self) -> dict[str, np.ndarray]:
        """What a checkpoint must keep. It holds once `sync` has been called."""
        return {"table": self.table.copy(), "frame": self.frame}

    def open(self, progress: Mapping[str, np.ndarray]) -> None:
        """Lay the file out, or take it up where a checkpoint left it."""
        if not self.writes:
            return
        self.table, self.frame = progress["table"].copy(), progress["frame"]
        if not self.frame.size:
            self._lay_out()
        elif self._has_samples(self.partial):
            atomic.make_way(self.path)
            self._check_room(os.stat(self.partial).st_blocks * 512 if os.name == "posix" else sum(self.sizes))
            self.file = self.partial.open("r+b", buffering=0)
            # A kill or a full disk may have struck while the rest of the run was being added.
            with atomic.explained(self.path):
                self.file.truncate(self.frame.size + sum(self.sizes))
                for start, part in self._gaps():
                    self._write(start, self.frame[part])
        elif self.table[:, 1].tolist() != self.sizes or not self._has_samples(self.path):
            raise ValueError(
                f'checkpoint "{self.checkpoint}" needs the samples in "{self.partial}" or "{self.path}", '
                "which are missing or have changed; put the file back, or delete the checkpoint to start anew"
            )

    def append(self, record: str, samples: object) -> None:
        """Write the next samples of a record."""
        if not self.writes:
            return
        # The same order as that of the variables, which were named from a copy by `jax.tree.map`.
        for name, leaf in zip(self.names[record], jax.tree.leaves(samples)):
            row, data = (
                self.table[list(self.variables).index(name)],
                netcdf.on_disk(np.ascontiguousarray(leaf)),
            )
            if data.size:
                with atomic.explained(self.path):
                    self._write(row[0] + row[1], data)
                row[1:] = row[1] + data.nbytes, zlib.crc32(data.data, int(row[2]))

    def sync(self) -> None:
        """Wait until the samples are on the disk."""
        if self.file is not None:
            with atomic.explained(self.path):
                os.fsync(self.file.fileno())

    def finish(self, run: Run) -> Run:
        """Complete the file, and return the run with the records that are in it."""
        self._publish(run)
        devices.poll(0, self.mesh)  # the other processes wait for the one that writes
        return dataclasses.replace(run, records=run.records | self._records())

    def _publish(self, run: Run) -> None:
        """Add the rest of the run, and give the file its name."""
        if self.file is None:
            return
        if not self._is_mine():
            raise OSError(errno.ESTALE, f'"{self.partial}" was removed or replaced during the run')
        self.contents.add_run(run)
        arrays, attrs = self.contents.arrays, self.contents.header(run)
        with atomic.explained(self.path):
            with netcdf.editing(self.partial, "r+") as file:
                for name, variable in (arrays.coordinates | arrays.variables).items():
                    if name not in self.variables:
                        netcdf.put(file, name, variable)
                for name, row in zip(self.variables, self.table):
                    file[name].attrs["crc32"] = f"{row[2]:08x}"
                file.attrs.update(attrs)
            self.file.close()
            self.file = None
            atomic.publish(self.partial, self.path)

    def _records(self) -> dict[str, object]:
        """The streamed records, mapped from the finished file."""
        with netcdf.reading(self.path, "run") as file:
            return {
                record: jax.tree.unflatten(
                    jax.tree.structure(shapes), [file.array(name, lazy=True) for name in self.names[record]]
                )
                for record, shapes in self.shapes.items()
            }

    def _lay_out(self) -> None:
        self._spare_another()
        atomic.make_way(self.path)
        self.partial.unlink(missing_ok=True)
        self._check_room(0)
        with atomic.explained(self.path):
            self.file = self.partial.open("x+b", buffering=0)
            with netcdf.editing(self.partial, "w") as file:
                file.attrs.update(netcdf.header("stream", {"checkpoint": self._owner()}))
                for (name, variable), size in zip(self.variables.items(), self.sizes):
                    made = netcdf.declare(file, name, variable)
                    if size:
                        made[tuple(n - 1 for n in made.shape)] = 0  # the first write fixes its place
        with netcdf.reading(self.partial, "stream") as laid:
            self.table[:, 0] = [laid.offset(name) or 0 for name in self.variables]
        self.frame = np.zeros(self.partial.stat().st_size - sum(self.sizes), np.uint8)
        for start, part in self._gaps():
            self.file.seek(start)
            self.file.readinto(self.frame[part])

    def _owner(self) -> str | None:
        """The way to the checkpoint: relative where there is one, so that their folder can be moved."""
        if self.checkpoint is None or self.checkpoint.drive != self.path.drive:
            return None if self.checkpoint is None else str(self.checkpoint)
        return os.path.relpath(self.checkpoint, self.path.parent)

    def _spare_another(self) -> None:
        """Refuse to overwrite samples that the checkpoint of another call relies on."""
        owner = None
        with contextlib.suppress(OSError, ValueError), netcdf.reading(self.partial, "stream") as file:
            match file.description:
                case {"checkpoint": str(way)}:
                    owner = (self.path.parent / way).resolve()
        if owner and owner != self.checkpoint and owner.exists():
            raise ValueError(
                f'"{self.partial}" belongs to an unfinished run; pass checkpoint="{owner}" to resume it, '
                "or delete it, or choose another stream"
            )

    def _check_room(self, taken: int) -> None:
        needed, free = sum(self.sizes) - taken, shutil.disk_usage(self.path.parent).free
        if needed > free:
            raise OSError(
                errno.ENOSPC,
                f'the stream "{self.path}" would take {readable(needed)}, and its disk has {readable(free)} '
                "free; make room, or record less",
            )

    def _gaps(self) -> Iterator[tuple[int, slice]]:
        """The stretches of the file around the samples: where each starts, and its place in `frame`."""
        spans = sorted((start, size) for start, size in zip(self.table[:, 0].tolist(), self.sizes) if size)
        position = skipped = 0
        for start, size in [*spans, (self.frame.size + sum(self.sizes), 0)]:
            yield position, slice(position - skipped, start - skipped)
            position, skipped = start + size, skipped + size

    def _has_samples(self, path: Path) -> bool:
        if not path.exists():
            return False
        with path.open("rb") as file:
            for start, written, expected in self.table.tolist():
                file.seek(start)
                checksum = 0
                for done in range(0, written, _BLOCK_BYTES):
                    checksum = zlib.crc32(file.read(min(_BLOCK_BYTES, written - done)), checksum)
                if checksum != expected:
                    return False
        return True

    def _is_mine(self) -> bool:
        return self.partial.exists() and os.path.samestat(self.partial.stat(), os.fstat(self.file.fileno()))

    def _write(self, start: int, data: np.ndarray) -> None:
        self.file.seek(start)
        atomic.write_all(self.file, data.data)


@contextlib.contextmanager
def open_stream(
    path: FilePath, recording: Recording, state: State, steps: int, checkpoint: FilePath | None
) -> Iterator[Stream]:
    """The stream of a call, which no other job may write to within the block."""
    shapes = {}
    for name, empty in recording.survey(state)[1].items():
        if can_stream(recorder := recording.recorders[name]):
            count = steps // (recorder._every or 1)
            shapes[name] = jax.tree.map(
                lambda x, n=count: jax.ShapeDtypeStruct((n, *x.shape[1:]), x.dtype), empty
            )
    contents = Contents(recording.system, recording.setting, steps, recording.legends())
    owner = None if checkpoint is None else atomic.as_path("checkpoint", checkpoint)
    stream = Stream(atomic.as_path("stream", path), contents, shapes, owner, recording.setting.mesh)
    with (
        signals.handled(stream.mesh),
        locks.exclusive("stream", stream.path, stream.mesh),
        contextlib.closing(stream),
    ):
        yield stream
