"""The process that does the trials of `lattice check`, and tells of each in lines of JSON."""

import functools
import json
import os
import platform as system
import sys
import warnings
from collections.abc import Callable, Iterator
from importlib.metadata import version
from typing import Literal, NamedTuple

import jax
from lattice_kernels import CannotFuse, find_compiler

from lattice.core import platform
from lattice.studies.check.comparisons import COMPARISONS, Comparison, lattice_rate
from lattice.version import __version__


class Message(NamedTuple):
    """A trial sends "begins" with its title, and then "passed" or "failed" with its outcome."""

    kind: Literal["note", "warning", "begins", "passed", "failed", "end"]
    text: str = ""


class Target(NamedTuple):
    """A back end on a device."""

    backend: str
    device: jax.Device

    def __str__(self) -> str:
        return f"{self.backend} on {'cpu' if platform.is_cpu(self.device) else _name(self.device)}"


class Trial(NamedTuple):
    """What fills one row of the output."""

    target: Target
    name: str
    outcome: Callable[[], Message]


def survey() -> tuple[list[str], list[Target]]:
    """Lines about the set-up, and what to try: `xla` on one device of each kind, and `fused` on the host."""
    devices, host = jax.local_devices(), platform.host_device()
    lines = [
        f"neurolattice {__version__}, Python {system.python_version()}, {system.platform()}",
        ", ".join(f"{name} {version(name)}" for name in ("jax", "jaxlib", "numpy")),
        "devices: " + ", ".join(f"{_name(device)} ({device.device_kind})" for device in devices),
    ]
    kinds: dict[str, jax.Device] = {}
    for device in devices:
        if not platform.is_cpu(device):
            kinds.setdefault(device.device_kind, device)
    targets = [Target("xla", device) for device in kinds.values()]
    if host is None:
        return [*lines, "JAX_PLATFORMS leaves out the CPU, so fused is not available"], targets
    targets.append(Target("xla", host))
    try:
        compiler = find_compiler()
    except CannotFuse as error:
        return [*lines, f"compiler: {error}, so fused is not available"], targets
    return [*lines, f"compiler: {compiler.command[0]} {compiler.version}"], [*targets, Target("fused", host)]


def _name(device: jax.Device) -> str:
    return f"{device.platform}:{device.id}"


def _trials(target: Target, side: int) -> Iterator[Trial]:
    for comparison in COMPARISONS:
        yield Trial(target, comparison.name, functools.partial(_compare, comparison, target.backend, side))
    yield Trial(target, f"rate at {side}x{side}", functools.partial(_time, target.backend, side))


def _compare(comparison: Comparison, backend: str, side: int) -> Message:
    error = comparison.error(backend, side)
    figures = f"largest difference {error:.1e} (limit {comparison.limit:.0e})"
    if error <= comparison.limit:
        return Message("passed", f"ok, {figures}")
    return Message("failed", f"MISMATCH, {figures}")


def _time(backend: str, side: int) -> Message:
    return Message("passed", f"{lattice_rate(backend, side) / 1e6:.4g} million cell updates/s")


def messages(side: int, first: int = 0) -> Iterator[Message]:
    """Do the trials from number `first` on. An error in one does not stop the rest."""
    lines, targets = survey()
    if not first:
        yield from (Message("note", line) for line in lines)
    trials = [trial for target in targets for trial in _trials(target, side)]
    for trial in trials[first:]:
        yield Message("begins", f"{trial.name:20}{trial.target}")
        with warnings.catch_warnings(record=True) as heard, jax.default_device(trial.target.device):
            try:
                outcome = trial.outcome()
            except Exception as error:
                outcome = Message("failed", f"ERROR, {type(error).__name__}: {' '.join(str(error).split())}")
        yield outcome
        yield from (Message("warning", str(warning.message)) for warning in heard)
    yield Message("end")


def main() -> None:
    """Take the side of the lattice and the number of the first trial from the command line."""
    side, first = map(int, sys.argv[1:])
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever a driver prints must not mix with the messages
    for message in messages(side, first):
        print(json.dumps(message), file=channel, flush=True)
