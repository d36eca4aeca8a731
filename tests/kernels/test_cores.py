"""The cores that a process may use, on mock trees of control groups."""

import os

import pytest
from lattice_kernels import cgroups, usable_cores

V2, V1 = "cgroup2 none rw", "cgroup cgroup rw,cpu,cpuacct"


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """A machine of 64 cores. Call it with the process's groups, the mounts and the files in them."""
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    for name in "SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE":
        monkeypatch.delenv(name, raising=False)

    def lay_out(groups, mounts, files):
        (tmp_path / "cgroup").write_text(groups + "\n")
        lines = [f"36 32 0:33 {root} {tmp_path}/{place} rw shared:9 - {kind}" for root, place, kind in mounts]
        (tmp_path / "mountinfo").write_text("\n".join(["a line cut short", *lines]))
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return lay_out


def quota(folder, time):
    return {f"{folder}/cpu.cfs_quota_us": time, f"{folder}/cpu.cfs_period_us": 100000}


TREES = {
    "no limit": ("0::/", [("/", "t", V2)], {"t/cpu.max": "max 100000"}, 64),
    "docker": ("0::/", [("/", "t", V2)], {"t/cpu.max": "200000 100000"}, 2),
    "a fraction": ("0::/", [("/", "t", V2)], {"t/cpu.max": "125000 50000"}, 3),
    "under one": ("0::/", [("/", "t", V2)], {"t/cpu.max": "1000 100000"}, 1),
    "over the machine": ("0::/", [("/", "t", V2)], {"t/cpu.max": "9900000 100000"}, 64),
    "an ancestor": (
        "0::/a/b:c/d",
        [("/", "t", V2)],
        {"t/a/cpu.max": "900 100", "t/a/b:c/cpu.max": "400 100", "t/a/b:c/d/cpu.max": "600 100"},
        4,
    ),
    "version 1": (
        "5:cpuset:/other\n4:cpu,cpuacct:/job/step",
        [("/", "t", V1), ("/", "sets", "cgroup cgroup rw,cpuset")],
        quota("t/job", 500000) | quota("t/job/step", -1) | quota("t/other", 1) | quota("sets", 1),
        5,
    ),
    "hybrid": ("4:cpu,cpuacct:/a\n0::/b", [("/", "u", V2), ("/", "t", V1)], quota("t/a", 600000), 6),
    "part of the tree": ("4:cpu,cpuacct:/box/a", [("/box", "t", V1)], quota("t/a", 700000), 7),
    "under another name": ("4:cpu,cpuacct:/", [("/box", "t", V1)], quota("t", 800000), 8),
    "outside the namespace": ("0::/../a", [("/", "t", V2)], {"t/cpu.max": "9 1", "a/cpu.max": "1 1"}, 9),
    "a space": ("0::/", [("/", r"t\040u", V2)], {"t u/cpu.max": "10 1"}, 10),
    "nonsense": ("?\n0::/", [("/", "t", V2)], {"t/cpu.max": "5 0", "t/cpu.cfs_quota_us": ""}, 64),
}


@pytest.mark.parametrize("tree", TREES)
def test_quotas(machine, tree):
    *layout, cores = TREES[tree]
    machine(*layout)
    assert usable_cores() == cores


@pytest.mark.parametrize(
    ("mask", "task", "node", "cores"),
    [(12, "", "", 12), (64, "4", "8", 4), (64, "", "8", 8), (8, "4", "8", 8), (64, "0", "x", 64)],
)
def test_the_mask_and_slurm(machine, monkeypatch, mask, task, node, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(mask))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", task)
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", node)
    assert usable_cores() == cores


def test_a_system_with_neither_groups_nor_masks(machine, monkeypatch):
    monkeypatch.delattr(os, "sched_getaffinity")
    assert (cgroups.folders("memory"), usable_cores()) == ([], 64)
    monkeypatch.setattr(os, "cpu_count", lambda: None)
    assert usable_cores() == 1
