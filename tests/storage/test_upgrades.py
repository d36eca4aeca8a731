"""Checkpoints that meet another version, another back end or changed code."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lattice as lt
from lattice.core.jumps import Decay
from lattice.storage import fingerprints, netcdf
from lattice.storage.checkpoint import Checkpoint
from lattice.storage.identity import facts_of
from tests.advice.messages import warned

pytestmark = pytest.mark.filterwarnings("error:checkpoint", "ignore:fit", "ignore:The data do not determine")
slow = pytest.mark.slow


def affine(constant):
    class Affine(lt.Map):
        variables = ("x",)
        a: float = 0.5

        def update(self, state, current):
            return {"x": self.a * state["x"] + constant + current}

    return Affine()


def run(system, path=None, **options):
    return lt.simulate(system, steps=100, state={"x": 0.0}, backend="xla", checkpoint=path, **options)


def fit(path, system=None, **options):
    data = {"x": 2 - 0.6 ** np.arange(30)}
    options = {"params": ["a"], "iterations": 2, "nudging": 0.5, "checkpoint": path, **options}
    return lt.fit(system or affine(1.0), data, **options)


CALLS = {
    "model": lambda c, path: run(affine(c), path),
    "tiny": lambda c, path: run(affine(c * 1e-20), path),
    "stimulus": lambda c, path: run(lt.Network(affine(0), s=lt.Stimulus(lambda t: 1e-15 * c * t)), path),
    "measure": lambda c, path: run(affine(1), path, record={"m": lt.Measure(lambda s: s["x"] + c * 1e-18)}),
    "lyapunov": lambda c, path: lt.lyapunov(affine(c), steps=100, backend="xla", checkpoint=path),
    "sweep": lambda c, path: lt.sweep(
        lambda s: c * 1e-18 * run(s).state["x"], affine(1), {"a": [0.1, 0.2]}, checkpoint=path
    ),
    "hysteresis": lambda c, path: lt.hysteresis(
        lambda s, run: c * 1e-18 * float(run.state["x"]),
        affine(1),
        {"a": [0.1, 0.2]},
        steps=9,
        backend="xla",
        checkpoint=path,
    ),
    "fit": lambda c, path: fit(path, affine(c)),
    "loss": lambda c, path: fit(path, loss=lambda model, data: (c * model - data) ** 2),
    "optimizer": lambda c, path: fit(path, optimizer=optax.sgd(1e-3 * c)),
    "statistic": lambda c, path: lt.fit(
        affine(1),
        {"mean": 3.0},
        params=["a"],
        steps=20,
        record={"x": lt.Trace()},
        measure=lambda run: {"mean": c * run["x"].mean()},
        iterations=1,
        backend="xla",
        checkpoint=path,
    ),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "job.ckpt"


def age(path, test_values=True, released=False):
    """Make a checkpoint one by a version that traced all code otherwise, and if `released` by 0.2.0."""
    with netcdf.reading(path, "checkpoint") as file:
        told = file.description
        arrays = {name: file.array(name) for name in told["arrays"].values()}
    told["identity"] = [
        (place, "<code older 0123>" if fingerprints.is_fingerprint(text) else text)
        for place, text in told["identity"]
    ]
    if not test_values:
        del told["test_values"]
    if released:
        del told["begun_by"]
    variables = {k: netcdf.Variable(tuple(f"{k}_{i}" for i in range(x.ndim)), x) for k, x in arrays.items()}
    netcdf.write(path, netcdf.header("checkpoint", told), variables)


@pytest.mark.parametrize(
    "kind", [k if k in ("tiny", "sweep") else pytest.param(k, marks=slow) for k in CALLS]
)
def test_after_an_upgrade_changed_code_is_refused_and_the_same_resumes(path, kind):
    CALLS[kind](1.0, path)
    age(path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=r"another call: the code of .* changed"):
        CALLS[kind](1.001, path)
    assert path.read_bytes() == before
    CALLS[kind](1.0, path)


DISH = lt.Network(affine(1), link=lt.Additive(lt.grid(3, mask=[True, True, False]), g=0))
NARROW = lt.Sine(np.float32([1, 2]), period=7)
CORRECTED = {
    "sweep": CALLS["sweep"],
    "mask": lambda c, path: run(DISH, path, record={"m": lt.Measure(lambda s: c * s["x"].mean())})["m"],
    "float32": lambda c, path: run(lt.Network(affine(c), sine=NARROW), path).state["x"],
}


@slow
@pytest.mark.parametrize("kind", CORRECTED)
def test_results_that_a_release_may_have_got_wrong_resume_with_a_warning(path, kind, unoptimised):
    stored = CORRECTED[kind](1.0, path)
    age(path, released=True)
    with warned("computed them wrongly"):
        np.testing.assert_array_equal(CORRECTED[kind](2.0, path), stored)
    if kind == "sweep":
        path.unlink()
        np.testing.assert_array_equal(CORRECTED[kind](2.0, path), 2 * stored)


@slow
def test_changed_equations_are_refused_in_a_file_of_a_release_too(path, unoptimised):
    CALLS["model"](1.0, path)
    age(path, released=True)
    with pytest.raises(ValueError, match="the code of the equations changed"):
        CALLS["model"](1.001, path)


def test_without_test_values_a_short_run_is_repeated(path):
    CALLS["model"](1.0, path)
    age(path, test_values=False)
    with pytest.raises(ValueError, match="the code of the equations changed"):
        CALLS["model"](5.0, path)
    assert CALLS["model"](1.0, path).state["x"] == 2


def test_what_cannot_be_checked_is_named(path):
    def call():
        record = {"m": lt.Measure(lambda state: 2 * state["x"])}
        return lt.simulate(lt.Rulkov(), steps=5, record=record, backend="xla", checkpoint=path)

    expected = call()["m"]
    age(path, test_values=False)
    with pytest.warns(UserWarning, match=r"could not be checked that the code of Measure\.m is"):
        np.testing.assert_array_equal(call()["m"], expected)


@slow
def test_rounding_is_not_taken_for_a_change(path):
    def cancelling(bend):
        class Cancelling(lt.Map):
            variables = ("x",)

            def update(self, state, current):
                return {"x": bend(state["x"])}

        return Cancelling()

    run(cancelling(jnp.expm1), path)
    age(path)
    run(cancelling(lambda x: jnp.exp(x) - 1), path)  # the repeated run settles it


@slow
def test_chaos_is_not_taken_for_a_change(path):
    def sweep(error):
        def end(system):
            return lt.simulate(system.replace(alpha=system.alpha + error), steps=20_000, backend="xla").state[
                "y"
            ]

        return lt.sweep(end, lt.Rulkov(alpha=4.5), {"sigma": [0.14, 0.141]}, checkpoint=path)

    expected = sweep(0.0)
    age(path)
    with pytest.warns(UserWarning, match="could not be checked that the code of function"):
        assert sweep(1e-15).identical(expected)


@slow
def test_a_chaotic_path_resumes_on_another_back_end(path):
    def walk(backend):
        options = {"state": {"x": 0, "y": 0, "z": 0}, "dt": 0.05, "backend": backend, "checkpoint": path}
        cell = lt.HindmarshRose()
        return lt.hysteresis(lambda s, run: run.state["x"], cell, {"I": [3.25]}, steps=400_000, **options)

    expected = walk("fused")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*could not be checked")  # unless the two round alike
        assert walk("xla").identical(expected)


def test_a_saved_run_sees_a_tiny_constant(tmp_path):
    run(affine(1e-20)).save(tmp_path / "run.nc")
    with pytest.raises(ValueError, match="the equations changed"):
        lt.load(tmp_path / "run.nc", system=affine(5e-20))


@slow
def test_a_saved_run_allows_for_float32_inputs_only_after_an_upgrade(tmp_path, monkeypatch, unoptimised):
    run(lt.Network(affine(1), sine=NARROW)).save(tmp_path / "run.nc")
    rounded = lt.Network(affine(1 + 1e-6), sine=NARROW)
    with pytest.raises(ValueError, match="the equations changed"):
        lt.load(tmp_path / "run.nc", system=rounded)
    monkeypatch.setattr(fingerprints, "_release", lambda: "later")
    assert lt.load(tmp_path / "run.nc", system=rounded).step == 100


def test_hysteresis_sees_a_change_at_its_last_point_and_in_its_trace(tmp_path):
    def walk(name, function):
        path = {"a": [0.1, 0.2, 0.3]}
        options = {"steps": 50, "back": False, "backend": "xla", "checkpoint": tmp_path / name}
        return lt.hysteresis(lambda s, run: function(run.state["x"]), affine(1), path, **options)

    walk("numpy", lambda x: min(float(x), 9))
    walk("traced", lambda x: x * 1.0)
    with pytest.raises(ValueError, match="the code of function changed"):
        walk("numpy", lambda x: min(float(x), 1.3))
    with pytest.raises(ValueError, match="the code of function changed"):
        walk("traced", lambda x: jnp.where(abs(x - 1.25) < 0.01, 0, x))


CHAOTIC = lt.Rulkov(alpha=4.5, sigma=0.14)
ON_BACK_END = {
    "lyapunov": lambda backend, path: (
        lt.lyapunov(CHAOTIC, steps=9000, backend=backend, checkpoint=path).running
    ),
    "sweep": lambda backend, path: lt.sweep(
        lambda s: lt.simulate(s, steps=9000, backend=backend).state["y"],
        CHAOTIC,
        {"mu": [1e-3]},
        checkpoint=path,
    ),
    "hysteresis": lambda backend, path: lt.hysteresis(
        lambda s, run: run.state["y"], CHAOTIC, {"mu": [1e-3]}, steps=20, backend=backend, checkpoint=path
    ),
    "fit": lambda backend, path: (
        lt.fit(
            CHAOTIC,
            {"rate": 0.05},
            params=["sigma"],
            steps=500,
            iterations=1,
            backend=backend,
            checkpoint=path,
        ).history
    ),
}


@slow
@pytest.mark.parametrize("kind", ON_BACK_END)
def test_it_resumes_on_another_back_end(path, kind):
    expected = ON_BACK_END[kind]("fused", path)
    np.testing.assert_array_equal(ON_BACK_END[kind]("xla", path), expected)


def test_the_back_end_in_a_file_does_not_count(path):
    with Checkpoint(path, "test", {"backend": "fused"}) as saved:
        saved.update(3)
    with Checkpoint(path, "test", {}) as saved:
        assert saved.resume(0) == 3


class Leak(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current - state["x"]}


@slow
def test_a_brief_synapse_whose_charge_was_corrected_resumes(path, monkeypatch, unoptimised):
    net = lt.Network(Leak(), cue=lt.SpikeTimes([0.25], g=1.0, tau=0.05))
    with monkeypatch.context() as earlier:
        earlier.setattr(Decay, "is_brief", False)
        stored = run(net, path, dt=0.1).state["x"]
    jax.clear_caches()
    age(path, released=True)
    with warned("computed them wrongly"):
        assert run(net, path, dt=0.1).state["x"] == stored


def test_an_empty_list_of_spikes_is_as_in_the_files_of_a_release():
    facts = facts_of({"cue": lt.SpikeTimes([], targets=[], g=1.0)})
    assert [fact.text for fact in facts if fact.place == ("cue", "targets")] == ["None"]
