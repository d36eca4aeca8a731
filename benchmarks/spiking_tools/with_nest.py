"""NEST, with its own exact cells and synapses of one weight. Each run carries on from the one before."""

import time

import nest

from benchmarks.spiking_tools.networks import BRUNEL, CUBA, DT, TAU, Job

COMPILES_IN_FIRST_RUN = False


def _cells(threads: int, model: str, n: int, **parameters: float) -> nest.NodeCollection:
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=DT, local_num_threads=threads)
    cells = nest.Create(model, n, {"C_m": TAU, "tau_m": TAU, **parameters})  # so that 1 pA holds 1 mV
    cells.V_m = nest.random.uniform(parameters["V_reset"], parameters["V_th"])
    return cells


def _synapse(name: str, weight: float, delay: float) -> str:
    nest.CopyModel("static_synapse_hpc", name, {"weight": weight, "delay": delay})
    return name


def _job(cells: nest.NodeCollection, duration: float) -> Job:
    recorder = nest.Create("spike_recorder")
    nest.Connect(cells, recorder)
    nest.Simulate(DT)  # the first step builds the tables of targets

    def job() -> tuple[float, float]:
        recorder.n_events = 0
        begin = time.perf_counter()
        nest.Simulate(duration)
        return time.perf_counter() - begin, int(recorder.n_events)

    return job


def cuba(threads: int) -> Job:
    c = CUBA
    cells = _cells(
        threads,
        "iaf_psc_exp",
        c.cells,
        E_L=c.rest,
        V_th=c.threshold,
        V_reset=c.reset,
        t_ref=c.refractory,
        tau_syn_ex=c.decays[0],
        tau_syn_in=c.decays[1],
    )
    for kind, sources in enumerate([cells[: c.excitatory], cells[c.excitatory :]]):
        rule = {"rule": "pairwise_bernoulli", "p": c.probability}
        nest.Connect(sources, cells, rule, _synapse(f"kind{kind}", c.jumps[kind], DT))  # its shortest delay
    return _job(cells, c.duration)


def brunel(threads: int) -> Job:
    b = BRUNEL
    cells = _cells(
        threads, "iaf_psc_delta", b.cells, E_L=0.0, V_th=b.threshold, V_reset=b.reset, t_ref=b.refractory
    )
    for kind, sources in enumerate([cells[: b.excitatory], cells[b.excitatory :]]):
        rule = {"rule": "fixed_indegree", "indegree": b.inputs[kind]}
        nest.Connect(sources, cells, rule, _synapse(f"kind{kind}", b.jumps[kind], b.delay))
    nest.Connect(nest.Create("poisson_generator", params={"rate": 1000 * b.drive}), cells, syn_spec="kind0")
    return _job(cells, b.duration)
