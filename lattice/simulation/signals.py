"""SIGTERM, with which a scheduler ends a job, and Ctrl-C where several processes must stop together."""

import contextlib
import ctypes
import itertools
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType

import jax
from jax.sharding import Mesh

from lattice.backends import devices

_pauses = itertools.count()  # JAX agrees on a preemption by a count that never falls
_current: ContextVar["Signals | None"] = ContextVar("signals", default=None)


class _Terminated(SystemExit):
    """Unwinds a job as KeyboardInterrupt does. Its status is that which a shell gives for SIGTERM."""

    def __init__(self) -> None:
        super().__init__(128 + signal.SIGTERM)


class Signals:
    """The signals that a job has heard.

    One process acts on a signal at once. Of several, one that did would leave the others waiting, and could
    not collect the state for a checkpoint. So they note it, and all act at their next `pause`.

    Args:
        mesh: The devices of the job.
    """

    def __init__(self, mesh: Mesh | None) -> None:
        self.mesh, self.together = mesh, devices.spans_processes(mesh)
        numbers = (signal.SIGTERM, signal.SIGINT) if self.together else (signal.SIGTERM,)
        self.before = {int(number): signal.getsignal(number) for number in numbers}
        self.noted, self.terminated = 0, False

    def hear(self, number: int, frame: FrameType | None) -> None:
        if self.together and not self.noted == number == signal.SIGINT:  # a second Ctrl-C does not wait
            self.noted = max(self.noted, number)
        elif not self.terminated:  # a second SIGTERM must not cut the last write short
            self.act(number, frame)

    def pause(self, save: Callable[[], None]) -> None:
        """Act on what any process has noted, after `save`. All processes must call it equally often."""
        if self.terminated:  # Python drops an exception that a signal raises within a finaliser
            raise _Terminated
        preempted = _preempted() and self.before[signal.SIGTERM] != signal.SIG_IGN
        if number := max(devices.poll(signal.SIGTERM if preempted else self.noted, self.mesh)):
            save()
            devices.poll(0, self.mesh)  # none leaves before the file is there
            self.act(number)

    def act(self, number: int, frame: FrameType | None = None) -> None:
        """Call the handler that the program had. Without one, end the job."""
        self.noted = 0
        if callable(handler := self.before[number]):
            handler(number, frame)
        elif number == signal.SIGINT:
            raise KeyboardInterrupt
        else:
            self.terminated = True
            raise _Terminated


def _preempted() -> bool:
    """Whether SIGTERM came before the job began, and went to the handler of `jax.distributed.initialize`."""
    if not (jax.distributed.is_initialized() and jax.config.values["jax_enable_preemption_service"]):
        return False
    from jax.experimental import multihost_utils

    return multihost_utils.reached_preemption_sync_point(next(_pauses))


@contextlib.contextmanager
def handled(mesh: Mesh | None) -> Iterator[Signals]:
    """Within the block SIGTERM unwinds the stack, as Ctrl-C does, and only then ends the process."""
    if (outer := _current.get()) and outer.together == devices.spans_processes(mesh):
        yield outer
        return
    token = _current.set(signals := Signals(mesh))
    try:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number, before in signals.before.items():
                    if before not in (None, signal.SIG_IGN):  # None: of a program that embeds Python
                        stack.enter_context(_replaced(number, signals.hear))
            yield signals
            signals.pause(save=lambda: None)
        if signals.noted:
            signals.act(signals.noted)
    finally:
        _current.reset(token)
        if signals.terminated:
            _end_process()


def _end_process() -> None:
    """By the signal itself, since the worker of a pool would catch an exception and live on."""
    if not jax.distributed.is_initialized():  # whose processes must take leave of each other as they exit
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(AttributeError, OSError, ValueError):
                stream.flush()
        signal.raise_signal(signal.SIGTERM)
    raise _Terminated


@contextlib.contextmanager
def _replaced(number: int, handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    """Python does not know of a handler that C++ has set, as JAX's is, and could not put it back."""
    native = ctypes.create_string_buffer(512)  # more than a `struct sigaction` takes on any system
    sigaction = ctypes.pythonapi.sigaction if os.name == "posix" else lambda *_: None
    sigaction(number, None, native)
    before = signal.signal(number, handler)
    try:
        yield
    finally:
        if signal.getsignal(number) == handler:  # or else the program has set another meanwhile
            signal.signal(number, before)
            sigaction(number, native, None)
