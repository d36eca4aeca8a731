"""What `test_devices.py` runs in fresh processes, since JAX fixes its devices when it starts."""

import re
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.core import platform
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from tests.storage.cases import NOISY, arrays_of, assert_same

EVERY_RECORDER = {
    "frames": lt.Trace(),
    "spikes": lt.Spikes(),
    "highest": lt.Measure(lambda state: state["x"].max()),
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


def assert_close(run, expected):
    """Sums over cells are taken in another order, and chaos amplifies any rounding of a step."""
    found, expected = arrays_of(run), arrays_of(expected)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-10, atol=1e-10, err_msg=name, strict=True)


def interrupted(after, **arguments):
    calls = iter(range(after))

    def advance(*given):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return ADVANCE(*given)

    with mock.patch.object(Recording, "advance", advance), pytest.raises(KeyboardInterrupt):
        lt.simulate(NOISY, **CALL, **arguments)


def matches_and_resumes(folder):
    whole = lt.simulate(NOISY, **CALL, devices="all")
    assert_close(whole, lt.simulate(NOISY, **CALL))
    files = {"checkpoint": folder / "job.ckpt", "stream": folder / "run.nc"}
    interrupted(2, devices="all", **files)
    assert_same(lt.simulate(NOISY, **CALL, devices="all", **files), whole)
    assert_same(lt.load(folder / "run.nc"), whole)
    return whole


def checkpoints(folder):
    whole = matches_and_resumes(folder)
    interrupted(1, checkpoint=folder / "moved.ckpt")
    assert_close(lt.simulate(NOISY, **CALL, devices=4, checkpoint=folder / "moved.ckpt"), whole)
    later = CALL | {"steps": 32, "start": whole}
    assert_close(lt.simulate(NOISY, **later, devices=4), lt.simulate(NOISY, **later))


def recorders_and_halos(folder):
    """All recorders match, while no device computes the whole lattice or receives more than a row."""
    rows, columns = 44, 13
    gap = lt.Electrical(lt.grid((rows, columns), "no-flux"), g=np.full((rows, columns), 0.08))
    net = lt.Network(lt.Rulkov(), gap=gap, noise=lt.OUNoise(0.05, tau=5.0))
    call = {"steps": 32, "state": {"y": -3.5}, "record": EVERY_RECORDER, "backend": "xla"}
    with mock.patch.object(Recording, "advance", lambda *given: ADVANCE(*seen.setdefault(0, given))):
        seen = {}
        split = lt.simulate(net, **call, devices=4)
    assert split["spikes"].times.size
    assert_close(split, lt.simulate(net, **call))
    compiled = ADVANCE.lower(*seen[0]).compile()
    text = compiled.as_text()
    moves = re.findall(r"= (.*?) (all-gather|all-to-all|all-reduce|collective-[a-z]+)(?:-start)?\(", text)
    assert {kind for _, kind in moves} == {"collective-permute", "all-reduce"}, moves
    for shapes, kind in moves:
        sizes = [np.prod([int(n) for n in re.findall(r"\d+", s)]) for s in re.findall(r"\[(.*?)\]", shapes)]
        assert max(sizes) == columns if kind == "collective-permute" else max(sizes) <= 32, (kind, shapes)
    whole = re.findall(rf"= \w+\[(?:\d+,)?(?:{rows},{columns}|{rows * columns})\]\S* ([\w-]+)\(.*", text)
    assert set(whole) <= {"constant", "parameter"}, whole
    assert all(
        s.shard_shape((rows, columns)) == (11, columns) for s in compiled.output_shardings.state.values()
    )


def stencils(folder):
    """One step of x' = current is the Laplacian, which the edges give independently."""

    class Echo(lt.Map):
        variables = ("x",)

        def update(self, state, current):
            return {"x": current}

    shapes = [lt.grid((4, 3)), lt.grid((8, 2, 3), "no-flux"), lt.ring(8, True), lt.chain(4), lt.all_to_all(8)]
    for on_cpu, topologies in (True, shapes), (False, shapes[:2]):  # a GPU has its own stencil
        jax.clear_caches()
        for topology in topologies:
            x = np.random.default_rng(0).integers(99, size=topology.n).astype(float)
            source, target = topology.edges.T
            net = lt.Network(Echo(), gap=lt.Electrical(topology, g=1.0))
            with mock.patch.object(platform, "on_cpu", lambda on_cpu=on_cpu: on_cpu):
                run = lt.simulate(net, steps=1, state={"x": x.reshape(topology.shape)}, devices=4)
            np.testing.assert_array_equal(run.state["x"].ravel(), np.bincount(target, x[source] - x[target]))


def gradient(folder):
    net = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.grid((4, 3)), g=0.1))

    def spread(g, devices):
        return (
            lt.simulate(net.replace(g=g), steps=3, dt=0.1, integrator="heun", devices=devices)
            .state["v"]
            .var()
        )

    np.testing.assert_allclose(jax.grad(spread)(0.1, 4), jax.grad(spread)(0.1, None), rtol=1e-12)


def refusals(folder):
    graph = lt.Network(lt.Rulkov(), syn=lt.Electrical(lt.graph(lt.ring(8)), g=0.1))
    for system, arguments, message in [
        (NOISY, {"devices": 3}, r"3 devices cannot share the 8 rows.*use devices=2, or 6 or 9 rows"),
        (lt.Rulkov(), {"devices": 2}, "use devices=1"),
        (graph, {"devices": 2}, '"syn" has a graph'),
        (NOISY, {"devices": 2, "backend": "fused"}, "runs on one device"),
    ]:
        with pytest.raises(ValueError, match=message):
            lt.simulate(system, steps=1, **arguments)
    alone = lt.simulate(lt.Rulkov(), steps=1, devices=jax.devices()[3:], backend="xla")
    assert alone.state["x"].devices() == {jax.devices()[3]}


def one_of_two(folder, port, number):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, int(number), coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    assert (jax.device_count(), jax.local_device_count()) == (4, 2)
    matches_and_resumes(folder)
    with pytest.raises(ValueError, match="or come from all 2 processes"):
        lt.simulate(NOISY, steps=1, devices=[d for d in jax.devices() if d not in jax.local_devices()])


if __name__ == "__main__":
    pace.steps_per_chunk = lambda *arguments: 32
    for job in sys.argv[1].split(","):
        globals()[job](Path(sys.argv[2]), *sys.argv[3:])
