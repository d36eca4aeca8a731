"""BrainPy: exact steps in a compiled `for_loop`, with its event-driven products of sparse matrices."""

import time

import brainpy as bp
import brainpy.math as bm
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats

from benchmarks.spiking_tools.networks import BRUNEL, CUBA, DT, TAU, Brunel, Cuba, Job

COMPILES_IN_FIRST_RUN = True

bm.enable_x64()


class _Projection:
    """From a range of cells to all, with one weight."""

    def __init__(self, sources: range, cells: int, in_degrees: np.ndarray, weight: float) -> None:
        generator = np.random.default_rng(sources.start)
        picks = np.concatenate([generator.choice(len(sources), k, replace=False) for k in in_degrees])
        by_target = np.ones(len(picks), bool), picks, np.r_[0, np.cumsum(in_degrees)]
        matrix = sparse.csr_array(by_target, (cells, len(sources))).T.tocsr()
        self.indices, self.indptr = (jnp.asarray(x, np.int32) for x in (matrix.indices, matrix.indptr))
        self.sources, self.shape, self.weight = slice(sources.start, sources.stop), matrix.shape, weight

    def __call__(self, spikes: jnp.ndarray) -> jnp.ndarray:
        tables = self.weight, self.indices, self.indptr
        return bm.event.csrmv(*tables, spikes[self.sources], shape=self.shape, transpose=True)


class _Cells(bp.DynamicalSystem):
    def __init__(self, network: Cuba | Brunel) -> None:
        super().__init__()
        self.network, n = network, network.cells
        self.groups = range(network.excitatory), range(network.excitatory, n)
        self.v = bm.Variable(bm.random.uniform(network.reset, network.threshold, n))
        self.held, self.count = (bm.Variable(jnp.zeros(n, np.int32)) for _ in range(2))

    def fire(self, moved: jnp.ndarray) -> jnp.ndarray:
        v = jnp.where(self.held.value > 0, self.v.value, moved)
        spikes = v > self.network.threshold
        self.v.value = jnp.where(spikes, self.network.reset, v)
        self.held.value = jnp.where(spikes, round(self.network.refractory / DT), self.held.value - 1)
        self.count.value += spikes
        return spikes


class _Cuba(_Cells):
    def __init__(self) -> None:
        super().__init__(CUBA)
        generator, c = np.random.default_rng(1), CUBA
        self.projections = [
            _Projection(group, c.cells, generator.binomial(len(group), c.probability, c.cells), jump)
            for group, jump in zip(self.groups, c.jumps)
        ]
        self.excited, self.inhibited = (bm.Variable(jnp.zeros(c.cells)) for _ in range(2))

    def update(self) -> None:
        goal = CUBA.rest + self.excited.value + self.inhibited.value
        spikes = self.fire(goal + (self.v.value - goal) * np.exp(-DT / TAU))
        for current, decay, project in zip((self.excited, self.inhibited), CUBA.decays, self.projections):
            current.value = current.value * np.exp(-DT / decay) + project(spikes)


class _Brunel(_Cells):
    def __init__(self) -> None:
        super().__init__(BRUNEL)
        b = BRUNEL
        self.projections = [
            _Projection(group, b.cells, np.full(b.cells, inputs), jump)
            for group, inputs, jump in zip(self.groups, b.inputs, b.jumps)
        ]
        self.past = bm.Variable(jnp.zeros((round(b.delay / DT), b.cells), bool))

    def update(self) -> None:
        row, chance = bp.share["i"] % len(self.past), bm.as_jax(bm.random.rand(BRUNEL.cells))
        # Inverting the distribution is several times as fast as bm.random.poisson.
        outside = sum(chance > edge for edge in stats.poisson.cdf(range(16), BRUNEL.drive * DT))
        jumps = BRUNEL.jumps[0] * outside + sum(project(self.past.value[row]) for project in self.projections)
        self.past.value = self.past.value.at[row].set(self.fire(self.v.value * np.exp(-DT / TAU) + jumps))


def _job(model: _Cells) -> Job:
    run = bm.jit(lambda indices: bm.for_loop(model.step_run, indices))

    def job() -> tuple[float, float]:
        before, begin = int(model.count.value.sum()), time.perf_counter()
        run(jnp.arange(round(model.network.duration / DT)))
        spikes = int(model.count.value.sum()) - before
        return time.perf_counter() - begin, spikes

    return job


def cuba(threads: int) -> Job:
    return _job(_Cuba())


def brunel(threads: int) -> Job:
    return _job(_Brunel())
