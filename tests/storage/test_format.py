"""Files of format 1 must open for good. Never rewrite those in `format_1/`: a new format gets a new folder.

`python -m tests.storage.test_format FOLDER` writes such a set.
"""

import contextlib
import dataclasses
import inspect
import json
import shutil
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.core.component import Component
from lattice.core.protocol import anatomy
from lattice.core.result import Result
from lattice.equations.model import Model
from lattice.inputs.base import Input
from lattice.simulation import pace
from lattice.simulation.recording import Recording
from lattice.storage import stored_classes
from lattice.storage.identity import facts_of
from tests.storage.cases import arrays_of, henon

SAMPLES = Path(__file__).with_name("format_1")
WIRING = lt.graph([(0, 1), (2, 3)], names=list("abcd"), weights=[0.5, 2.0])
NET = lt.Network(
    lt.FitzHughNagumo(),
    populations={"first": slice(2)},
    gap=lt.Electrical(lt.ring(4), g=0.1),
    ampa=lt.AMPA(WIRING, g=np.linspace(0.1, 0.4, 4)),
    field=lt.Sigmoidal(lt.all_to_all(4), g=0.01, normalize=True),
    push=lt.Pulse(2.0, 0.0, 3.0, cells="first"),
)
RECORD = {
    "v": lt.Trace(every=4, cells=["a", "d"]),
    "sync": lt.Synchrony(every=4),
    "spikes": lt.Spikes(),
    "memory": lt.Memory(every=4),
    "chi": lt.Chi(every=4),
    "active": lt.Activity(every=4),
    "rate": lt.Rate(window=8, every=4),
    "peaks": lt.Peaks(),
}
CALL = {"steps": 64, "dt": 0.1, "integrator": "euler", "seed": 5, "record": RECORD, "backend": "xla"}


def storable():
    """The models, inputs and results in the table."""
    rows = (*stored_classes.PARTS, *stored_classes.RESULTS)
    return {row.name: row for row in rows if issubclass(row.cls, Model | Input | Result)}


def assert_close(run, expected):
    """The samples were computed on another processor, perhaps by another JAX."""
    found, expected = arrays_of(run), arrays_of(expected)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-9, atol=1e-12, err_msg=name, strict=True)


def test_old_files_open_and_resume(tmp_path, chunks, chunks_of):
    chunks_of(32)
    shutil.copytree(SAMPLES, tmp_path, dirs_exist_ok=True)
    resumed = lt.simulate(NET, **CALL, checkpoint=tmp_path / "checkpoint.nc", stream=tmp_path / "stream.nc")
    assert chunks.count == 1
    loaded, fresh = lt.load(SAMPLES / "run.nc"), lt.simulate(NET, **CALL)
    assert fresh["spikes"].times.size
    assert facts_of({"system": loaded.system}) == facts_of({"system": NET})
    for run in resumed, loaded, lt.load(tmp_path / "stream.nc"):
        assert_close(run, fresh)


def test_an_old_file_knows_its_equations():
    assert lt.load(SAMPLES / "own_model.nc", henon()).system.a == 1.2
    with pytest.raises(ValueError, match="equations changed"):
        lt.load(SAMPLES / "own_model.nc", henon(1.0001))


def test_no_stored_name_is_lost():
    known = storable()
    for name, fields in json.loads((SAMPLES / "classes.json").read_text()).items():
        assert set(fields) <= set(known[name].fields.split()), name


def test_the_table_has_every_public_class_with_all_its_fields():
    public = [getattr(lt, name) for name in lt.__all__]
    parts = {cls for cls in public if inspect.isclass(cls) and issubclass(cls, Component)} - {lt.Coupling}
    assert {cls for cls in parts if not inspect.isabstract(cls)} <= {row.cls for row in stored_classes.PARTS}
    for row in (*stored_classes.PARTS, *stored_classes.RESULTS):
        if row.build is None:
            own = {field.name.lstrip("_") for field in dataclasses.fields(row.cls)}
            assert {*row.fields.split(), *stored_classes.added_fields(row.cls)} == own, row.name


