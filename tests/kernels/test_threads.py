"""How many threads a kernel starts, as the C library sees it."""

import ctypes
import shlex

import jax
import jax.numpy as jnp
import pytest
from lattice_kernels import Loop, build, find_compiler, usable_cores

COUNTER = """
#include <pthread.h>
extern "C" { __attribute__((visibility("default"))) int started = 0; }
#define pthread_create(...) (++started, pthread_create(__VA_ARGS__))
"""


@pytest.mark.slow
def test_threads_follow_the_allotted_cores_and_the_variables(tmp_path, monkeypatch):
    (header := tmp_path / "counter.h").write_text(COUNTER)
    monkeypatch.setenv("CXX", shlex.join([find_compiler().command[0], "-include", str(header)]))
    monkeypatch.setenv("LATTICE_CACHE", str(tmp_path))
    carry, first = [jnp.ones((256, 256))], jnp.asarray(0)

    def threads(allotted, most="", forced=""):
        monkeypatch.setattr(build, "allotted_cores", lambda: allotted)
        monkeypatch.setenv("OMP_NUM_THREADS", most)
        monkeypatch.setenv("LATTICE_THREADS", forced)
        loop = Loop(lambda carry, step: ([1 - carry[0]], []), carry, first)
        started = ctypes.c_int.in_dll(build._loaded[loop._target], "started")
        started.value = 0
        jax.block_until_ready(loop(carry, first, 1000))
        return started.value + 1

    two = min(2, usable_cores())
    assert [threads(1), threads(two), threads(two, "1")] == [1, two, 1]
    assert [threads(1, "64"), threads(two, "64"), threads(1, "1", "3")] == [1, two, 3]
