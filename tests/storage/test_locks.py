import errno
import fcntl
import os
import subprocess
import sys
import time

import pytest

import lattice as lt
from lattice.simulation.recording import Recording
from lattice.storage import atomic, locks


def job(**files):
    return lt.simulate(lt.Rulkov(), steps=10, record={"x": lt.Trace()}, backend="xla", **files)


@pytest.mark.parametrize("argument", ["checkpoint", "stream"])
def test_a_second_live_job_is_refused_and_the_first_ends_well(tmp_path, monkeypatch, argument):
    files, advance, refusals = {argument: tmp_path / "a.nc"}, Recording.advance, []

    def meanwhile(*arguments):
        with pytest.raises(BlockingIOError, match=f"{argument} .* is in use") as refusal:
            job(**files)
        refusals.append(refusal)
        return advance(*arguments)

    monkeypatch.setattr(Recording, "advance", meanwhile)
    assert job(**files)["x"].shape == (10,)
    assert (len(refusals), os.listdir(tmp_path)) == (1, ["a.nc"])


@pytest.mark.slow
def test_a_killed_job_leaves_no_lock(tmp_path):
    program = (
        "import sys, pathlib\n"
        "from lattice.storage import locks\n"
        "with locks.exclusive('checkpoint', pathlib.Path(sys.argv[1]), None):\n"
        "    print(flush=True)\n"
        "    input()"
    )
    path, pipe = tmp_path / "a.nc", subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", program, path], stdin=pipe, stdout=pipe) as other:
        other.stdout.readline()
        with pytest.raises(BlockingIOError):
            job(checkpoint=path)
        other.kill()
    job(checkpoint=path)
    assert os.listdir(tmp_path) == ["a.nc"]


def test_a_file_system_without_locks_is_used_all_the_same(tmp_path, monkeypatch):
    def unsupported(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    job(checkpoint=tmp_path / "a.nc")
    assert os.listdir(tmp_path) == ["a.nc"]


@pytest.mark.parametrize("killed", [False, True])
def test_a_marker_that_is_about_to_go_is_not_relied_on(tmp_path, monkeypatch, killed):
    """Its holder has closed it, and will remove it unless it is killed first."""
    path = tmp_path / "a.nc"
    marker = tmp_path / f"{atomic.hidden_prefix(path)}lock"
    marker.write_bytes(b"\0")
    pending = [] if killed else [marker.unlink]
    monkeypatch.setattr(locks, "_PATIENCE", 0.05 if killed else 60)
    monkeypatch.setattr(time, "sleep", lambda seconds: pending and pending.pop()())
    with locks.exclusive("stream", path, None):
        assert not pending
        with pytest.raises(BlockingIOError), locks.exclusive("stream", path, None):
            pass
    assert os.listdir(tmp_path) == []
