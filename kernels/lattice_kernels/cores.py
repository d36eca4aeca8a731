"""How many cores this process can keep busy. A container or a job sees all those of its machine."""

import os
from collections.abc import Iterator

from lattice_kernels import cgroups


def usable_cores() -> int:
    """The least of the affinity mask, the quotas of control groups, and a Slurm job's share."""
    return min(_cores_in_mask(), allotted_cores())


def allotted_cores() -> int:
    """The same but for the affinity mask, which a kernel reads for itself at each call."""
    machine = os.cpu_count() or 1
    limits = [machine, *_quotas()]
    if _cores_in_mask() >= machine:  # where Slurm binds a job, the mask is its last word
        limits += _slurm_share()
    return min(limits)


def _cores_in_mask() -> int:
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows have none
        return len(os.sched_getaffinity(os.getpid()))
    return os.cpu_count() or 1


def _quotas() -> Iterator[int]:
    """A quota is processor time in each period. It is rounded up, as one thread cannot use 1.5 cores."""
    for folder in cgroups.folders("cpu"):
        for names in ("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"):
            match [number for name in names for number in cgroups.numbers(folder / name)]:
                case [quota, period] if quota and period:
                    yield -(-quota // period)


def _slurm_share() -> list[int]:
    """Slurm sets the first variable only for a job that gives `--cpus-per-task`."""
    texts = (os.environ.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"))
    return [int(text) for text in texts if text.isdecimal() and int(text) > 0]
