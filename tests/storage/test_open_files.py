"""No file is removed while it is open. The guard in conftest.py watches every test in this folder."""

import gc
import mmap
import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest

import lattice as lt
from lattice.storage import atomic
from tests.file_guard import guarding


def job(x, **files):
    """Its trace halves `x` at each step."""
    cell = Halving()
    return lt.simulate(cell, steps=3, state={"x": x}, record={"x": lt.Trace()}, backend="xla", **files)


class Halving(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": state["x"] / 2}


@pytest.mark.skipif(sys.platform != "linux", reason="the guard reads /proc")
def test_the_guard_notices(tmp_path):
    for name in "abc":
        (tmp_path / name).write_text("text")
    with (
        guarding() as offences,
        open(tmp_path / "a") as file,
        mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ),
    ):
        (tmp_path / "b").replace(tmp_path / "a")
        with open(tmp_path / "c"):
            (tmp_path / "c").unlink()
        (tmp_path / "a").unlink()
    assert offences == [("os.rename", str(tmp_path / "a")), ("os.remove", str(tmp_path / "c"))]


@pytest.mark.parametrize("way", ["stream", "save"])
def test_a_file_outlasts_its_arrays_and_no_more(tmp_path, way):
    path = tmp_path / "a.nc"
    view = np.asarray(job(8.0, stream=path)["x"])[1:]
    if way == "stream":
        job(80.0, stream=path)
    else:
        lt.load(path, Halving).save(path)
    job(800.0).save(path)  # this one tidies up, and must spare the first
    assert (view.tolist(), len(os.listdir(tmp_path))) == ([2, 1], 2)
    del view
    gc.collect()
    assert (lt.load(path, Halving)["x"].tolist(), os.listdir(tmp_path)) == ([400, 200, 100], ["a.nc"])


@pytest.mark.parametrize("hard_links", [True, False])
def test_a_mapped_file_keeps_its_name_until_the_new_one_takes_it(tmp_path, monkeypatch, hard_links):
    path, replace, seen = tmp_path / "a.nc", os.replace, []
    run = job(8.0, stream=path)
    monkeypatch.setattr(os, "replace", lambda *paths: (seen.append(path.exists()), replace(*paths)))
    if not hard_links:
        monkeypatch.setattr(os, "link", mock.Mock(side_effect=PermissionError))
    job(80.0).save(path)
    assert seen == [hard_links]
    assert (run["x"].tolist(), lt.load(path, Halving)["x"].tolist()) == ([4, 2, 1], [40, 20, 10])


def test_a_failed_rename_leaves_the_mapped_file_in_its_place(tmp_path, monkeypatch):
    def failing(*paths):
        raise OSError("no")

    run = job(8.0, stream=tmp_path / "a.nc")
    monkeypatch.setattr(os, "replace", failing)
    with guarding(), pytest.raises(OSError, match="from before is unharmed"):
        run.save(tmp_path / "a.nc")
    assert os.listdir(tmp_path) == ["a.nc"]


def test_the_draft_of_a_live_job_is_spared_and_those_of_killed_ones_are_not(tmp_path):
    path = tmp_path / "a.nc"
    for ending in "draft", "old":
        (tmp_path / f"{atomic.hidden_prefix(path)}0.{ending}").touch()
    with atomic.replacing(path) as draft, atomic.shielded(draft) as file:
        job(8.0).save(path)
        file.write(b"later")
    assert (path.read_bytes(), os.listdir(tmp_path)) == (b"later", ["a.nc"])


@pytest.mark.slow
def test_a_program_that_ends_with_its_arrays_leaves_nothing(tmp_path):
    program = (
        "import sys; from tests.storage.test_open_files import job\n"
        "runs = [job(8.0, stream=sys.argv[1]) for _ in range(2)]"
    )
    subprocess.run([sys.executable, "-c", program, tmp_path / "a.nc"], check=True)
    assert os.listdir(tmp_path) == ["a.nc"]


@pytest.mark.slow
def test_a_system_without_posix(tmp_path):
    subprocess.run([sys.executable, "-m", "tests.storage.without_posix", tmp_path], check=True)
