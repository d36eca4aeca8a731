"""This package, with its default integrator and precision. Its time is that of the whole call."""

import time

import lattice as lt
from benchmarks.spiking_tools.networks import BRUNEL, CUBA, DT, TAU, Job

COMPILES_IN_FIRST_RUN = True


def _job(network: lt.Network, duration: float) -> Job:
    def job() -> tuple[float, float]:
        begin = time.perf_counter()
        run = lt.simulate(network, duration=duration, dt=DT, record={"spikes": lt.Spikes(times=False)})
        spikes = int(run["spikes"].count.sum())
        return time.perf_counter() - begin, spikes

    return job


def cuba(threads: int) -> Job:
    c = CUBA
    cell = lt.IntegrateAndFire(
        C=TAU, V_rest=c.rest, V_threshold=c.threshold, V_reset=c.reset, refractory=c.refractory
    )
    synapses = {}
    for kind, sources in enumerate([range(c.excitatory), range(c.excitatory, c.cells)]):
        wiring = lt.random_graph(c.cells, c.probability * len(sources), sources=sources, seed=kind)
        synapses[f"kind{kind}"] = lt.OnSpike(wiring, c.jumps[kind], tau=c.decays[kind])
    return _job(lt.Network(cell, **synapses), c.duration)


def brunel(threads: int) -> Job:
    b = BRUNEL
    cell = lt.IntegrateAndFire(C=TAU, V_threshold=b.threshold, V_reset=b.reset, refractory=b.refractory)
    synapses = {}
    for kind, sources in enumerate([range(b.excitatory), range(b.excitatory, b.cells)]):
        wiring = lt.random_graph(b.cells, b.inputs[kind], sources=sources, fixed=True, seed=kind)
        synapses[f"kind{kind}"] = lt.OnSpike(wiring, b.jumps[kind], into="V", delay=b.delay)
    drive = lt.Poisson(rate=b.drive, g=b.jumps[0], into="V")
    return _job(lt.Network(cell, drive=drive, **synapses), b.duration)
