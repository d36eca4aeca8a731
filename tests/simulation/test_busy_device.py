"""The device does not wait for the host: the order of events, and what is copied."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.lyapunov.benettin import Benettin
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from lattice.simulation.sample_buffers import Store
from lattice.storage import checkpoint
from tests.systems import Henon

pytestmark = pytest.mark.usefixtures("unoptimised")


class Growth(lt.Map):
    """x is its start times 10 ** n, and `beat` rises through 0.5 at the odd steps."""

    variables = ("x", "beat")

    def update(self, state, current):
        return {"x": 10 * state["x"], "beat": 1 - state["beat"]}


def run(x=1.0, **options):
    record = {"spikes": lt.Spikes("beat", level=0.5)}
    state = {"x": x, "beat": 0}
    return lt.simulate(Growth(), steps=96, state=state, record=record, backend="xla", **options)


class Events(list):
    """What happens to which chunk, by its first step. Ctrl-C is pressed once, at the event `fatal`."""

    fatal = None

    def note(self, *event):
        if event == self.fatal:
            self.fatal = None
            raise KeyboardInterrupt
        self.append(event)


@pytest.fixture
def events(monkeypatch, chunks_of):
    seen, advance, add = Events(), Recording.advance, Store.add
    chunks_of(32)
    monkeypatch.setattr(Recording, "advance", lambda *x: seen.note("start", int(x[3])) or advance(*x))
    monkeypatch.setattr(Store, "add", lambda *x: seen.note("unpack", x[2] - 32) or add(*x))
    return seen


def test_a_chunk_starts_before_the_last_is_unpacked(events):
    np.testing.assert_array_equal(run()["spikes"].times, np.arange(1, 96, 2))
    order = [("start", 0), ("start", 32), ("unpack", 0), ("start", 64), ("unpack", 32), ("unpack", 64)]
    assert events == order


@pytest.mark.parametrize(("fatal", "kept"), [(("start", 64), 64), (("unpack", 32), 32)])
def test_ctrl_c_keeps_the_last_whole_chunk(events, tmp_path, fatal, kept):
    events.fatal = fatal
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "job.nc")
    events.clear()
    np.testing.assert_array_equal(run(checkpoint=tmp_path / "job.nc")["spikes"].times, np.arange(1, 96, 2))
    assert events[0] == ("start", kept)


def test_nothing_follows_a_chunk_that_diverged(events):
    with pytest.raises(lt.DivergenceError, match="by step 39:"):
        run(x=1e270)
    assert events == [("start", 0), ("start", 32), ("unpack", 0)]


class OnDevice:
    """An array that tells when it is copied. JAX's transfer guard sees no copies from a CPU."""

    def __init__(self, array, copies):
        self.array, self.copies = array, copies

    def __array__(self, dtype=None, copy=None):
        self.copies.append(self.array.shape)
        return np.asarray(self.array)


def test_lyapunov_copies_its_state_only_for_a_checkpoint_that_is_due(monkeypatch, tmp_path):
    advance, copies, pieces = Benettin.advance, [], []

    def watched(method, bundle, *rest):
        bundle = jax.tree.map(lambda leaf: getattr(leaf, "array", leaf), bundle)
        pieces.append(all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(bundle)))
        moved = advance(method, bundle, *rest)
        bundle, oddest = jax.tree.map(lambda leaf: OnDevice(leaf, copies), (moved.bundle, moved.oddest))
        return moved._replace(bundle=bundle, oddest=oddest)

    monkeypatch.setattr(Benettin, "advance", watched)
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *arguments, **options: 5)
    monkeypatch.setattr(checkpoint, "_PAUSE", 1e9)
    options = {"steps": 100, "state": {"x": 0.1, "y": 0.1}, "backend": "xla"}
    lt.lyapunov(Henon(), **options)
    assert (pieces, copies) == ([True] * 20, [])
    lt.lyapunov(Henon(), checkpoint=tmp_path / "job.nc", **options)
    assert len(copies) == 4  # at the end: two variables, and their tangents
