"""A program that uses the package on a mock of Windows, in the folder that it is given."""

import fcntl
import importlib
import os
import sys
import types
import warnings
from pathlib import Path

import pytest

from tests.file_guard import guarding

os.chdir(sys.argv[1])

# Other libraries have builds of their own for Windows.
for library in [
    "h5netcdf",
    "h5py",
    "jax",
    "optax",
    "pandas",
    "scipy.signal",
    "scipy.stats",
    "tqdm.auto",
    "xarray",
]:
    importlib.import_module(library)
importlib.import_module("jax").devices()

sys.platform = "win32"
sys.modules |= dict.fromkeys(["fcntl", "grp", "pwd", "resource", "termios"])
sys.modules["msvcrt"] = types.SimpleNamespace(
    LK_NBLCK=2, locking=lambda descriptor, mode, count: fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
)
for name in [
    "O_NOFOLLOW",
    "chown",
    "fork",
    "getegid",
    "geteuid",
    "getgid",
    "getuid",
    "sched_getaffinity",
    "sysconf",
    "uname",
]:
    delattr(os, name)

import lattice as lt  # noqa: E402
from lattice.storage import locks  # noqa: E402

net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.ring(5), g=0.1))
call = {"steps": 20, "record": {"x": lt.Trace()}}

with guarding() as offences, warnings.catch_warnings(record=True) as seen:
    warnings.simplefilter("always", UserWarning)
    plain = lt.simulate(net, **call)
    assert plain.backend == "xla"
    plain.save("saved.nc")
    lt.load("saved.nc").save("saved.nc")
    assert (lt.load("saved.nc")["x"] == plain["x"]).all()
    for _ in range(2):
        run = lt.simulate(net, **call, stream="frames.nc", checkpoint="job.ckpt")
        assert (run["x"] == plain["x"]).all()
    with pytest.raises(PermissionError, match="still in use"):
        lt.simulate(net, **call, stream="frames.nc")
    with pytest.raises(PermissionError, match="still in use"):
        run.save("frames.nc")
    del run
    assert (lt.simulate(net, **call, seed=1, stream="frames.nc")["x"] != plain["x"]).any()
    with locks.exclusive("stream", Path("frames.nc").resolve(), None), pytest.raises(BlockingIOError):
        lt.simulate(net, **call, stream="frames.nc")
    lt.lyapunov(lt.Rulkov(), steps=100)

messages = [str(warning.message) for warning in seen]
assert len(messages) == 1 and "POSIX" in messages[0] and "WSL" in messages[0], messages
assert offences == []
assert sorted(os.listdir()) == ["frames.nc", "job.ckpt", "saved.nc"]
