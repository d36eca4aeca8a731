import os
import shutil
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import lattice as lt
from lattice.simulation import sample_buffers
from lattice.storage import atomic, netcdf
from tests.storage.cases import JOB, NOISY, assert_same


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def job(**changes):
    return lt.simulate(NOISY, **JOB | {"stream": "run.nc", "checkpoint": "run.ckpt"} | changes)


def test_a_stream_ends_as_a_saved_run(unbroken):
    run = job(checkpoint=None)
    assert os.listdir() == ["run.nc"]
    for found in run, lt.load("run.nc"):
        assert_same(found, unbroken())
        assert isinstance(found["frames"], np.memmap)
        assert isinstance(found["ends"]["signs"], np.memmap)
    with xr.open_dataset("run.nc") as opened:
        xr.testing.assert_equal(opened, unbroken().to_xarray())
    with netcdf.reading(atomic.as_path("path", "run.nc"), "run") as file:
        np.testing.assert_array_equal(file.array("frames"), run["frames"])  # which tests its checksum
    run.save("run.nc")  # over the file that it is mapped from
    assert_same(lt.load("run.nc"), unbroken())
    assert_same(run, unbroken())


def test_a_stream_resumes(unbroken, chunks):
    expected, chunks.count = unbroken(), 0
    for count in 1, 3, 2:
        chunks.interrupt(count, job)
    with pytest.raises(ValueError, match="the stream of an unfinished run"):
        lt.load("run.nc.partial")
    assert_same(job(), expected)
    assert_same(job(), expected)
    assert (chunks.count, sorted(os.listdir())) == (8, ["run.ckpt", "run.nc"])


def test_a_stream_survives_a_failure_while_it_is_completed(unbroken, monkeypatch):
    def fail(*arguments):
        with open("run.nc.partial", "r+b") as file:
            file.write(bytes(500))  # as if killed in the middle of changing the header
        raise OSError(28, "No space left on device")

    with monkeypatch.context() as patch:
        publish = atomic.publish
        patch.setattr(atomic, "publish", lambda a, b: (fail if b.name == "run.nc" else publish)(a, b))
        with pytest.raises(OSError, match=r"could not write .*run.nc.*No space.*make room"):
            job()
    job()
    assert_same(lt.load("run.nc"), unbroken())


def test_the_samples_of_a_checkpoint_are_guarded(unbroken, chunks):
    chunks.interrupt(4, job)
    with pytest.raises(ValueError, match=r"belongs to an unfinished run; pass checkpoint=.*run.ckpt"):
        job(checkpoint=None)
    with pytest.raises(ValueError, match="stream was True, now False"):
        job(stream=None)
    os.truncate("run.nc.partial", 100)
    with pytest.raises(ValueError, match=r"run.nc.partial.*missing or have changed"):
        job()
    with pytest.raises(ValueError, match="must be two files"):
        job(checkpoint="run.nc")


def test_a_failed_run_leaves_the_earlier_file(unbroken, chunks):
    unbroken().save("run.nc")
    chunks.interrupt(4, lambda: job(checkpoint=None, seed=9))
    assert os.listdir() == ["run.nc"]
    assert_same(lt.load("run.nc"), unbroken())


def test_too_little_disk_is_refused_at_once(monkeypatch, chunks):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=10_000))
    with pytest.raises(OSError, match=r"would take 0.02 MB, and its disk has 0.01 MB free"):
        job()
    assert (chunks.count, os.listdir()) == (0, [])


def test_a_record_larger_than_memory(monkeypatch, chunks_of):
    cells = lt.Rulkov(sigma=np.linspace(-1, 1, 4000))
    call = {"steps": 1000, "record": {"x": lt.Trace("x")}, "backend": "xla"}
    monkeypatch.setattr(sample_buffers, "memory_budget", lambda: 8_000_000)
    chunks_of(20)
    with pytest.raises(ValueError, match=r"would take 32.00 MB.*or pass stream="):
        lt.simulate(cells, **call)
    lt.simulate(cells, **call | {"steps": 20}, stream="run.nc")  # so that compiling is not counted
    tracemalloc.start()
    try:
        run = lt.simulate(cells, **call, stream="run.nc")
        labelled = lt.load("run.nc").to_xarray()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8_000_000
    np.testing.assert_array_equal(labelled["x"].sel(time=1000), run.state["x"])
    np.testing.assert_array_equal(run["x"][-2], run.state["x_prev"])
