"""The one mechanism behind every `checkpoint=` argument."""

import contextlib
import time
import warnings
import zlib
from collections.abc import Callable, Collection, Mapping
from types import TracebackType
from typing import NoReturn, NotRequired, Self, TypedDict, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from lattice.backends import devices
from lattice.core.arrays import Array
from lattice.storage import atomic, fingerprints, locks, netcdf, probes
from lattice.storage.atomic import FilePath
from lattice.storage.identity import Place, differences, facts_of, name_of
from lattice.storage.stored_classes import format_of
from lattice.version import __version__

_PAUSE = 10.0  # the least number of seconds between two writes
_PATIENCE = 50  # and the least in units of the time that the last one took
_DIFFERENTIATING = ("lyapunov", "fit")  # the trace of a sweep's function holds its derivatives already

Progress = TypeVar("Progress")


class _Description(TypedDict):
    call: str
    identity: list[tuple[Place, str]]
    arrays: dict[str, str]
    test_values: NotRequired[list[tuple[Place, probes.Stored]]]
    begun_by: NotRequired[str]  # the version of the package that did the first piece


class Checkpoint:
    """Keeps the progress of a call in a file, from which the same call carries on. See simulation/driver.py.

    Leaving the block, by an error or a signal too, writes the last update. The file stays afterwards, so a
    call that has finished returns at once when it is made again.

    Args:
        path: The user's `checkpoint` argument. With None, nothing is done.
        kind: The name of the public function.
        identity: All that defines the result, by name: systems, a `Setting`, recorders, arrays, numbers,
            strings, `UserCode`, a `Choice`, and dicts or lists of these. The equations of a system are
            traced. Of any other function only its instructions are seen, and of one inside a recorder
            nothing: add its `UserCode`.
        mesh: The devices of the call. If they span processes, all read the file and the first writes it.

    Attributes:
        resumed: Whether the file was there.
        rewritten: The code that another version traced otherwise, or that no trace shows whole.
        unchecked: Those of them of which nothing has shown yet that they do the same.
    """

    def __init__(
        self, path: FilePath | None, kind: str, identity: Mapping[str, object], mesh: Mesh | None = None
    ) -> None:
        self.path = None if path is None else atomic.as_path("checkpoint", path)
        self.kind, self.mesh, self.resumed = kind, mesh, False
        self.before_write: Callable[[], None] = lambda: None  # syncs other files that the progress refers to
        self.rewritten: set[Place] = set()
        self.unchecked: set[Place] = set()
        self._begun_by, self._format = __version__, format_of(identity)
        self._unwritten: dict[str, Array] | None = None
        self._stored: dict[str, np.ndarray] | None = None
        self._test_values: dict[Place, probes.Stored] = {}
        self._lock = contextlib.ExitStack()
        self._due = time.monotonic() + _PAUSE
        if self.path is not None:
            atomic.check_writable("checkpoint", self.path)
            facts = facts_of(identity, derivatives=kind in _DIFFERENTIATING)
            self._facts = {fact.place: fact for fact in facts}

    def __enter__(self) -> Self:
        if self.path is None:
            return self
        with contextlib.ExitStack() as stack:
            stack.enter_context(locks.exclusive("checkpoint", self.path, self.mesh))
            if self.path.exists():
                with netcdf.reading(self.path, "checkpoint") as file, file.guarded():
                    told = file.description
                    self._refuse_another(told)
                    self._stored = {place: file.array(name) for place, name in told["arrays"].items()}
                    self.resumed = True
                    self._compare_code(told)
            if devices.spans_processes(self.mesh):
                checksum = sum(zlib.crc32(array.tobytes()) for array in (self._stored or {}).values())
                if len(set(devices.poll(checksum % 2**31, self.mesh))) > 1:
                    raise ValueError(f'checkpoint "{self.path}" must be in a folder that all processes share')
            for place, fact in self._facts.items():
                if fact.probe is not None and place not in self._test_values:
                    self._test_values[place] = probes.record(fact.probe)
            self._lock = stack.pop_all()
        return self

    def choice(self, name: str, own: int) -> int:
        """The value of a `Choice`: that in the file, or else the call's own."""
        return int(self._facts[name,].text) if self.resumed else own

    def verify(
        self, name: str, verdict: probes.Verdict, covers: Collection[Place], corrected: bool = False
    ) -> None:
        """Act on a comparison of stored results with new ones, which ran the code at the places `covers`.

        Args:
            name: Of the code that was run.
            verdict: That of the comparison.
            covers: The places in the identity.
            corrected: Whether the package may have corrected such results. In a file that another version
                began, other results need not mean that the user's code changed, so they only warn.
        """
        if verdict is probes.Verdict.CHANGED:
            if not corrected or self._begun_by == __version__:
                self._refuse([f"the code of {name} changed, as it gives other values than those in the file"])
            warnings.warn(
                f'checkpoint "{self.path}" is resumed, but the code of {name} gives other values than those '
                f"in the file. Either you changed it, or version {self._begun_by} computed them wrongly (see "
                "the page on upgrading). To compute all again, delete the file",
                stacklevel=5,
            )
            self.unchecked -= set(covers)
        if verdict is probes.Verdict.SAME:
            self.unchecked -= set(covers)

    def warn_of_unchecked(self) -> None:
        """Say which code may have changed unseen."""
        if self.unchecked:
            names = " and of ".join(sorted({name_of(place) for place in self.unchecked}))
            warnings.warn(
                f'checkpoint "{self.path}" is resumed, but it could not be checked that the code of {names} '
                "is unchanged: another version wrote the file, the code holds a callback or the like, or "
                "rounding alone changes the results. If you have changed that code, delete the file to "
                "start anew",
                stacklevel=4,
            )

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

    def update(self, progress: object) -> None:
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
        with atomic.uninterrupted():  # if this is the last write, none would make up for it
            self._write(self._unwritten)

    def _write(self, progress: dict[str, Array]) -> None:
        assert self.path is not None
        begin, arrays = time.monotonic(), devices.to_host(progress)
        try:
            if devices.writes_files(self.mesh):
                self.before_write()
                netcdf.write(self.path, *self._contents(arrays))
        except OSError:
            self._unwritten = None  # leaving the block would only fail again
            raise
        self._unwritten = None
        self._due = (end := time.monotonic()) + max(_PAUSE, _PATIENCE * (end - begin))

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        with self._lock:
            # After an error in one process, the others would not answer a call for their share of an array.
            if error is None or not devices.spans_processes(self.mesh):
                self.write()
                devices.poll(0, self.mesh if self.path else None)  # none goes on before the file is there
            elif all(getattr(x, "is_fully_addressable", True) for x in (self._unwritten or {}).values()):
                self.write()

    def _contents(
        self, arrays: Mapping[str, Array]
    ) -> tuple[Mapping[str, object], dict[str, netcdf.Variable]]:
        names = {place: f"array_{index}" for index, place in enumerate(arrays)}
        identity = [fact[:2] for fact in self._facts.values()]
        variables = {
            name: netcdf.Variable(
                tuple(f"{name}_{i}" for i in range(arrays[place].ndim)), np.asarray(arrays[place])
            )
            for place, name in names.items()
        }
        description = {"call": self.kind, "identity": identity, "arrays": names, "begun_by": self._begun_by}
        test_values = list(self._test_values.items())
        return netcdf.header(
            "checkpoint", description | {"test_values": test_values}, self._format
        ), variables

    def _refuse_another(self, told: _Description) -> None:
        if told["call"] != self.kind:
            self._refuse([f"it was made by {told['call']}, not {self.kind}"])
        if found := differences(told["identity"], list(self._facts.values())):
            self._refuse(found)

    def _compare_code(self, told: _Description) -> None:
        """Compare by test values the code whose fingerprints do not tell whether it has changed."""
        self._begun_by = told.get("begun_by", "0.2.0 or earlier") if "test_values" in told else "0.1.0"
        self._test_values = {tuple(place): values for place, values in told.get("test_values", [])}
        for parts, was in told["identity"]:
            if (fact := self._facts.get(place := tuple(parts))) is None:
                continue
            if not fact.binding:
                self._facts[place] = fact._replace(text=was)
            elif fingerprints.undecided(was, fact.text):
                self.rewritten.add(place)
                self.unchecked.add(place)
                tested = place in self._test_values and not (fact.untested and self._begun_by != __version__)
                if fact.probe is not None and tested:
                    verdict = probes.compare_with_record(self._test_values[place], fact.probe)
                    self.verify(name_of(place), verdict, [place], fact.corrected)

    def _refuse(self, found: list[str]) -> NoReturn:
        listed = "; ".join(found[:4]) + f"; and {len(found) - 4} more" * (len(found) > 4)
        raise ValueError(
            f'checkpoint "{self.path}" belongs to another call: {listed}. It was left untouched; '
            "delete it or choose another path to start anew"
        )


def _by_place(tree: object) -> dict[str, Array]:
    """The leaves by their keys, which read the same for a dict, a named tuple and a dataclass."""

    def word(key: object) -> str:
        text = jax.tree_util.keystr((key,), simple=True)
        return text.replace("%", "%25").replace("/", "%2F")

    return {"/".join(map(word, path)): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _like(given: object, stored: np.ndarray) -> object:
    if isinstance(given, jax.Array):
        if len(given.devices()) > 1 and given.shape == stored.shape:
            return jax.make_array_from_callback(stored.shape, given.sharding, stored.__getitem__)
        return jax.numpy.asarray(stored)
    if isinstance(given, np.ndarray | np.generic):
        return stored if isinstance(given, np.ndarray) else stored[()]
    return stored.item()
