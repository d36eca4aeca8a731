"""What all long work has in common."""

import jax
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.lyapunov.benettin import Benettin
from tests.systems import Henon


class Drift(lt.Map):
    variables = ("x",)
    a: float = 1.0

    def update(self, state, current):
        return {"x": state["x"] + self.a + current}


@pytest.mark.parametrize("function", [lt.simulate, lt.lyapunov])
def test_no_checkpoint_under_a_transformation(tmp_path, function):
    with pytest.raises(TypeError, match=f"{function.__name__} cannot write files under jit"):
        jax.eval_shape(lambda: function(Henon(), steps=10, backend="xla", checkpoint=tmp_path / "a.nc"))


def test_pieces_are_made_as_they_are_needed(monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(Benettin, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        lt.lyapunov(Henon(), steps=10**15, backend="xla")


REPEATED = {
    "sweep": lambda: lt.sweep(lambda s: lt.simulate(s, steps=9).state["x"], lt.Rulkov(), {"mu": [0.1, 0.2]}),
    "own": lambda: lt.sweep(lambda s: lt.lyapunov(s, steps=40, k=1).exponents, Drift(), {"a": [0.1, 0.2]}),
    "lowest": lambda: lt.analysis.lowest(
        lambda s: lt.simulate(s, steps=9).state["x"] > 5, Drift(), "a", [0, 1]
    ),
    "orbit_diagram": lambda: lt.analysis.orbit_diagram(lt.Rulkov(), "sigma", [0.1, 0.2], steps=9),
    "census": lambda: lt.analysis.census(lt.Rulkov(sigma=-0.9), starts=4, steps=100),
    "master_stability": lambda: lt.analysis.master_stability(lt.Rulkov(), [0.1, 0.2], steps=100),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "kind", [k if k == "sweep" else pytest.param(k, marks=pytest.mark.slow) for k in REPEATED]
)
def test_a_repeated_sweep_compiles_nothing(kind, caplog):
    REPEATED[kind]()
    with jax.log_compiles():
        REPEATED[kind]()
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x)(1)
        assert "Compiling" in caplog.text


def test_a_repeated_sweep_follows_the_code():
    table = np.array([1.0, 2.0])

    def function(system):
        return factor * system.a * table

    for factor, table[1] in [(1, 2), (3, 2), (3, 5)]:
        np.testing.assert_array_equal(lt.sweep(function, Drift(), {"a": [2]})[0], 2 * factor * table)


def test_hysteresis_has_one_transient():
    result = lt.hysteresis(
        lambda s, run: run.state["x"],
        Drift(),
        {"a": [1, 10]},
        steps=2,
        transient=5,
        state={"x": 0},
        backend="xla",
    )
    assert result.values.tolist() == [[7, 27], [49, 47]]


def test_an_orbit_diagram_carries_on_a_run():
    start = lt.simulate(Drift(), steps=4, state={"x": 0}, backend="xla")
    options = {"steps": 2, "transient": 0, "backend": "xla"}
    found = lt.analysis.orbit_diagram(Drift(), "a", [1, 1e-9], start=start, dtype="float32", **options)
    assert found.points.tolist() == [[5, 6], [4, 4]]


@pytest.mark.slow
def test_a_fit_carries_on_a_run():
    start = lt.simulate(Drift(), steps=4, state={"x": 0}, backend="xla")
    options = {"params": ["a"], "start": start}
    traces = lt.fit(Drift(), {"x": 4 + 0.5 * np.arange(1, 31)}, **options)
    assert (traces.parameters["a"], traces.state["x"]) == pytest.approx((0.5, 4), rel=1e-4)

    def measure(run):
        return {"end": run["x"][-1] + (run["x"].dtype != "float32")}

    with pytest.raises(ValueError, match="applies only to statistics"):
        lt.fit(Drift(), {"x": np.arange(30)}, dtype="float32", **options)
    statistic = lt.fit(
        Drift(), {"end": 9}, steps=10, dtype="float32", record={"x": lt.Trace()}, measure=measure, **options
    )
    assert statistic.parameters["a"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(ValueError, match=r"pass state=start\.state"):
        lt.fit(Drift(), {"x": np.arange(30)}, stimuli=[lt.Pulse(1, start=2, duration=1)], **options)
