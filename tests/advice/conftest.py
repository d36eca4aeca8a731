import pytest

from lattice.core import memory as limits


@pytest.fixture(autouse=True)
def short_runs_in_an_empty_folder(unoptimised, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def memory(monkeypatch):
    """Call it with a number of bytes, to have a machine with no more."""
    return lambda size: monkeypatch.setattr(limits, "_machine_limit", lambda: int(size))
