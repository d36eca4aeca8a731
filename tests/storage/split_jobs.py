"""What `test_devices.py` runs in fresh processes, since JAX fixes its devices when it starts."""

import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.core import platform
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from tests.clusters.jobs import join
from tests.storage.cases import NOISY, arrays_of, assert_same
from tests.storage.split_programs import COLLECTIVE, run_and_program

EVERY_RECORDER = {
    "frames": lt.Trace(),
    "rare": lt.Trace("y", every=7),
    "spikes": lt.Spikes(),
    "highest": lt.Measure(lambda state: state["x"].max()),
    "columns": lt.Measure(lambda state: state["y"].mean(0), every=16),
    "some": lt.Trace(cells=[47, 0, 20]),
    "part": lt.Synchrony(cells=slice(5, 30)),
    "memory": lt.Memory(reference=np.arange(44.0)[:, None]),
    "activity": lt.Activity(every=8),
    "rate": lt.Rate(window=14),
    "chi": lt.Chi(),
    "peaks": lt.Peaks(),
}
CALL = {
    "steps": 96,
    "seed": 3,
    "record": {"frames": lt.Trace(every=8), "sync": lt.Synchrony()},
    "backend": "xla",
}
ADVANCE = Recording.advance


class Echo(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


class MeanField(lt.Map):
    """A spare cell would change the mean, or make a logarithm infinite."""

    variables = ("x",)

    def update(self, state, current):
        return {"x": 1 + 0.5 * jnp.sin(state["x"] + jnp.mean(jnp.log(state["x"])) + current)}

    def initial(self, uniform):
        return {"x": uniform(0.5, 1.5)}


class Ratio(lt.Coupling):
    """It is singular where either cell is 0, as a spare one would be."""

    power: float = 1.0

    def edge(self, source, target):
        return self.power * jnp.log(source["x"] / target["x"])


def with_hubs(cells, edges, shape=None):
    """A weighted graph whose in-degrees have a heavy tail."""
    rng = np.random.default_rng(0)
    targets = rng.permutation(cells)[(cells * rng.random(edges) ** 4).astype(int)]
    pairs = np.stack([rng.integers(cells, size=edges), targets], 1)
    return lt.graph(pairs, weights=rng.random(edges), shape=shape or cells)


def delays(topology):
    return np.random.default_rng(1).uniform(0, 4, topology.n_edges)


def uneven_network():
    """Of 7 rows, which neither 2, 3 nor 4 devices divide."""
    graph = with_hubs(42, 150)
    return lt.Network(
        lt.Rulkov(sigma=np.linspace(-0.3, 0.3, 7)[:, None]),
        gap=lt.Electrical(lt.grid((7, 6)), g=0.02),
        far=lt.Electrical(graph, g=0.02, normalize=True),
        late=lt.OnSpike(graph, g=0.001, delay=delays(graph)),
        noise=lt.HeldNoise(0.05),
    )


def assert_close(run, expected):
    """Sums over cells are taken in another order, and chaos amplifies any rounding of a step."""
    found, expected = arrays_of(run), arrays_of(expected)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-10, err_msg=name, strict=True)


def interrupted(system, after, **arguments):
    calls = iter(range(after))

    def advance(*given):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return ADVANCE(*given)

    with mock.patch.object(Recording, "advance", advance), pytest.raises(KeyboardInterrupt):
        lt.simulate(system, **CALL, **arguments)


def matches_and_resumes(system, folder):
    whole = lt.simulate(system, **CALL, devices="all")
    assert_close(whole, lt.simulate(system, **CALL))
    folder.mkdir(exist_ok=True)
    files = {"checkpoint": folder / "job.ckpt", "stream": folder / "run.nc"}
    interrupted(system, 2, devices="all", **files)
    assert_same(lt.simulate(system, **CALL, devices="all", **files), whole)
    assert_same(lt.load(folder / "run.nc"), whole)
    return whole


def checkpoints(folder):
    for name, system, before in ("even", NOISY, None), ("uneven", uneven_network(), 3):
        whole = matches_and_resumes(system, folder / name)
        moved = folder / name / "moved.ckpt"
        interrupted(system, 1, devices=before, checkpoint=moved)
        assert_close(lt.simulate(system, **CALL, devices=4, checkpoint=moved), whole)
        later = CALL | {"steps": 32, "start": whole}
        assert_close(lt.simulate(system, **later, devices=4), lt.simulate(system, **later))


def recorders_and_halos(folder):
    """All recorders match, while no device computes the whole lattice or receives more than two rows."""
    for rows in 44, 43:
        shape = rows, 13
        net = lt.Network(
            lt.Rulkov(),
            gap=lt.Electrical(lt.grid(shape, "no-flux"), g=np.full(shape, 0.08)),
            late=lt.Electrical(lt.grid(shape), g=0.01, delay=1.5),
            noise=lt.OUNoise(0.05, tau=5.0),
        )
        record = EVERY_RECORDER | {"memory": lt.Memory(reference=np.arange(float(rows))[:, None])}
        call = {"steps": 32, "state": {"y": -3.5}, "record": record, "backend": "xla"}
        split, program = run_and_program(net, **call, devices=4)
        assert split["spikes"].times.size
        assert_close(split, lt.simulate(net, **call))
        assert max(program.sizes("collective-permute")) == 13
        assert max(program.sizes(COLLECTIVE)) <= 32
        assert "[11,13]" in program.loops
        assert not program.sizes("all-gather|all-to-all")
        assert f"{rows},13]" not in program.loops


