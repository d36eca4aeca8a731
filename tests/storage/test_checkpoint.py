import contextlib
import os
import resource
import subprocess
import sys

import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import lattice as lt
from lattice.simulation import pace
from lattice.storage import checkpoint, netcdf
from lattice.storage.checkpoint import Checkpoint
from tests.storage.cases import JOB, NOISY, RECORD, assert_same, henon


def job(path, system=NOISY, **changes):
    return lambda: lt.simulate(system, **JOB | changes, checkpoint=path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.ckpt"


@pytest.fixture
def halfway(path, unbroken, chunks):
    """The bytes of a checkpoint of half of the job."""
    chunks.interrupt(4, job(path))
    return path.read_bytes()


@contextlib.contextmanager
def disk_with_room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("backend", ["xla", pytest.param("fused", marks=pytest.mark.slow)])
def test_a_run_stopped_after_every_chunk_equals_an_unbroken_one(path, unbroken, chunks, backend):
    expected, call = unbroken(backend), job(path, backend=backend)
    assert expected["spikes"].times.size > 50
    chunks.count = 0
    for _ in range(7):
        chunks.interrupt(1, call)
    assert_same(call(), expected)
    again = call()
    assert_same(again, expected)
    assert (chunks.count, again.backend, os.listdir(path.parent)) == (8, backend, [path.name])


@pytest.mark.slow
def test_it_resumes_with_chunks_of_another_length(path, halfway, unbroken, monkeypatch):
    expected = unbroken()
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 224)  # which all `every` divide
    run = job(path)()
    np.testing.assert_array_equal(run["frames"], expected["frames"])
    np.testing.assert_array_equal(run["spikes"].times, expected["spikes"].times)


OTHER_CALLS = {
    "model.alpha was 7, now 7.5": {"system": NOISY.replace(alpha=7.5)},
    "gap.g was 0.08, now 0.1": {"system": NOISY.replace(g=0.1)},
    r"model.sigma was \[\[-0.3\].*now 0.1": {"system": NOISY.replace({"model.sigma": 0.1})},
    "gap.topology.periodic was True, now False": {
        "system": NOISY.with_inputs(gap=lt.Electrical(lt.grid((8, 6), "no-flux"), g=0.08, normalize=True))
    },
    "more was absent, now Constant": {"system": NOISY.with_inputs(more=lt.Constant(0.0))},
    "seed was 3, now 4": {"seed": 4},
    "steps was 300, now 301": {"steps": 301},
    "transient was 100, now 0": {"transient": 0},
    "dtype was float64, now float32": {"dtype": "float32"},
    "state.x was absent, now 0.5": {"state": {"x": 0.5}},
    "record.frames.every was 7, now 8": {"record": RECORD | {"frames": lt.Trace("x", every=8)}},
    "the code of Measure.ends changed": {"record": RECORD | {"ends": lt.Measure(lambda s: s["y"], every=7)}},
}


def test_another_call_is_refused_by_name(path, halfway):
    for message, changes in OTHER_CALLS.items():
        with pytest.raises(ValueError, match=f"belongs to another call: {message}"):
            job(path, **changes)()
    with pytest.raises(ValueError, match="made by simulate, not sweep"), Checkpoint(path, "sweep", {}):
        pass
    assert path.read_bytes() == halfway


def keep(path, identity, progress=1):
    with Checkpoint(path, "test", identity) as saved:
        found = saved.resume(progress)
        saved.update(progress)
    return found


def wired(edges):
    return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.graph(edges, n=3), g=0.1))


def stimulated(slope):
    return lt.Network(lt.Rulkov(sigma=np.zeros(2)), push=lt.Stimulus(lambda t: slope * t))


@pytest.mark.parametrize(
    ("make", "one", "other", "message"),
    [
        (lambda factor: henon(factor)(), 1.0, 1.001, "the code of the equations changed"),
        (stimulated, 1.0, 2.0, "the code of the equations changed"),
        (wired, [(0, 1)], [(1, 0)], r"gap.topology.edges was \[\[0, 1\]\], now \[\[1, 0\]\]"),
        (lambda n: np.arange(1000) == n, 500, 501, r"system was <bool\[1000\] \w+>, now <bool"),
        (lambda c: jax.make_jaxpr(lambda x: jnp.where(x > np.arange(20) * c, x, 0))(1.0), 1, 2, "code"),
    ],
)
def test_hidden_differences_are_seen_without_false_alarms(path, make, one, other, message):
    keep(path, {"system": make(one)}, 5)
    assert keep(path, {"system": make(one)}) == 5
    with pytest.raises(ValueError, match=message):
        keep(path, {"system": make(other)})


