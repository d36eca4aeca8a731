"""Whatever is wrong with the compiler or the cache, the result is right."""

import os
import subprocess
import sys

import pytest
from lattice_kernels import build

import lattice as lt
from tests.systems import Linear

RUN = """
import lattice as lt
from tests.systems import Linear
assert lt.simulate(Linear(a=0.5), steps=3, state={"x": 8}, backend="fused").state["x"] == 1
"""


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LATTICE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def run(**options):
    class Fresh(Linear):  # a new class is traced again
        pass

    return lt.simulate(Fresh(a=0.5), steps=3, state={"x": 8}, **options)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_missing_compiler(compiler, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=f"no working C.. compiler.*{compiler}"):
        end = run()
    assert (end.backend, end.state["x"]) == ("xla", 1)
    with pytest.raises(RuntimeError, match="no working C"):
        run(backend="fused")


def test_a_cache_that_cannot_be_written(cache):
    class Unique(Linear):
        def update(self, state, current):
            return {"x": self.a * state["x"] + 0.8125}

    cache.write_text("a file where the folder should be")  # root would ignore permissions
    assert lt.simulate(Unique(a=2), steps=1, state={"x": 1}, backend="fused").state["x"] == 2.8125


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_damaged_library(cache):
    processes = [subprocess.Popen([sys.executable, "-c", RUN]) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    (library,) = cache.iterdir()
    whole = library.read_bytes()
    library.write_bytes(whole[: len(whole) // 2])
    subprocess.run([sys.executable, "-c", RUN], check=True)
    assert len(library.read_bytes()) == len(whole)


@pytest.fixture
def loads(monkeypatch):
    """Notes the libraries that would be run."""
    seen = []
    monkeypatch.setattr(build.ctypes, "CDLL", seen.append)
    return seen


def test_a_private_cache_is_trusted_whatever_the_umask(cache, loads):
    before = os.umask(0)
    try:
        build._store("kernel", b"code")
    finally:
        os.umask(before)
    build._load_cached("kernel")
    assert loads == [str(cache.resolve() / "kernel.so")]


@pytest.mark.parametrize("place, mode", [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777)])
def test_a_folder_that_others_may_write_to_is_not_used(cache, loads, monkeypatch, place, mode):
    monkeypatch.setattr(build, "_is_private_group", lambda number: False)
    build._store("kernel", b"code")
    (cache / place).chmod(mode)
    with pytest.warns(UserWarning, match="other users.*LATTICE_CACHE"):
        build._load_cached("kernel")
        build._store("another", b"code")
    assert not loads
    assert [path.name for path in cache.iterdir()] == ["kernel.so"]


@pytest.mark.parametrize("fault", ["mode", "link", "owner"])
def test_a_library_that_others_may_change_is_not_run(cache, loads, fault):
    build._store("kernel", b"code")
    library = cache / "kernel.so"
    if fault == "mode":
        library.chmod(0o666)
    elif fault == "link":
        library.symlink_to(library.rename(cache.parent / "elsewhere.so"))
    elif os.geteuid() == 0:
        os.chown(library, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    build._load_cached("kernel")
    assert not loads
