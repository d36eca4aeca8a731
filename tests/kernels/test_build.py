"""Whatever is wrong with the compiler or the cache, the result is right."""

import ctypes
import errno
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
from lattice_kernels import build, cache, errors

import lattice as lt
from tests.systems import Linear

RUN = """
import lattice as lt
from tests.systems import Linear
assert lt.simulate(Linear(a=0.5), steps=3, state={"x": 8}, backend="fused").state["x"] == 1
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty cache and an empty temporary folder, in a process that has given no warning."""
    monkeypatch.setenv("LATTICE_CACHE", str(tmp_path / "above" / "cache"))
    (tmp_path / "tmp").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr(cache, "_warned", set())
    monkeypatch.setattr(errors, "_told", {})
    monkeypatch.setenv(
        "CXX", f"{build.find_compiler().command[0]} -DTEST_{tmp_path.name}"
    )  # a key of its own
    return tmp_path / "above" / "cache"


def run(**options):
    class Fresh(Linear):  # a new class is traced again
        pass

    return lt.simulate(Fresh(a=0.5), steps=3, state={"x": 8}, **options)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_missing_compiler(compiler, folder, monkeypatch):
    monkeypatch.setenv("CXX", compiler)
    with pytest.warns(UserWarning, match=f"no working C.. compiler.*{compiler}"):
        end = run()
    assert (end.backend, end.state["x"]) == ("xla", 1)
    with pytest.raises(RuntimeError, match="no working C"):
        run(backend="fused")


def warnings_of(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in seen]


def test_a_real_kernel_runs_from_the_temporary_folder(folder, tmp_path, nothing_open_is_removed):
    folder.parent.write_text("a file where the folder should be")  # root would ignore permissions
    with pytest.warns(UserWarning, match="Not a directory.*LATTICE_CACHE"):
        assert run(backend="fused").state["x"] == 1
    assert [path.name for path in (tmp_path / "tmp").iterdir()] == [f"neurolattice-{os.geteuid()}"]


@pytest.fixture
def loads(monkeypatch):
    """Notes the libraries that would be run."""
    seen = []
    monkeypatch.setattr(ctypes, "CDLL", lambda path: seen.append(Path(path)))
    return seen


def load(name="kernel"):
    cache.load(name, b"code", cache.caches())


def spoil(monkeypatch, fault, under):
    """Make all files under a folder fail as on such a file system."""
    loader = ctypes.CDLL

    def refusing_to_load(path):
        if Path(path).is_relative_to(under):
            raise OSError(f"{path}: failed to map segment from shared object")
        return loader(path)

    def refusing_to_write(path, *arguments, **options):
        if Path(path).is_relative_to(under):
            if fault == errno.ENOSPC:
                Path(path).touch()
            raise OSError(fault, os.strerror(fault))
        return open(path, *arguments, **options)

    if fault == "noexec":
        monkeypatch.setattr(ctypes, "CDLL", refusing_to_load)
        monkeypatch.setattr(os, "statvfs", lambda path: os.statvfs_result((0,) * 8 + (8, 0)))
        monkeypatch.setattr(os, "ST_NOEXEC", 8, raising=False)
    else:
        monkeypatch.setattr(cache, "open", refusing_to_write, raising=False)


FAULTS = [("noexec", "noexec"), (errno.EROFS, "Read-only"), (errno.ENOSPC, "No space")]


@pytest.mark.parametrize(("fault", "words"), [*FAULTS, ("homeless", "no home")])
def test_a_bad_cache_gives_one_warning(folder, loads, monkeypatch, tmp_path, fault, words):
    if fault == "homeless":
        monkeypatch.chdir(tmp_path)
        for name in "LATTICE_CACHE", "XDG_CACHE_HOME", "HOME":
            monkeypatch.delenv(name, raising=False)
        monkeypatch.setattr(os, "getuid", lambda: 987654)  # as in `docker run --user`
    else:
        spoil(monkeypatch, fault, folder)
    [message] = warnings_of(lambda: [load("one"), load("two")])
    assert words in message and "LATTICE_CACHE" in message
    assert [path.is_relative_to(tmp_path / "tmp") for path in loads] == [True, True]
    assert all(path.read_bytes() == b"code" for path in tmp_path.rglob("*.so"))
    assert not (tmp_path / "~").exists()


