"""Files of format 2, which `network`, `spiking` and `own_code` wrote. Never rewrite those in `format_2/`."""

import dataclasses
import shutil
from pathlib import Path

import h5py
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.core.protocol import anatomy
from lattice.storage.identity import facts_of
from tests.storage.test_format import NET, assert_close

pytestmark = pytest.mark.usefixtures("unoptimised")

SAMPLES = Path(__file__).with_name("format_2")
RECORD = {"x": lt.Trace(every=4), "spikes": lt.Spikes(precise=True)}
CALL = {"steps": 64, "dt": 0.1, "integrator": "euler", "seed": 5, "record": RECORD, "backend": "xla"}


def network():
    mask, kernel = np.arange(12).reshape(4, 3) != 4, np.arange(9.0).reshape(3, 3) / 9
    bordered = lt.grid((4, 3), ("periodic", ("no-flux", {"x": 0.5, "y": 0.0})), kernel=kernel, mask=mask)
    return lt.Network(
        lt.StuartLandau(),
        gap=lt.Electrical(bordered, g=0.1, variable="y", into="y"),
        near=lt.Additive(lt.grid((4, 3), "no-flux", kernel="moore", radius=2, mask=mask), g=0.01, into="mu"),
        far=lt.Sinusoidal(lt.graph([(0, 7), (7, 2)], shape=(4, 3)), g=0.1, lag=0.2),
        noise=lt.WhiteNoise(0.01, into="y"),
    )


def own_code(edge=1.0, decay=1.0, strength=1.0):
    """Each argument changes some of the code, and nothing that Python can see."""

    class Tiring(lt.Coupling):
        variables = ("used",)
        tau: float = 5.0

        def edge(self, source, target):
            return jnp.tanh(edge * source["v"] - target["v"]) * (1 - source["used"])

        def derivative(self, state, total):
            return {"used": 0.1 * total - decay * state["used"] / self.tau}

    noise = lt.WhiteNoise(0.1, strength=lambda state: strength * state["w"], calculus="stratonovich")
    return lt.Network(lt.FitzHughNagumo(), syn=Tiring(lt.ring(3), g=0.1, tau=4.0, into="w"), noise=noise)


def spiking():
    ring = lt.graph([(0, 1), (1, 2), (2, 0)])
    return lt.Network(
        lt.Izhikevich(I=np.array([20.0, 30.0, 40.0]), refractory=0.35),
        slow=lt.Additive(ring, g=0.1, variable="u", into="current", delay=0.43, max_delay=0.8),
        syn=lt.OnSpike(ring, g=0.05, tau=2.0, reversal=0.0, delay=np.array([0.65, 1.2, 2.5])),
        kicks=lt.OnSpike(ring, g=0.5, into="v", level=-50.0, rearm=-55.0),
        drive=lt.Poisson(rate=2.0, g=0.5, tau=1.0),
        cue=lt.SpikeTimes([1.05, 4.5], targets=[0, 2], weights=np.array([1.0, 2.0]), g=1.0, into="v"),
    )


OWN_CALL = {"steps": 10, "dt": 0.1, "integrator": "heun", "backend": "xla"}
CHANGES = [pytest.param(name, marks=pytest.mark.slow) for name in ("edge", "decay", "strength")]


def within_mask(run):
    """The samples of `network` also hold a spike of the one cell that no coupling wires."""
    if (mask := anatomy(run.system).mask) is None:
        return run
    spikes = {name: getattr(run["spikes"], name)[mask] for name in ("count", "first", "last")}
    return dataclasses.replace(run, records=run.records | {"spikes": spikes})


def format_of(path):
    with h5py.File(path) as file:
        return int(np.ravel(file.attrs["lattice_format"])[0])


@pytest.mark.parametrize(
    ("samples", "build"),
    [(SAMPLES, network), pytest.param(SAMPLES / "spiking", spiking, marks=pytest.mark.slow)],
)
def test_the_files_open_and_resume(samples, build, tmp_path, chunks, chunks_of):
    chunks_of(32)
    shutil.copytree(samples, tmp_path, dirs_exist_ok=True)
    net = build()
    resumed = lt.simulate(net, **CALL, checkpoint=tmp_path / "checkpoint.nc", stream=tmp_path / "stream.nc")
    assert chunks.count == 1
    loaded, fresh = lt.load(samples / "run.nc"), lt.simulate(net, **CALL)
    assert fresh["spikes"].times.size
    assert facts_of({"system": loaded.system}) == facts_of({"system": net})
    for run in resumed, loaded, lt.load(tmp_path / "stream.nc"):
        assert_close(within_mask(run), within_mask(fresh))
    assert {format_of(tmp_path / f"{name}.nc") for name in ("run", "stream")} == {2}
    assert format_of(samples / "checkpoint.nc") == format_of(SAMPLES / "own_code.nc") == 2


def test_a_system_that_format_1_can_hold_stays_in_it(tmp_path):
    lt.simulate(NET, steps=0, dt=0.1, backend="xla").save(tmp_path / "run.nc")
    assert format_of(tmp_path / "run.nc") == 1


@pytest.mark.slow
def test_a_file_asks_for_code_and_takes_it():
    with pytest.raises(ValueError, match="pass the network again"):
        lt.load(SAMPLES / "own_code.nc")
    assert_close(lt.load(SAMPLES / "own_code.nc", own_code()), lt.simulate(own_code(), **OWN_CALL))


@pytest.mark.parametrize("change", CHANGES)
def test_changed_code_is_refused(change, tmp_path, chunks, chunks_of):
    with pytest.raises(ValueError, match="equations changed"):
        lt.load(SAMPLES / "own_code.nc", own_code(**{change: 1.001}))
    chunks_of(5)
    chunks.interrupt(1, lambda: lt.simulate(own_code(), **OWN_CALL, checkpoint=tmp_path / "job.nc"))
    with pytest.raises(ValueError, match="the code of the equations changed"):
        lt.simulate(own_code(**{change: 1.001}), **OWN_CALL, checkpoint=tmp_path / "job.nc")
