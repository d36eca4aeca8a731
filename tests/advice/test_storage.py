import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import lattice as lt
from lattice.storage import atomic, locks
from lattice.storage.checkpoint import Checkpoint
from tests.advice.messages import refused, warned
from tests.advice.systems import HALVING, close, halved, traced
from tests.storage.test_upgrades import age
from tests.systems import Linear


def is_right(run):
    close(run["x"], [4, 2, 1])


def test_folders(monkeypatch):
    with refused("does not exist; create it first"):
        traced(stream="new/run.nc")
    os.mkdir("new")
    is_right(traced(stream="new/run.nc"))
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "new")  # root may write anywhere
    with refused("cannot be written to; choose another"):
        traced(stream="new/run.nc")
    is_right(traced(stream="run.nc"))


@pytest.mark.slow
def test_a_file_in_use(monkeypatch):
    with locks.exclusive("stream", Path("run.nc").resolve(), None):
        with refused("wait for that job, stop it, or choose another path"):
            traced(stream="run.nc")
        is_right(traced(stream="other.nc"))
    is_right(run := traced(stream="run.nc"))

    monkeypatch.setattr(atomic, "sys", type("Windows", (), {"platform": "win32"}))
    with refused("choose another path, or `del` that run and its records first"):
        traced().save("run.nc")
    traced().save("other.nc")
    del run
    traced().save("run.nc")
    is_right(lt.load("run.nc", Linear))


def test_a_checkpoint_of_another_call():
    halved(x=1.0, checkpoint="job.ckpt")
    with refused("belongs to another call"):
        traced(checkpoint="job.ckpt")
    is_right(traced(checkpoint="other.ckpt"))
    os.remove("job.ckpt")
    is_right(traced(checkpoint="job.ckpt"))


def test_a_checkpoint_of_other_arrays():
    def resumed(path, progress):
        with Checkpoint(path, "test", {}) as saved:
            found = saved.resume(progress)
            saved.update(progress)
        return found

    resumed("job.ckpt", {"a": 1})
    with refused("holds other arrays than this call keeps"):
        resumed("job.ckpt", {"b": 2})
    assert resumed("other.ckpt", {"b": 2}) == {"b": 2}
    os.remove("job.ckpt")
    assert resumed("job.ckpt", {"b": 2}) == {"b": 2}


@pytest.mark.slow
def test_code_that_cannot_be_checked():
    def measured(factor):
        return halved(record={"x": lt.Measure(lambda state: factor * state["x"])}, checkpoint="job.ckpt")

    measured(2)
    age(Path("job.ckpt"), test_values=False)
    with warned("If you have changed that code, delete the file to start anew"):
        measured(1)
    os.remove("job.ckpt")
    is_right(measured(1))


@pytest.mark.slow
def test_results_that_the_first_release_computed():
    def sweep(factor):
        return lt.sweep(
            lambda s: factor * halved(s).state["x"], HALVING, {"a": [0.5, 1]}, checkpoint="job.ckpt"
        )

    sweep(2)
    age(Path("job.ckpt"), test_values=False)
    with warned("To compute all again, delete the file"):
        sweep(1)
    os.remove("job.ckpt")
    close(sweep(1), [1, 8])


def test_a_damaged_file():
    traced(checkpoint="job.ckpt")
    shutil.copy("job.ckpt", "copy")
    for mend in lambda: shutil.copy("copy", "job.ckpt"), lambda: os.remove("job.ckpt"):
        os.truncate("job.ckpt", 100)
        with refused("restore it from a copy, or delete it"):
            traced(checkpoint="job.ckpt")
        mend()
        is_right(traced(checkpoint="job.ckpt"))


def test_a_run_with_own_code():
    traced().save("run.nc")
    with refused("or read the arrays alone with xarray.open_dataset"):
        lt.load("run.nc")
    is_right(lt.load("run.nc", system=HALVING))
    with xr.open_dataset("run.nc") as arrays:
        is_right(arrays)


@pytest.mark.slow
def test_an_array_too_large_to_load(memory):
    halved(x=np.full(20_000, 8.0)).save("run.nc")
    memory(1e5)
    with refused("open it with xarray"):
        lt.load("run.nc", Linear)
    with xr.open_dataset("run.nc") as arrays:
        close(arrays["state.x"][:5], 1)


def test_a_compressed_file():
    def repack(**filters):
        """What h5repack does to the one variable."""
        with h5py.File("run.nc", "r+") as file:
            values, attributes = file["x"][...], dict(file["x"].attrs)
            del file["x"]
            attributes.pop("DIMENSION_LIST", None)
            file.create_dataset("x", data=values, **filters).attrs.update(attributes)

    traced().save("run.nc")
    repack(compression="gzip")
    with refused("is compressed or filtered"):
        lt.load("run.nc", Linear)
    repack()
    is_right(lt.load("run.nc", Linear))
