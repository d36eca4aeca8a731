"""SIGTERM and Ctrl-C in processes of their own. `tests/storage/test_kills.py` sends them from outside."""

import functools
import os
import signal

import pytest

from tests.storage.test_devices import free_port, started

pytestmark = pytest.mark.slow

job = functools.partial(started, 2, module="tests.clusters.jobs")


def test_the_programs_own_handler_decides_and_without_one_the_process_ends(tmp_path):
    with job("own_handlers", tmp_path) as process:
        assert process.wait(300) == -signal.SIGTERM
    assert sorted(os.listdir(tmp_path)) == ["heard", "raised", "thread"]


def test_two_processes_sweep_and_stop_together_and_resume(tmp_path):
    port = free_port()
    with job("one_of_two", tmp_path, port, 0) as first, job("one_of_two", tmp_path, port, 1) as second:
        assert (first.wait(300), second.wait(300)) == (143, 143)
    assert sorted(os.listdir(tmp_path)) == ["simulate", "survived 0", "survived 1", "sweep"]


def test_sigterm_within_the_last_write_leaves_a_whole_checkpoint(tmp_path):
    with job("within_a_write", tmp_path) as process:
        assert process.wait(300) == -signal.SIGTERM
    assert os.listdir(tmp_path) == ["job"]