def test_every_model_and_input_comes_back(tmp_path):
    grid, mask = lt.grid((5, 4), "no-flux"), np.arange(20).reshape(5, 4) % 3 == 0
    inputs = [
        lt.Electrical(grid, 0.1),
        lt.Sigmoidal(lt.random_graph(20, 3), 0.1),
        lt.Kinetic(grid, 0.1, alpha=1.0, beta=2.0, reversal=3.0),
        lt.AMPA(grid, 0.1),
        lt.OnSpike(grid, 0.1, tau=3.0, reversal=1.0),
        lt.Additive(grid, 0.1, variable="y", into="sigma"),
        lt.Sinusoidal(grid, 0.1, lag=0.3, into="x"),
        lt.GABA_A(grid, mask),
        lt.Constant(1.0, cells=mask),
        lt.Pulse(1.0, 2.0, 3.0, cells=[(1, 2)]),
        lt.PulseTrain(1.0, 4.0, 2.0, cells=slice(None, None, 2)),
        lt.Sine(1.0, 2.0, cells=3),
        lt.Sampled(np.ones((2, 5, 4)), interpolate=True),
        lt.HeldNoise(0.1, shared=True),
        lt.WhiteNoise(0.1, cells=range(17)),
        lt.OUNoise(0.1, 2.0),
        lt.Poisson(0.1, g=2.0, tau=3.0),
        lt.SpikeTimes([2.0, 1.0], targets=[3, 3], weights=[1.0, -1.0], g=0.1),
    ]
    systems = [
        lt.Network(lt.Rulkov(), **{f"input{i}": value for i, value in enumerate(inputs)}),
        lt.excitatory_inhibitory(5, 5, 2, 2, 2, 2, P=0.5),
        *(row.cls() for row in storable().values() if issubclass(row.cls, Model)),
    ]
    used = {type(part) for system in systems for _, part in anatomy(system).parts} | {lt.Stimulus}
    assert used >= {row.cls for row in storable().values() if issubclass(row.cls, Component)}
    blank = dataclasses.replace(lt.load(SAMPLES / "run.nc"), records={}, _legends=())
    for system in systems:
        state = dict.fromkeys(anatomy(system).variables, np.zeros(system.shape))
        setting = dataclasses.replace(blank._setting, shape=system.shape)
        dataclasses.replace(blank, system=system, state=state, _setting=setting).save(tmp_path / "run.nc")
        loaded = lt.load(tmp_path / "run.nc").system
        assert jax.tree.structure(loaded) == jax.tree.structure(system)
        for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(system)):
            np.testing.assert_array_equal(new, old, strict=True)


def write_run_and_unfinished(folder, net, call):
    """A saved run, and the checkpoint and the stream of the same run after its first 32 steps."""
    pace.steps_per_chunk = lambda *arguments: 32
    lt.simulate(net, **call).save(folder / "run.nc")
    advance = Recording.advance

    def first_chunk_only(recording, state, notes, done, *rest):
        return sys.exit() if done else advance(recording, state, notes, done, *rest)

    with mock.patch.object(Recording, "advance", first_chunk_only), contextlib.suppress(SystemExit):
        lt.simulate(net, **call, checkpoint=folder / "checkpoint.nc", stream=folder / "stream.nc")


def write_samples(folder):
    folder.mkdir()
    write_run_and_unfinished(folder, NET, CALL)
    lt.simulate(henon()(a=1.2), steps=10, backend="xla").save(folder / "own_model.nc")
    rows = [
        f" {json.dumps(name)}: {json.dumps(row.fields.split())}" for name, row in sorted(storable().items())
    ]
    (folder / "classes.json").write_text("{\n" + ",\n".join(rows) + "\n}\n")


if __name__ == "__main__":
    write_samples(Path(sys.argv[1]))
