"""Timing, baselines in C, and fresh processes, for all benchmarks. page.py writes what they find."""

import ctypes
import functools
import json
import math
import os
import platform
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

HERE = Path(__file__).parent
BLAS_VARIABLES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")  # which can keep NumPy from its fastest routines


def interleave(contenders: Mapping[str, Callable[[], Any]], rounds: int = 5) -> dict[str, list[float]]:
    """The seconds that each takes in each round, after one call to warm up.

    Taking turns spreads any drift of the machine over all of them.
    """
    seconds: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds + 1):
        for name, run in contenders.items():
            begin = time.perf_counter()
            jax.block_until_ready(run())
            seconds[name].append(time.perf_counter() - begin)
    return {name: times[1:] for name, times in seconds.items()}


def ratio(these: Sequence[float], those: Sequence[float]) -> float:
    """The median of the ratios within each round, from which a drift of the machine cancels."""
    return float(np.median(np.divide(these, those)))


def figure(value: float, digits: int = 3) -> str:
    """A number to so many significant digits, with all of its whole part and without an exponent."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{max(0, digits - 1 - math.floor(math.log10(abs(value))))}f}"


def spread(values: Sequence[float]) -> str:
    """The median, and the range in brackets."""
    return f"{figure(statistics.median(values))} ({figure(min(values))}-{figure(max(values))})"


def verdict(name: str, value: float, *, least: float = -np.inf, most: float = np.inf) -> None:
    """Print a figure beside its target."""
    target = f"at least {least:.4g}" if least > -np.inf else f"at most {most:.4g}"
    print(f"{name}: {value:.2f} (target: {target}) {'met' if least <= value <= most else 'MISSED'}")


@functools.cache
def c_library(name: str, real: str = "double") -> ctypes.CDLL:
    """Compile benchmarks/c/<name>.c as its author would."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder, f"{name}-{real}.so")
        flags = [
            "-O3",
            "-march=native",
            "-fno-trapping-math",
            "-fopenmp",
            "-shared",
            "-fPIC",
            f"-Dreal={real}",
        ]
        subprocess.run(
            [os.environ.get("CC", "cc"), *flags, HERE / "c" / f"{name}.c", "-o", library], check=True
        )
        return ctypes.CDLL(str(library))


def c_call(function: Any, *arguments: Any) -> None:
    """Call C with ints as long, floats as double, and arrays as pointers."""
    kinds = {int: ctypes.c_long, float: ctypes.c_double, np.ndarray: lambda a: ctypes.c_void_p(a.ctypes.data)}
    function(*(kinds[type(argument)](argument) for argument in arguments))


def fresh_process(code: str, **environment: str) -> dict[str, Any]:
    """Run Python code in a new process.

    Returns:
        Its "seconds" from start to end, its "peak_mb" of resident memory, and whatever it put in the dict
        `report`.
    """
    peak = "resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6"
    if sys.platform == "linux":  # there, ru_maxrss starts from the peak of the parent
        peak = "int(open('/proc/self/status').read().split('VmHWM:')[1].split()[0]) * 1024e-6"
    peak = f"report['peak_mb'] = {peak}"
    program = f"import json, resource\nreport = {{}}\n{code}\n{peak}\nprint(json.dumps(report))"
    begin = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | environment, stdout=subprocess.PIPE, check=True
    )
    return {"seconds": time.perf_counter() - begin} | json.loads(done.stdout.splitlines()[-1])


def hardware() -> str:
    """The machine, in a line."""
    from lattice_kernels import usable_cores  # the peers import this module too, and lack that one

    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    cores, device = usable_cores(), jax.devices()[0]
    gpu = "" if device.platform == "cpu" else f", {device.device_kind}"
    processor = named[1] if named else platform.processor()
    return f"{processor}, {cores} cores{gpu}, Python {platform.python_version()}, JAX {jax.__version__}"