@pytest.mark.slow
def test_an_identity_is_the_same_in_another_process(path):
    program = (
        "import sys, jax, lattice as lt\n"
        "from lattice.storage.checkpoint import Checkpoint\n"
        "from tests.storage.cases import henon\n"
        "f = lambda s, n='a': lt.simulate(s, steps=9, backend='xla').state['x'] * (n in {'a', 'b', 'c'})\n"
        "identity = {'system': henon()(), 'function': f, 'jaxpr': jax.make_jaxpr(f)(henon()())}\n"
        "with Checkpoint(sys.argv[1], 'test', identity) as saved:\n"
        "    saved.update(count := saved.resume(0) + 1)\n"
        "print(count)"
    )
    counts = [
        subprocess.check_output([sys.executable, "-c", program, path], env=os.environ | {"PYTHONHASHSEED": s})
        for s in "12"
    ]
    assert list(map(int, counts)) == [1, 2]


def test_any_progress_comes_back(path):
    progress = {
        "a/b": 3,
        "a": {"b": 0.1},
        "flags": np.array([True, False]),
        "none": np.zeros((0, 2), np.uint32),
        "complex": np.array([[1 + 2j]], np.complex64),
        "device": jnp.array([np.nan, -np.inf], jnp.bfloat16),
        "strided": np.arange(12).reshape(3, 4).T,
    }
    keep(path, {}, progress)
    found = keep(path, {}, jax.tree.map(lambda x: x[:0] if np.ndim(x) else x * 0, progress))
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(progress), strict=True):
        assert (type(new), np.asarray(new).dtype, np.shape(new)) == (
            type(old),
            np.asarray(old).dtype,
            np.shape(old),
        )
        assert np.asarray(new).tobytes() == np.asarray(old).tobytes()
    with pytest.raises(ValueError, match="holds other arrays"):
        keep(path, {}, {"other": 1})


def test_writing_takes_a_fiftieth_of_the_time(path, monkeypatch):
    now, writes = [0.0], []

    def slow_write(*arguments):
        writes.append(now[0])
        now[0] += 3

    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: now[0])
    monkeypatch.setattr(netcdf, "write", slow_write)
    with Checkpoint(path, "test", {}) as saved:
        for second in range(400):
            now[0] += 1
            saved.update(second)
    assert writes == [10, 163, 316, 409]


@pytest.mark.parametrize("room", [0, 3000, 20_000])
def test_a_full_disk_keeps_the_last_checkpoint(path, halfway, unbroken, eager_writes, room):
    expected = unbroken()
    with disk_with_room_for(room), pytest.raises(OSError, match=r"could not write .*unharmed; make room"):
        job(path)()
    assert (path.read_bytes(), os.listdir(path.parent)) == (halfway, [path.name])
    assert_same(job(path)(), expected)


def newer(path):
    with h5netcdf.File(path, "r+") as file:
        file.attrs["lattice_format"] = netcdf.FORMAT + 1


def flipped(path):
    with netcdf.reading(path, "checkpoint") as file:
        offset = file.offset(file.description["arrays"]["state/x"])
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: os.truncate(path, path.stat().st_size - 1), "truncated or damaged"),
        (lambda path: os.truncate(path, 100), "truncated or damaged"),
        (lambda path: os.truncate(path, 0), "truncated or damaged"),
        (flipped, "damaged .the checksum"),
        (lambda path: path.write_bytes(path.read_bytes().replace(b'"0.08"', b'"0.09"')), "damaged"),
        (lambda path: path.write_text("my thesis"), "is not a checkpoint of neurolattice"),
        (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "is not a checkpoint of"),
        (newer, "has format 3, .* reads up to format 2; upgrade"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(path, halfway, spoil, message):
    spoil(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"job.ckpt.*{message}"):
        job(path)()
    assert path.read_bytes() == before


def test_bad_arguments_are_refused_before_the_run(tmp_path, chunks):
    with pytest.raises(FileNotFoundError, match=r"checkpoint: the folder .* does not exist"):
        job(tmp_path / "absent" / "a.nc")()
    with pytest.raises(IsADirectoryError, match="is a folder"):
        job(tmp_path)()
    with pytest.raises(TypeError, match=r"checkpoint must be the path of a file.*True"):
        job(True)()
    with pytest.raises(TypeError, match="cannot write files under jit"):
        jax.eval_shape(job(tmp_path / "a.nc", record={}))
    assert (chunks.count, os.listdir(tmp_path)) == (0, [])
