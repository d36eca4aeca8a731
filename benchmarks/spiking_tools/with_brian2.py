"""Brian2 in C++ standalone mode, with exact integration. Its time is its own report of the loop."""

import atexit
import os
import shutil
import tempfile

import brian2 as b2
import numpy as np

from benchmarks.spiking_tools.networks import BRUNEL, CUBA, DT, TAU, Job

COMPILES_IN_FIRST_RUN = False


def _begin(threads: int) -> None:
    b2.set_device("cpp_standalone", build_on_run=False)
    b2.prefs.devices.cpp_standalone.openmp_threads = threads if threads > 1 else 0  # 0 leaves OpenMP out
    b2.prefs.devices.cpp_standalone.extra_make_args_unix = [f"-j{os.environ['OMP_NUM_THREADS']}"]
    b2.defaultclock.dt = DT * b2.ms
    b2.seed(0)


def _job(cells: b2.NeuronGroup, inputs: list[b2.BrianObject], duration: float) -> Job:
    monitor, folder = b2.SpikeMonitor(cells, record=False), tempfile.mkdtemp()
    atexit.register(shutil.rmtree, folder)
    b2.Network(cells, monitor, *inputs).run(duration * b2.ms, namespace={})
    b2.device.build(directory=folder, run=False)

    def job() -> tuple[float, float]:
        b2.device.run(with_output=False)
        return b2.device._last_run_time, int(monitor.count[:].sum())

    return job


def _cells(equations: str, n: int, threshold: float, reset: float, refractory: float) -> b2.NeuronGroup:
    cells = b2.NeuronGroup(
        n,
        equations,
        threshold=f"v > {threshold}",
        reset=f"v = {reset}",
        refractory=refractory * b2.ms,
        method="exact",
    )
    cells.v = f"{reset} + rand() * {threshold - reset}"
    return cells


def cuba(threads: int) -> Job:
    _begin(threads)
    c = CUBA
    equations = f"""
        dv/dt = (s0 + s1 - (v - {c.rest})) / ({TAU} * ms) : 1 (unless refractory)
        ds0/dt = -s0 / ({c.decays[0]} * ms) : 1
        ds1/dt = -s1 / ({c.decays[1]} * ms) : 1
    """
    cells, inputs = _cells(equations, c.cells, c.threshold, c.reset, c.refractory), []
    for kind, sources in enumerate([cells[: c.excitatory], cells[c.excitatory :]]):
        inputs.append(b2.Synapses(sources, cells, on_pre=f"s{kind} += {c.jumps[kind]}"))
        inputs[-1].connect(p=c.probability)
    return _job(cells, inputs, c.duration)


def brunel(threads: int) -> Job:
    _begin(threads)
    b = BRUNEL
    cells = _cells(
        f"dv/dt = -v / ({TAU} * ms) : 1 (unless refractory)", b.cells, b.threshold, b.reset, b.refractory
    )
    inputs = [b2.PoissonInput(cells, "v", b.inputs[0], b.drive / b.inputs[0] / b2.ms, b.jumps[0])]
    for kind, sources in enumerate([cells[: b.excitatory], cells[b.excitatory :]]):
        inputs.append(b2.Synapses(sources, cells, on_pre=f"v += {b.jumps[kind]}", delay=b.delay * b2.ms))
        generator = np.random.default_rng(kind)
        picks = [generator.choice(len(sources), b.inputs[kind], replace=False) for _ in range(b.cells)]
        # In the order of their sources, the synapses of a spike lie together in memory.
        pairs = np.sort(
            np.array(picks, np.int32) * b.cells + np.arange(b.cells, dtype=np.int32)[:, None], None
        )
        inputs[-1].connect(i=pairs // b.cells, j=pairs % b.cells)
    return _job(cells, inputs, b.duration)
