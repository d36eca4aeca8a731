import collections
import json
import subprocess
import sys
import warnings

import h5netcdf
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import lattice as lt
from lattice.storage import netcdf
from tests.storage.cases import JOB, NOISY, assert_same, henon

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.nc"


def test_axes_are_labelled(unbroken):
    run = unbroken()
    data = run.to_xarray()
    assert data["frames"].dims == ("frames.time", "row", "column")
    assert data["frames"].attrs == {"recorder": "Trace", "variable": "x"}
    assert np.shares_memory(data["frames"].values, run["frames"])
    np.testing.assert_array_equal(data["frames.time"], np.arange(7, 301, 7))
    np.testing.assert_array_equal(data["sync.m_t"].sel({"sync.time": 14}), run["sync"].m_t[13])
    np.testing.assert_array_equal(data["spikes.times"], run["spikes"].times)
    assert data["spikes.times"].dims == data["spikes.cells"].dims == ("spikes.onset",)
    assert data["spikes.count"].dims == data["state.x"].dims == ("row", "column")
    np.testing.assert_array_equal(data["model.sigma"][:, 0], np.linspace(-0.3, 0.3, 8))
    told = {"model": "Rulkov", "model.alpha": 7, "gap.g": 0.08, "seed": 3, "step": 400, "dt": 1}
    told |= {"dtype": "float64", "backend": "xla", "gap.topology": "grid((8, 6), boundary='periodic')"}
    assert told.items() <= data.attrs.items()
    assert f"neurolattice {lt.__version__}" in data.versions
    assert f"jax {jax.__version__}" in data.versions


def test_a_saved_run_comes_back(unbroken, path):
    run = unbroken()
    run.save(path)
    loaded = lt.load(path)
    assert_same(loaded, run)
    assert (repr(loaded), repr(loaded.system), loaded["sync"].regime) == (
        repr(run),
        repr(NOISY),
        run["sync"].regime,
    )
    xr.testing.assert_identical(loaded.to_xarray(), run.to_xarray())
    with xr.open_dataset(path) as opened:
        xr.testing.assert_equal(opened, run.to_xarray())
        assert opened["ends.signs"].dtype == bool


