import contextlib
import os
import socket
import subprocess
import sys

import jax
import pytest

from lattice.backends.devices import resolve_devices


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as free:
        return free.getsockname()[1]


@contextlib.contextmanager
def started(devices, *arguments, module="tests.storage.split_jobs"):
    environment = os.environ | {
        "JAX_PLATFORMS": "cpu",
        "JAX_NUM_CPU_DEVICES": str(devices),
        "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
    }
    command = [sys.executable, "-W", "error::UserWarning", "-m", module]
    with subprocess.Popen([*command, *map(str, arguments)], env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize(
    "jobs",
    [
        "stencils,refusals",
        pytest.param("recorders_and_halos,checkpoints", marks=pytest.mark.slow),
        pytest.param("graphs_are_divided,populations,gradient", marks=pytest.mark.slow),
    ],
)
def test_four_virtual_devices(tmp_path, jobs):
    with started(4, jobs, tmp_path) as process:
        assert process.wait(600) == 0


@pytest.mark.slow
def test_within_a_users_mesh():
    with started(4, module="tests.storage.mesh_jobs") as process:
        assert process.wait(600) == 0


@pytest.mark.slow
def test_two_processes(tmp_path):
    port = free_port()
    with (
        started(2, "one_of_two", tmp_path, port, 0) as first,
        started(2, "one_of_two", tmp_path, port, 1) as second,
    ):
        assert (first.wait(600), second.wait(600)) == (0, 0)


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        (0, "at least 1"),
        (1.5, "whole number"),
        (999, "JAX sees only"),
        ("gpu", 'must be "all", a count or a list'),
        (True, "got True"),
        ([], "got \\[\\]"),
        (jax.devices()[:1] * 2, "distinct"),
    ],
)
def test_bad_devices_are_named(devices, message):
    with pytest.raises(ValueError, match=message):
        resolve_devices(devices)
