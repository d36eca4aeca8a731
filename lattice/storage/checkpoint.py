"""The one mechanism behind every `checkpoint=` argument."""

import time
import zlib
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from lattice.backends import devices
from lattice.core import checks
from lattice.storage import atomic, netcdf
from lattice.storage.identity import differences, facts_of

_PAUSE = 10.0  # the least number of seconds between two writes
_PATIENCE = 50  # and the least in units of the time that the last one took

Progress = TypeVar("Progress")


class Checkpoint:
    """Keeps the progress of a call in a file, from which the same call carries on.

        with Checkpoint(path, "lyapunov", {"system": system, "setting": setting, "k": k}) as saved:
            progress = saved.resume(progress)
            while progress["done"] < steps:
                progress = advance(progress)
                saved.update(progress)

    Leaving the block, by an error or Ctrl-C too, writes the last update. The file stays afterwards, so a
    call that has finished returns at once when it is made again.

    Args:
        path: The user's `checkpoint` argument. With None, nothing is done.
        kind: The name of the public function.
        identity: All that defines the result, by name: systems, a `Setting`, recorders, arrays, numbers,
            strings, jaxprs, and dicts or lists of these. The equations of a system are traced. Of any other
            function only its instructions and captured values are seen, and of one inside a recorder
            nothing: add its jaxpr.
        mesh: The devices of the call. If they span processes, all read the file and the first writes it.
    """

    def __init__(self, path: Any, kind: str, identity: Mapping[str, Any], mesh: Mesh | None = None) -> None:
        self.path = None if path is None else atomic.as_path("checkpoint", path)
        self.kind, self.mesh = kind, mesh
        self.before_write: Callable[[], Any] = lambda: None  # syncs other files that the progress refers to
        self._unwritten: Any = None
        self._stored: dict[str, np.ndarray] | None = None
        self._due = time.monotonic() + _PAUSE
        if self.path is not None:
            if checks.is_transformed(list(identity.values())):
                raise TypeError(
                    f"{kind} cannot write a checkpoint under jit, vmap or grad, or inside a sweep; "
                    "give checkpoint= to the outermost call"
                )
            atomic.check_writable("checkpoint", self.path)
            self._facts = facts_of(identity)

    def __enter__(self) -> Self:
        if self.path is not None and self.path.exists():
            with netcdf.reading(self.path, "checkpoint") as file, file.guarded():
                self._refuse_another(file.description)
                self._stored = {place: file.array(name) for place, name in file.description["arrays"].items()}
        if self.path is not None and devices.spans_processes(self.mesh):
            checksum = sum(zlib.crc32(array.tobytes()) for array in (self._stored or {}).values())
            if len(set(devices.poll(checksum % 2**31, self.mesh))) > 1:
                raise ValueError(f'checkpoint "{self.path}" must be in a folder that all processes share')
        return self

    def resume(self, progress: Progress) -> Progress:
        """The progress in the file, or else the one given: a pytree of arrays and Python's numbers.

        The two have the same structure and numbers of axes, but may differ in shape. Arrays come back as
        NumPy's, which may be written to, unless the one given is JAX's.
        """
        stored, self._stored = self._stored, None
        if stored is None:
            return progress
        given = _by_place(progress)
        if {k: np.ndim(v) for k, v in given.items()} != {k: v.ndim for k, v in stored.items()}:
            raise ValueError(
                f'checkpoint "{self.path}" holds other arrays than this call keeps, and was left untouched; '
                "delete it or choose another path to start anew"
            )
        return jax.tree.unflatten(
            jax.tree.structure(progress), [_like(v, stored[k]) for k, v in given.items()]
        )

    def update(self, progress: Any) -> None:
        """Note the progress, and write it if that is due.

        Arrays are not copied. Until the next update, change no entry that a resumed call would rely on.
        """
        if self.path is not None:
            self._unwritten = _by_place(progress)
            if devices.poll(time.monotonic() >= self._due, self.mesh)[0]:
                self.write()

    def write(self) -> None:
        """Write the last update now, unless that has been done."""
        if self.path is None or self._unwritten is None:
            return
        jax.block_until_ready(self._unwritten)
        begin, arrays = time.monotonic(), devices.to_host(self._unwritten)
        try:
            if devices.writes_files(self.mesh):
                self.before_write()
                netcdf.write(self.path, *self._contents(arrays))
        except OSError:
            self._unwritten = None  # leaving the block would only fail again
            raise
        self._unwritten = None
        self._due = (end := time.monotonic()) + max(_PAUSE, _PATIENCE * (end - begin))

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        # After an error in one process, the others would not answer a request for their share of an array.
        if error is None or not devices.spans_processes(self.mesh):
            self.write()
            devices.poll(0, self.mesh if self.path else None)  # none goes on before the file is there
        elif all(getattr(x, "is_fully_addressable", True) for x in (self._unwritten or {}).values()):
            self.write()

    def _contents(self, arrays: dict[str, np.ndarray]) -> tuple[dict[str, Any], dict[str, netcdf.Variable]]:
        names = {place: f"array_{index}" for index, place in enumerate(arrays)}
        identity = [fact[:2] for fact in self._facts]
        variables = {
            name: netcdf.Variable(tuple(f"{name}_{i}" for i in range(arrays[place].ndim)), arrays[place])
            for place, name in names.items()
        }
        description = {"call": self.kind, "identity": identity, "arrays": names}
        return netcdf.header("checkpoint", description), variables

    def _refuse_another(self, description: Any) -> None:
        if description["call"] != self.kind:
            found = [f"it was made by {description['call']}, not {self.kind}"]
        else:
            found = differences(description["identity"], self._facts)
        if found:
            listed = "; ".join(found[:4]) + f"; and {len(found) - 4} more" * (len(found) > 4)
            raise ValueError(
                f'checkpoint "{self.path}" belongs to another call: {listed}. It was left untouched; '
                "delete it or choose another path to start anew"
            )


def _by_place(tree: Any) -> dict[str, Any]:
    """The leaves by their keys, which read the same for a dict, a named tuple and a dataclass."""

    def word(key: Any) -> str:
        text = jax.tree_util.keystr((key,), simple=True)
        return text.replace("%", "%25").replace("/", "%2F")

    return {"/".join(map(word, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _like(given: Any, stored: np.ndarray) -> Any:
    if isinstance(given, jax.Array):
        if len(given.devices()) > 1 and given.shape == stored.shape:
            return jax.make_array_from_callback(stored.shape, given.sharding, stored.__getitem__)
        return jax.numpy.asarray(stored)
    if isinstance(given, np.ndarray | np.generic):
        return stored if isinstance(given, np.ndarray) else stored[()]
    return stored.item()
