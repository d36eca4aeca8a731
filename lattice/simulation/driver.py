"""The one loop behind all long work: pieces, progress, signals, the checkpoint and the identity of the call.

`simulate`, `lyapunov`, `sweep`, `hysteresis` and `fit` each describe their work as a `Job`, and `drive` it.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import ClassVar, Generic, TypeVar

import jax
from jax.sharding import Mesh

from lattice.simulation import pace, signals
from lattice.storage.atomic import FilePath
from lattice.storage.checkpoint import Checkpoint

Progress = TypeVar("Progress")

_LONG_PIECE = 10  # calls of `Job.meanwhile`

# Unlike a plain variable, it is a part of the key of JAX's caches, so no trace is used on its other side.
_identifying = jax.make_user_context(default_value=False)


class Job(ABC, Generic[Progress]):
    """Work that can stop after any piece.

    Its progress is a pytree of arrays with all that the next piece depends on. A checkpoint keeps it by its
    keys, which are therefore a part of the file format.

    Attributes:
        kind: The name of the public function.
        unit: What `total` and `done` count.
        label: Of the progress bar.
        total: The size of the work.
        mesh: The devices, if they were chosen.
        meanwhile: A piece that cannot be short calls it about once a second, with the units of `total` that
            it has done so far.
    """

    kind: ClassVar[str]
    unit: ClassVar[str] = "step"
    label: ClassVar[str | None] = None
    total: int
    mesh: Mesh | None = None
    meanwhile: Callable[[float], None] | None = None

    @abstractmethod
    def identity(self) -> Mapping[str, object]:
        """All that defines the result, as `Checkpoint` takes it. It is asked for only if there is one.

        The back end and the devices are no part of it, so that a job may resume on another machine.
        """

    @abstractmethod
    def begin(self, saved: Checkpoint) -> Progress:
        """The progress to start from: what `saved.resume` makes of that before the first piece."""

    @abstractmethod
    def recheck(self, saved: Checkpoint, progress: Progress) -> None:
        """Compute some of a resumed progress again for `saved.verify`, where that tells of changed code."""

    @abstractmethod
    def pieces(self, progress: Progress) -> Iterator[Progress]:
        """Do the rest of the work, and yield the progress after each piece of about a second."""

    @abstractmethod
    def done(self, progress: Progress) -> int:
        """How much of `total` is done."""


def drive(job: Job[Progress], checkpoint: FilePath | None, show: bool | None) -> Progress:
    """Take a job to its end. An error, Ctrl-C or SIGTERM leaves the last whole piece in the checkpoint."""
    identity: Mapping[str, object] = {}
    if checkpoint is not None:
        with _identifying(True):
            identity = job.identity()
    with contextlib.ExitStack() as stack:
        heard = stack.enter_context(signals.handled(job.mesh))
        saved = stack.enter_context(Checkpoint(checkpoint, job.kind, identity, job.mesh))
        progress = job.begin(saved)
        if saved.resumed:
            job.recheck(saved, progress)
            saved.warn_of_unchecked()
        count = stack.enter_context(pace.progress_bar(job.total, show, job.unit, job.label))
        tally = _Tally(count, saved, heard)
        tally.after_piece(job.done(progress))
        job.meanwhile = tally.within_piece
        for progress in job.pieces(progress):  # noqa: B020
            saved.update(progress)
            tally.after_piece(job.done(progress))
    return progress


class _Tally:
    """Moves the bar and lets signals act. It leaves no finished piece unwritten for all of a long one."""

    def __init__(self, count: Callable[[float], object], saved: Checkpoint, heard: signals.Signals) -> None:
        self.count, self.saved, self.heard = count, saved, heard
        self.done, self.calls, self.shown = 0, 0, 0.0

    def after_piece(self, done: int) -> None:
        self.done, self.calls = done, 0
        self._show(done)
        self.heard.pause(self.saved.write)

    def within_piece(self, units: float) -> None:
        self.calls += 1
        if self.calls == _LONG_PIECE:  # not by the clock, since several processes must write together
            self.saved.write()
        self._show(self.done + int(units * 1024) / 1024)  # such parts add up without rounding
        self.heard.pause(self.saved.write)

    def _show(self, position: float) -> None:
        step, self.shown = position - self.shown, position
        self.count(int(step) if step % 1 == 0 else step)


class _NoFiles(TypeError, ValueError):
    """Programs catch it as a TypeError from `simulate`, and as a ValueError from `lyapunov`."""


def refuse_files(kind: str, **files: FilePath | None) -> None:
    """For a call under a transformation, which runs in one piece and is not driven."""
    if given := [f"{name}=" for name, path in files.items() if path is not None]:
        raise _NoFiles(
            f"{kind} cannot write files under jit, vmap or grad, or inside a sweep; leave out "
            f"{' and '.join(given)}, or give checkpoint= to the sweep"
        )


def backend_to_trace(backend: str) -> str:
    """The back end that was asked for, except in the trace of an identity, which must not depend on it."""
    return "xla" if _identifying.value and backend in ("auto", "fused") else backend
