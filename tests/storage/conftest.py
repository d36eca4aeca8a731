import functools

import pytest

import lattice as lt
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from lattice.storage import checkpoint
from tests.storage.cases import JOB, NOISY


@pytest.fixture(autouse=True)
def guarded(nothing_open_is_removed):
    """Every test of files runs under the guard."""


@functools.cache
def _unbroken(backend):
    return lt.simulate(NOISY, **JOB | {"backend": backend})


@pytest.fixture
def unbroken(monkeypatch):
    """Cuts runs into chunks of 50 steps, and gives the plain run of `JOB` on a back end."""
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 50)
    return lambda backend="xla": _unbroken(backend)


@pytest.fixture
def eager_writes(monkeypatch):
    """A checkpoint is written at every update."""
    monkeypatch.setattr(checkpoint, "_PAUSE", 0)
    monkeypatch.setattr(checkpoint, "_PATIENCE", 0)


class Chunks:
    """Counts the chunks that `simulate` runs, and can press Ctrl-C."""

    def __init__(self):
        self.count, self.limit = 0, None

    def interrupt(self, after, call):
        self.limit = self.count + after
        with pytest.raises(KeyboardInterrupt):
            call()
        self.limit = None


@pytest.fixture
def chunks(monkeypatch):
    seen, advance = Chunks(), Recording.advance

    def counted(*arguments):
        if seen.count == seen.limit:
            raise KeyboardInterrupt
        seen.count += 1
        return advance(*arguments)

    monkeypatch.setattr(Recording, "advance", counted)
    return seen
