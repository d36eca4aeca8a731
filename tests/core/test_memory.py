"""The budget follows the tightest limit that the system sets."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from lattice_kernels import cgroups

import lattice as lt
from lattice.core import memory

resource = pytest.importorskip("resource")
MB = 10**6
SLURM = "system.slice/slurmstepd.scope"


@pytest.fixture
def process(tmp_path, monkeypatch):
    """A folder in place of /proc/self."""
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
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
        ("0::/user", "/", "cgroup2 none rw", {"user/memory.high": 80 * MB, "user/memory.max": 90 * MB}),
        ("0::/user", "/", "cgroup2 none rw", {"user/memory.high": "max", "user/memory.max": 80 * MB}),
        (  # a container whose parent has the limit, and is not mounted
            "4:memory:/pod/box",
            "/pod/box",
            "cgroup cgroup rw,memory",
            {
                "memory.limit_in_bytes": 2**63 - 4096,
                "memory.stat": f"rss 5\nhierarchical_memory_limit {80 * MB}\nhierarchical_memsw_limit 7",
            },
        ),
        (  # Slurm limits the job and the step, and puts the process in a group below them
            f"0::/{SLURM}/job_7/step_0/user/task_0",
            "/",
            "cgroup2 none rw",
            {
                f"{SLURM}/job_7/memory.max": 90 * MB,
                f"{SLURM}/job_7/step_0/user/memory.max": 80 * MB,
                f"{SLURM}/job_7/step_0/user/task_0/memory.max": "max",
                f"{SLURM}/job_8/memory.max": MB,
            },
        ),
        (
            "9:memory:/slurm/uid_1/job_7/step_batch/task_0",
            "/",
            "cgroup cgroup rw,memory",
            {"slurm/uid_1/job_7/memory.limit_in_bytes": 80 * MB},
        ),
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


def test_both_versions_side_by_side_under_a_path_with_a_space(process):
    (process / "cgroup").write_text("4:memory:/job\n3:cpu:/other\n0::/session\n")
    mounts = {"unified": "cgroup2 cgroup2 rw", "memory": "cgroup none rw,memory", "cpu": "cgroup none rw,cpu"}
    lines = [f"36 32 0:33 / {process}/my\\040tree/{name} rw - {kind}\n" for name, kind in mounts.items()]
    (process / "mountinfo").write_text("a broken line\n" + "".join(lines))
    for folder, limit in ("memory/job", 80 * MB), ("memory/session", MB), ("cpu/other", MB):
        (path := process / "my tree" / folder).mkdir(parents=True)
        (path / "memory.limit_in_bytes").write_text(f"{limit}\n")
    assert memory.memory_budget() == 40 * MB


def card(report):
    return SimpleNamespace(platform="gpu", memory_stats=lambda: report)


def test_the_smallest_device_counts_and_those_without_a_figure_share_the_host(monkeypatch):
    monkeypatch.setattr(memory, "memory_budget", lambda: 30 * MB)
    cards = [card({"bytes_limit": 200 * MB, "bytes_in_use": MB}), card({"bytes_limit": 100 * MB})]
    assert memory.device_budget(cards) == 50 * MB
    memory.require_device_memory("work", 100 * MB, "do less", cards)
    with pytest.raises(ValueError, match=r"0.1 GB of memory on each device, .* do less"):
        memory.require_device_memory("work", 101 * MB, "do less", cards)
    silent = [card(None), card({}), card({"bytes_limit": -1})]
    assert memory.device_budget(silent) == 10 * MB
    with pytest.raises(ValueError, match=r"63.00 MB of memory, and there is 60.00 MB"):
        memory.require_device_memory("work", 21 * MB, "do less", silent)


def test_a_small_card_in_a_large_host(monkeypatch):
    monkeypatch.setattr(memory, "_own_memory", lambda devices: MB)

    def cells(count):
        return lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.ring(count), g=0.1))

    def trace(system):
        return lt.simulate(system, steps=1000, record={"x": lt.Trace("x")}, backend="xla")["x"]

    with pytest.raises(ValueError, match=r"on the device, and JAX may use 1.00 MB.*fewer cells"):
        lt.simulate(cells(50_000), steps=1, backend="xla")
    with pytest.raises(ValueError, match="300 exponents would take"):
        lt.lyapunov(cells(100), steps=10, backend="xla")
    with pytest.raises(ValueError, match=r"together may take 0.50 MB.*every=2 or more"):
        jax.eval_shape(trace, cells(100))
    assert trace(cells(100)).shape == (1000, 100)  # a direct call gathers its samples on the host


@pytest.mark.slow
def test_a_gradient_and_a_jacobian_that_cannot_fit(monkeypatch):
    def last(g):
        net = lt.Network(lt.Rulkov(), gap=lt.Electrical(lt.ring(1000), g=g))
        return lt.simulate(net, steps=10**6, backend="fused").state["x"].sum()

    with monkeypatch.context() as patch:
        patch.setattr(memory, "memory_budget", lambda: 5 * MB)
        jax.eval_shape(last, 0.1)
        with pytest.raises(ValueError, match=r"the gradient of 1,000,000 steps would take.*fewer"):
            jax.eval_shape(jax.grad(last), 0.1)
    monkeypatch.setattr(memory, "_own_memory", lambda devices: 10_000)
    with pytest.raises(ValueError, match=r"the Jacobian of the fit would take.*on the device"):
        lt.fit(lt.FitzHughNagumo(), {"v": np.sin(np.arange(1000) / 30)}, params=["I"], dt=0.1, backend="xla")