def graphs_are_divided(folder):
    """A device holds and reads about a quarter of the edges, and gets each cell's value once in a step."""
    sparse, dense = (
        with_hubs(1001, 40_000),
        lt.graph(np.random.default_rng(0).random((301, 301)), rows="target"),
    )
    for coupling in [
        lt.Electrical(sparse, 0.001),
        Ratio(sparse, 0.001),
        lt.Electrical(dense, 0.001),
        lt.Electrical(sparse, 0.001, delay=delays(sparse)),
    ]:
        net, graph = lt.Network(MeanField(), syn=coupling), coupling.topology
        split, program = run_and_program(net, steps=8, backend="xla", devices=4)
        alone, whole = run_and_program(net, steps=8, backend="xla")
        assert_close(split, alone)
        assert graph.n_edges / 5 < max(program.sizes("fusion|gather|parameter")) < graph.n_edges / 2
        large = [size for size in program.sizes(COLLECTIVE) if size > 1]
        assert large == [graph.n + 3] * 2, large  # the loop takes two steps in a turn
        if coupling.delay is None:
            assert program.argument_bytes < 0.45 * whole.argument_bytes


def populations(folder):
    graph = lt.random_graph(30, 5, sources=slice(0, 10))
    spiking = lt.Network(
        lt.IntegrateAndFire(I=np.linspace(1.5, 4, 30)),
        now=lt.OnSpike(graph, g=0.05, into="V"),
        late=lt.OnSpike(graph, g=0.05, tau=2.0, delay=0.5 + delays(graph)),
        kicks=lt.Poisson(rate=0.5, g=0.02, into="V"),
    )
    for net, cells in (lt.excitatory_inhibitory(23, 7, 4, 4, 3, 3, P=0.2), "E"), (spiking, None):
        record = {"spikes": lt.Spikes(cells=cells), "sync": lt.Synchrony(cells=cells)}
        call = {"steps": 128, "dt": 0.25, "integrator": "heun", "record": record, "backend": "xla"}
        split = lt.simulate(net, **call, devices=4)
        assert split["spikes"].times.size
        assert_close(split, lt.simulate(net, **call))


def stencils(folder):
    """One step of x' = current is the Laplacian, which the edges give independently."""
    shapes = [lt.grid((5, 3)), lt.grid((8, 2, 3), "no-flux"), lt.ring(8, True), lt.chain(3), lt.all_to_all(7)]
    shapes += [lt.grid((2, 3), kernel="moore", radius=3), lt.graph([(0, 4), (4, 1), (2, 1)])]
    for on_cpu, topologies in (True, shapes), (False, shapes[:2]):  # a GPU has its own stencil
        jax.clear_caches()
        for topology in topologies:
            x = np.random.default_rng(0).integers(99, size=topology.n).astype(float)
            source, target = topology.edges.T
            net = lt.Network(Echo(), gap=lt.Electrical(topology, g=1.0))
            with mock.patch.object(platform, "on_cpu", lambda on_cpu=on_cpu: on_cpu):
                run = lt.simulate(net, steps=1, state={"x": x.reshape(topology.shape)}, devices=4)
            weights = 1 if getattr(topology, "weights", None) is None else topology.weights
            expected = np.bincount(target, weights * (x[source] - x[target]), topology.n)
            np.testing.assert_array_equal(run.state["x"].ravel(), expected)


def gradient(folder):
    """By a parameter of the edges and by weights, under `vmap`, with spare rows in each kind of sum."""
    matrix, graph = np.random.default_rng(0).random((65, 65)), with_hubs(15, 40, (5, 3))
    for couplings in [
        {"near": Ratio(lt.grid((5, 3), "no-flux"), 0.01), "late": Ratio(graph, 0.01, delay=delays(graph))},
        {
            "sparse": Ratio(with_hubs(65, 1500), 0.001),
            "dense": Ratio(lt.graph(matrix, rows="target"), 0.01),
            "all": Ratio(lt.all_to_all(65), 0.01),
        },
    ]:
        net = lt.Network(MeanField(), **couplings)

        def spread(net, devices):
            def one(seed):
                return lt.simulate(net, steps=3, seed=seed, backend="xla", devices=devices).state["x"].var()

            return jax.vmap(one)(np.arange(2)).sum()

        split, alone = (
            jax.tree.leaves(jax.jit(jax.grad(spread), static_argnums=1)(net, n)) for n in (4, None)
        )
        assert all(np.isfinite(leaf).all() for leaf in split)
        for found, expected in zip(split, alone, strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-16)


def refusals(folder):
    with pytest.raises(ValueError, match="runs on one device"):
        lt.simulate(NOISY, steps=1, devices=2, backend="fused")
    assert_close(*(lt.simulate(lt.Rulkov(), steps=1, devices=n, backend="xla") for n in (2, None)))
    alone = lt.simulate(lt.Rulkov(), steps=1, devices=jax.devices()[3:], backend="xla")
    assert alone.state["x"].devices() == {jax.devices()[3]}


def one_of_two(folder, port, number):
    join(port, 2, number)
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    matches_and_resumes(NOISY, folder / "even")
    matches_and_resumes(uneven_network(), folder / "uneven")
    with pytest.raises(ValueError, match="or come from all 2 processes"):
        lt.simulate(NOISY, steps=1, devices=[d for d in jax.devices() if d not in jax.local_devices()])
    assert_close(lt.simulate(NOISY, **CALL, devices=jax.local_devices()), lt.simulate(NOISY, **CALL))


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    pace.steps_per_chunk = lambda *arguments: 32
    for job in sys.argv[1].split(","):
        globals()[job](Path(sys.argv[2]), *sys.argv[3:])
