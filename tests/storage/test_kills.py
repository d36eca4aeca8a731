"""Real signals to real processes."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import lattice as lt
from tests.storage.cases import assert_same, long_job

pytestmark = pytest.mark.slow

# Each line of input starts the job in a fork, which is spared the imports but knows nothing of the last job.
SERVER = """
import os, signal, sys, time
import h5netcdf
from lattice.storage import checkpoint
from lattice.simulation import pace
from lattice.storage import netcdf
from tests.storage.cases import long_job

def say(word):
    os.write(1, f"{word}\\n".encode())

def announced(function, word):
    return lambda *arguments: (say(word), time.sleep(linger), function(*arguments))[2]

signal.signal(signal.SIGINT, signal.default_int_handler)
pace.steps_per_chunk = lambda *arguments: 50
checkpoint.Checkpoint.update = announced(checkpoint.Checkpoint.update, "update")
netcdf.editing = announced(netcdf.editing, "write")
for line in sys.stdin:
    checkpoint._PAUSE, linger = map(float, line.split())
    checkpoint._PATIENCE = 0
    if not os.fork():
        say(os.getpid())
        long_job(checkpoint="job.ckpt", stream="run.nc")
        os._exit(0)
    say(f"ended {os.waitstatus_to_exitcode(os.wait()[1])}")
"""


class Server:
    def __init__(self, process):
        self.process, self.job, self.updates = process, None, 0

    def start(self, pause, linger=0):
        print(pause, linger, file=self.process.stdin, flush=True)
        self.job, self.updates = int(self.process.stdout.readline()), 0

    def wait_for(self, wanted):
        """Read up to a line that starts with the word, and return the rest of it."""
        for line in self.process.stdout:
            word, _, rest = line.strip().partition(" ")
            self.updates += word == "update"
            if word == "ended":
                self.job = None
            if word == wanted:
                return rest
            assert self.job, f"the job {line}"
        raise AssertionError("the server ended")


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


@pytest.fixture
def server(tmp_path, cache):
    environment = os.environ | cache | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=tmp_path, env=environment, **pipes) as process:
        yield (server := Server(process))
        if server.job:
            os.kill(server.job, signal.SIGKILL)


def test_twenty_kills(server, tmp_path, chunks_of):
    chunks_of(50)
    random, torn = np.random.default_rng(0), 0
    for kill in range(20):
        server.start(0)
        if kill:  # the first strikes while the stream is laid out
            for _ in range(random.integers(1, 4)):
                server.wait_for("update")
        server.wait_for("write")
        time.sleep(random.uniform(0, 0.1) * (kill % 2))
        os.kill(server.job, signal.SIGKILL)
        assert int(server.wait_for("ended")) == -signal.SIGKILL
        drafts = list(tmp_path.glob(".*.draft"))
        assert len(drafts) <= 1
        torn += len(drafts)
    assert torn, "no kill struck during a write"
    server.start(1000)
    assert server.wait_for("ended") == "0"
    assert 0 < server.updates < 200 - 10, "it began anew"
    assert sorted(os.listdir(tmp_path)) == ["job.ckpt", "run.nc"]
    assert_same(lt.load(tmp_path / "run.nc"), long_job())


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_ctrl_c_and_sigterm_keep_what_was_done(number, server, tmp_path, chunks_of, chunks):
    chunks_of(50)
    server.start(1000, linger=0.05)  # so no write falls due
    for _ in range(10):
        server.wait_for("update")
    assert not (tmp_path / "job.ckpt").exists()
    os.kill(server.job, number)
    assert int(server.wait_for("ended")) == -number
    assert sorted(os.listdir(tmp_path)) == ["job.ckpt", "run.nc.partial"]
    resumed = long_job(checkpoint=tmp_path / "job.ckpt", stream=tmp_path / "run.nc")
    assert 0 < chunks.count <= 200 - 9
    assert_same(resumed, long_job())
