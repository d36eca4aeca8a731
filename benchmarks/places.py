"""The devices that `make bench` measures in turn: the CPU, and then a GPU if JAX sees one.

Each measurement names its device, since "auto" would choose one by the size of the work. Targets are for the
CPU alone.
"""

import os
import subprocess
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from lattice_kernels import usable_cores

from benchmarks import harness
from lattice.core import platform


class Place(NamedTuple):
    """A device, and how to measure on it."""

    device: jax.Device

    @property
    def is_cpu(self) -> bool:
        return platform.is_cpu(self.device)

    @property
    def name(self) -> str:
        return "the CPU" if self.is_cpu else f"the GPU ({self.device.device_kind})"

    @property
    def backend(self) -> str:
        """The fastest here."""
        return "fused" if self.is_cpu else "xla"

    @property
    def environment(self) -> dict[str, str]:
        """For a process that is to compute here. One on the CPU does not open the GPU at all."""
        device = {"JAX_PLATFORMS": "cpu" if self.is_cpu else "", "JAX_DEFAULT_DEVICE": self.device.platform}
        return with_threads(usable_cores()) | dict(os.environ) | device

    def verdict(self, name: str, value: float, *, least: float = -np.inf, most: float = np.inf) -> None:
        """Print a figure, and on the CPU its target."""
        if self.is_cpu:
            harness.verdict(name, value, least=least, most=most)
        else:
            print(f"{name}: {value:.2f}")

    def peers_present(self, python: str | None, modules: Mapping[str, str]) -> list[str]:
        """The peers, given with their modules, that this interpreter can run here. It tells of the others."""
        present = []
        for name, module in modules.items():
            if cause := self._obstacle(python, module):
                print(f"{name} is left out on {self.name}: {cause}", flush=True)
            else:
                present.append(name)
        return present

    def _obstacle(self, python: str | None, module: str) -> str | None:
        if python is None:
            return "no interpreter was given for the peers"
        probes = {f"{module} is not installed": f"import importlib.util as u; assert u.find_spec({module!r})"}
        if not self.is_cpu:
            probes["the peers' JAX does not see it"] = f"import jax; jax.devices({self.device.platform!r})"
        for cause, code in probes.items():
            try:
                subprocess.run([python, "-c", code], env=self.environment, capture_output=True, check=True)
            except subprocess.CalledProcessError:
                return cause
            except OSError:
                return f"{python} cannot be run"
        return None


def versions(python: str, packages: Mapping[str, str]) -> str:
    """The peers with their versions, given the names under which they are installed."""
    listed = f"(name + ' ' + version(package) for name, package in {dict(packages)}.items())"
    code = f"from importlib.metadata import version; print(', '.join{listed})"
    return subprocess.run([python, "-c", code], capture_output=True, text=True, check=True).stdout.strip()


def with_threads(count: int) -> dict[str, str]:
    """The variables from which C, Brian2 and Numba take their number of threads."""
    return dict.fromkeys(("OMP_NUM_THREADS", "NUMBA_NUM_THREADS"), str(count))


def places() -> list[Place]:
    """The CPU comes first."""
    host, default = platform.host_device(), platform.current_device()
    return [Place(host)] if platform.is_cpu(default) else [Place(host), Place(default)]


def each_place() -> Iterator[Place]:
    """Print the machine, and make each place JAX's default for a turn of the caller's loop."""
    print(harness.hardware())
    for place in places():
        print(f"\nOn {place.name}:", flush=True)
        with jax.default_device(place.device):
            yield place