def test_a_read_only_cache_serves_what_it_has(folder, loads, monkeypatch):
    load()
    spoil(monkeypatch, errno.EROFS, folder)
    load()
    assert loads[1] == loads[0]


@pytest.mark.parametrize(("fault", "words"), FAULTS)
def test_with_no_good_folder_xla_runs_after_one_warning(folder, monkeypatch, tmp_path, fault, words):
    compiled = []
    monkeypatch.setattr(build, "_compile", lambda *arguments: compiled.append(1) or b"code")
    spoil(monkeypatch, fault, tmp_path)
    ends = []
    [message] = warnings_of(lambda: ends.extend([run(), run(dtype="float32")]))
    assert words in message and "LATTICE_CACHE" in message
    assert [(end.backend, end.state["x"]) for end in ends] == [("xla", 1)] * 2
    assert len(compiled) == 1


def test_a_compiler_without_room_gives_one_warning(folder, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    [message] = warnings_of(lambda: [run(), run(dtype="float32")])
    assert "TMPDIR" in message


@pytest.mark.slow
def test_two_processes_at_once_and_then_a_damaged_library(folder):
    processes = [subprocess.Popen([sys.executable, "-c", RUN]) for _ in range(2)]
    assert [process.wait() for process in processes] == [0, 0]
    for library in folder.rglob("*.so"):
        whole = library.read_bytes()
        library.write_bytes(whole[: len(whole) // 2])
    subprocess.run([sys.executable, "-c", RUN], check=True)
    assert [library.stat().st_size for library in folder.rglob("*.so")].count(len(whole)) == 1


def test_a_private_cache_is_trusted_whatever_the_umask(folder, loads):
    before = os.umask(0)
    try:
        load()
    finally:
        os.umask(before)
    load()
    assert loads == list(folder.resolve().rglob("*.so")) * 2


@pytest.mark.parametrize(
    "place, mode", [(".", 0o777), (".", 0o1777), (".", 0o770), ("..", 0o777), ("kernel", 0o777)]
)
def test_a_folder_that_others_may_write_to_is_not_used(folder, loads, monkeypatch, place, mode):
    monkeypatch.setattr(cache, "_is_private_group", lambda number: False)
    load()
    (folder / place).chmod(mode)
    with pytest.warns(UserWarning, match="other users.*LATTICE_CACHE"):
        load()
    assert cache.stored("kernel", cache.caches()[:1]) is None
    assert not loads[1].is_relative_to(folder)


@pytest.mark.parametrize("fault", ["mode", "link"])
def test_nor_is_such_a_temporary_folder(folder, loads, fault):
    temporary = cache.caches()[1]
    if fault == "mode":
        temporary.folder.mkdir()
        temporary.folder.chmod(0o777)
    else:
        temporary.folder.symlink_to(temporary.folder.parent)
    with pytest.raises(errors.CannotFuse, match="other users"):
        cache.load("kernel", b"code", (temporary,))
    assert not loads


@pytest.mark.parametrize("fault", ["mode", "link", "owner"])
def test_a_library_that_others_may_change_is_not_run(folder, loads, fault):
    load()
    [library] = loads
    if fault == "mode":
        library.chmod(0o666)
    elif fault == "link":
        library.symlink_to(library.rename(folder.parent / "elsewhere.so"))
    elif os.geteuid() == 0:
        os.chown(library, 12345, -1)
    else:
        pytest.skip("only root can give a file away")
    load()
    assert loads[1] != library
