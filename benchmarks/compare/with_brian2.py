"""Brian2 in C++ standalone mode with OpenMP. Its time is its own report of the simulation loop."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Callable
from typing import Any

import brian2 as b2
import numpy as np

from benchmarks.compare import workloads as w
from benchmarks.compare.workloads import Data, Job

_THREADS = int(os.environ["OMP_NUM_THREADS"])


def _job(build: Callable[[], list[Any]], variable: str, shape: tuple[int, ...]) -> Job:
    folder, built = tempfile.mkdtemp(), {}
    atexit.register(shutil.rmtree, folder)
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.prefs.devices.cpp_standalone.openmp_threads = _THREADS
    b2.prefs.devices.cpp_standalone.extra_make_args_unix = [f"-j{_THREADS}"]

    def job(steps: int) -> tuple[np.ndarray, float]:
        if steps not in built:  # the length is part of the program
            built.clear()
            b2.device.reinit()
            b2.device.activate(build_on_run=False)
            b2.defaultclock.dt = b2.ms
            built[steps] = build()
            b2.Network(*built[steps], name="network").run(steps * b2.ms, namespace={})
            b2.device.build(directory=folder, run=False)
        b2.device.run(with_output=False)
        return np.reshape(getattr(built[steps][0], variable)[:], shape), b2.device._last_run_time

    return job


def rulkov(data: Data) -> Job:
    def build() -> list[Any]:
        # Linked variables read the neighbours in the update itself, which is faster than summed synapses.
        sides = {"left": (1, 1), "right": (-1, 1), "up": (1, 0), "down": (-1, 0)}
        lines = ["x : 1", "x_prev : 1", "y : 1", "next_x : 1"]
        lines += [f"{side} : 1 (linked)\n{side}_index : integer (constant)" for side in sides]
        cells = b2.NeuronGroup(data["x"].size, "\n".join(lines), name="cells")
        index = np.arange(data["x"].size).reshape(data["x"].shape)
        for side, shift in sides.items():
            setattr(cells, f"{side}_index", np.roll(index, *shift).ravel())
            setattr(cells, side, b2.linked_var(cells, "x", index=f"{side}_index"))
        cells.set_states({name: values.ravel() for name, values in data.items()})
        update = f"""
            current = {w.G / 4} * (left + right + (up + down) - 4 * x)
            rising = 7 / (1 - x * int(x <= 0)) + (y + 0.133 * current)
            rises = int(x_prev <= 0 and (x <= 0 or x < rising))
            next_x = rises * rising + (rises - 1)
            y += 0.0005 * ({w.SIGMA - 1} - x + current)
        """
        cells.run_regularly(update, order=0, name="update")
        cells.run_regularly("x_prev = x\nx = next_x", order=1, name="shift")
        return [cells]

    return _job(build, "x", data["x"].shape)


def network(data: Data) -> Job:
    def build() -> list[Any]:
        equations = f"""
            dv/dt = (v - v * v * v / 3 - w + {w.NETWORK_I} + {w.NETWORK_G} * (1.5 - v) * received) / tau : 1
            dw/dt = 0.08 * (v + 0.7 - 0.8 * w) / tau : 1
            dr/dt = (1.1 * (1 - r) / (1 + exp(-10 * (v - 1))) - 0.19 * r) / tau : 1
            received : 1
        """
        n, degree = data["sources"].shape
        cells = b2.NeuronGroup(
            n, equations, method="euler", namespace={"tau": b2.ms / w.NETWORK_DT}, name="cells"
        )
        cells.v, cells.w = data["v"], data["w"]
        synapses = b2.Synapses(cells, cells, "received_post = r_pre : 1 (summed)", name="synapses")
        synapses.connect(i=data["sources"].ravel(), j=np.repeat(np.arange(n), degree))
        return [cells, synapses]

    return _job(build, "v", data["v"].shape)
