"""The budget follows the tightest limit that the system sets."""

import pytest

from lattice.core import memory

resource = pytest.importorskip("resource")
MB = 10**6


@pytest.fixture
def process(tmp_path, monkeypatch):
    """A folder in place of /proc/self."""
    monkeypatch.setattr(memory, "_PROCESS", tmp_path)
    memory._machine_limit.cache_clear()
    yield tmp_path
    memory._machine_limit.cache_clear()


@pytest.mark.parametrize(
    "group, root, kind, files",
    [
        ("0::/", "/", "cgroup2 none rw", {"memory.max": 80 * MB}),
        ("0::/job/step", "/", "cgroup2 none rw", {"job/memory.max": 80 * MB, "job/step/memory.max": "max"}),
        ("0::/job/step", "/", "cgroup2 none rw", {"job/memory.max": 90 * MB, "job/step/memory.max": 80 * MB}),
        (
            "5:cpu:/other\n4:memory:/job/step",
            "/",
            "cgroup cgroup rw,memory",
            {
                "job/memory.limit_in_bytes": 80 * MB,
                "job/step/memory.limit_in_bytes": 2**63 - 4096,
                "other/memory.limit_in_bytes": MB,
            },
        ),
        ("4:memory:/box/a", "/box", "cgroup cgroup rw,memory", {"a/memory.limit_in_bytes": 80 * MB}),
    ],
)
def test_control_groups(process, group, root, kind, files):
    (process / "cgroup").write_text(group + "\n")
    (process / "mountinfo").write_text(f"36 32 0:33 {root} {process / 'tree'} rw shared:9 - {kind}\n")
    for name, limit in files.items():
        (path := process / "tree" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{limit}\n")
    assert memory.memory_budget() == 40 * MB


@pytest.mark.parametrize("kind, pages", [(resource.RLIMIT_AS, 3000), (resource.RLIMIT_DATA, 1000)])
def test_ulimits_count_what_is_taken_already(process, monkeypatch, kind, pages):
    (process / "statm").write_text("3000 500 100 1 0 1000 0\n")
    limits = {kind: 80 * MB + pages * resource.getpagesize()}
    monkeypatch.setattr(resource, "getrlimit", lambda asked: (limits.get(asked, resource.RLIM_INFINITY), -1))
    assert memory.memory_budget() == 40 * MB