@pytest.mark.slow
def test_xarray_opens_it_without_this_package(unbroken, path):
    unbroken().save(path)
    program = (
        "import sys; sys.modules['lattice'] = sys.modules['jax'] = None\n"
        "import xarray; data = xarray.load_dataset(sys.argv[1]); print(float(data['sync.m']), data.seed)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    assert printed.split() == [repr(float(unbroken()["sync"].m)), "3"]


def test_noise_carries_on_through_a_file(unbroken, path):
    lt.simulate(NOISY, steps=300, seed=3, backend="xla").save(path)
    first = lt.load(path)
    second = lt.simulate(first.system, steps=700, start=first, backend="xla")
    assert_same(second, lt.simulate(NOISY, steps=1000, seed=3, backend="xla"))


def test_names_stay_text(path):
    names = [
        "a/b",
        "a_b",
        "",
        ".",
        "time",
        "state.x",
        "cell",
        "complex",
        "é",
        "e\u0301",
        "\0",
        " x ",
        "β" * 300,
    ]
    cells = ["AVA/L", "ü.1", "__import__('os')"]
    wiring = lt.graph([(0, 1), (1, 2)], names=cells, weights=[1.0, 2.0])
    net = lt.Network(lt.Rulkov(), populations={"a/b": cells[:2]}, **{"λ/δ": lt.Electrical(wiring, g=0.1)})
    record = dict.fromkeys(names, lt.Trace()) | {
        "chosen": lt.Trace(cells="a/b"),
        "one": lt.Trace(cells=cells[2]),
    }
    run = lt.simulate(net, steps=1, record=record, backend="xla")
    run.save(path)
    loaded = lt.load(path)
    assert_same(loaded, run)
    assert loaded.system.inputs["λ/δ"].topology.names == tuple(cells)
    assert loaded.system.populations["a/b"].tolist() == [0, 1]
    with xr.open_dataset(path) as data:
        assert (data["a_b"].attrs.get("long_name"), data["a_b_2"].long_name) == (None, "a/b")
        assert data["chosen.cell"].values.tolist() == cells[:2]
        assert data[data["time"].dims[1]].values.tolist() == cells
        assert data["one"].ndim == 1


def test_odd_records(path):
    pair = collections.namedtuple("pair", "wave sign")
    record = {
        "own": lt.Measure(lambda s: [pair(jnp.exp(1j * s["v"]), s["v"] > 0), {1: None, 2: (s["w"],)}]),
        "empty": lt.Trace(every=9),
        "quiet": lt.Spikes(level=99.0),
        "counts": lt.Spikes(times=False),
    }
    call = {
        "steps": 2,
        "dt": 0.1,
        "dtype": "float32",
        "integrator": "heun",
        "record": record,
        "backend": "xla",
    }
    run = lt.simulate(lt.FitzHughNagumo(), **call)
    streamed = lt.simulate(lt.FitzHughNagumo(), **call, stream=path.with_name("stream.nc"))
    assert_same(streamed, run)
    run.save(path)
    loaded = lt.load(path)
    np.testing.assert_array_equal(loaded["own"][0]["wave"], run["own"][0].wave, strict=True)
    assert jax.tree.structure(loaded["own"][1]) == jax.tree.structure(run["own"][1])
    assert (loaded["empty"].shape, loaded["quiet"].times.size, loaded["counts"].rate) == ((0,), 0, 0)
    assert loaded._setting == run._setting
    np.testing.assert_array_equal(loaded.times("own"), [0.1, 0.2])


@pytest.mark.slow
def test_runs_from_vmap_are_saved_one_by_one(path):
    def one(sigma):
        return lt.simulate(
            lt.Rulkov(sigma=sigma), steps=70, state={"y": -3.0}, record={"s": lt.Spikes()}, backend="xla"
        )

    runs = jax.vmap(one)(np.array([-0.2, 0.3]))
    with pytest.raises(TypeError, match="pick one of a batch"):
        runs.save(path)
    (second := jax.tree.map(lambda x: x[1], runs)).save(path)
    assert lt.load(path).system.sigma == 0.3
    assert second["s"].times.size
    np.testing.assert_array_equal(lt.load(path)["s"].times, second["s"].times)


def test_your_own_model_is_passed_in_and_checked(path):
    net = lt.Network(henon()(a=1.2), gap=lt.Electrical(lt.ring(3), g=0.01))
    run = lt.simulate(net, steps=1, backend="xla")
    run.save(path)
    for given in net, henon()(a=1.2), henon():
        assert repr(lt.load(path, given).system) == repr(net)

    class Other(henon()):
        pass

    refused = {
        r'your own class "Henon".*system=model': None,
        "model.a was 1.2, now 1.4": henon()(),
        "gap.g was 0.01, now 0.02": net.replace(g=0.02),
        "model was Henon, now Other": Other(a=1.2),
        "model was Henon, now Rulkov": lt.Rulkov(),
        'equations changed: .* "y"': henon(1.0001)(a=1.2),
    }
    for message, given in refused.items():
        with pytest.raises(ValueError, match=f"cannot load .*run.nc.*{message}"):
            lt.load(path, system=given)


def test_your_own_function_is_passed_in_and_checked(path):
    def driven(function):
        return lt.Network(lt.Rulkov(), push=lt.Stimulus(function, amplitude=0.5))

    lt.simulate(driven(lambda t: 0.01 * t), steps=5, backend="xla").save(path)
    with warnings.catch_warnings(action="error"):
        assert lt.load(path, driven(lambda time: 0.01 * time)).step == 5
    with pytest.raises(ValueError, match=r"push.function is your own function.*system=network"):
        lt.load(path)
    with pytest.raises(ValueError, match="equations changed"):
        lt.load(path, driven(lambda t: 0.02 * t))
    with pytest.warns(UserWarning, match="not written as they were"):
        lt.load(path, driven(lambda t: 0.01 * jnp.minimum(t, 100)))


@pytest.mark.parametrize("name", ["this.s", "Path", "Henon"])
def test_a_file_can_name_only_the_packages_classes(unbroken, path, name):
    alive = henon()
    unbroken().save(path)
    with h5netcdf.File(path, "r+") as file:
        description = json.loads(file.attrs["lattice_description"].replace('"Rulkov"', f'"{name}"'))
        file.attrs.update(netcdf.header("run", description))
    with pytest.raises(ValueError, match=f'model is a "{name}", which this version does not have'):
        lt.load(path)
    assert alive and "this" not in sys.modules


def test_bad_files_are_named(unbroken, path):
    with pytest.raises(FileNotFoundError, match=r"run.nc"):
        lt.load(path)
    unbroken().save(path)
    with pytest.raises(ValueError, match="is not a checkpoint but a saved run"):
        lt.simulate(NOISY, **JOB, checkpoint=path)
    with pytest.raises(ValueError, match=r"model.alpha was 7, now 4"):
        lt.load(path, NOISY.replace(alpha=4))
    with h5netcdf.File(path, "r+") as file:
        file.attrs["lattice_format"] = 3
    with pytest.raises(ValueError, match="has format 3"):
        lt.load(path)
    path.write_bytes(path.read_bytes()[:-1000])
    with pytest.raises(ValueError, match="truncated or damaged"):
        lt.load(path)
    path.write_bytes(b"\x80\x04N.")  # a pickle
    with pytest.raises(ValueError, match="is not a run of neurolattice"):
        lt.load(path)
