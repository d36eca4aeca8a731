"""Windows on the fused back end, against the same windows in plain JAX and against known parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.fitting import fused_loss
from lattice.fitting.fused_loss import FusedMisfit
from lattice.fitting.parameters import find_unknowns
from lattice.fitting.traces import TraceOptions, pose_traces
from lattice.simulation.start import resolve_start
from tests import oracles

SHAPE = (9, 8)
SIGMA = np.random.default_rng(0).uniform(-0.3, -0.2, SHAPE)


class Leaky(lt.Map):
    variables = ("x",)
    b: float = 0.0

    def update(self, state, current):
        return {"x": 0.5 * state["x"] + self.b + current}


class Rolled(Leaky):
    def update(self, state, current):
        return {"x": 0.5 * jnp.roll(state["x"], 1, 0) + self.b}


def rulkov():
    gap = lt.Electrical(lt.grid(SHAPE), g=0.08, normalize=True)
    return lt.Network(lt.Rulkov(sigma=SIGMA), gap=gap), ["sigma", "g"], None, TraceOptions(window=8)


def masked_flow():
    gap = lt.Electrical(lt.grid(SHAPE, mask=SIGMA > -0.29), g=0.1)
    net = lt.Network(lt.FitzHughNagumo(I=1 + SIGMA), gap=gap, noise=lt.WhiteNoise(0.05))
    options = TraceOptions(every=3, window=8, scale="fit", loss=lambda model, data: (model - data) ** 4)
    return net, ["I"], 0.1, options


def resets():
    gap = lt.Electrical(lt.graph([(0, 71), (71, 0), (5, 0)], weights=[1.0, 0.5, 2.0]), g=0.1)
    return (
        lt.Network(lt.IntegrateAndFire(I=2 + SIGMA.ravel()), gap=gap),
        ["I", "weights"],
        0.1,
        TraceOptions(window=8),
    )


def assert_close(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-8, atol=1e-10 * np.abs(b).max())


@pytest.mark.slow
@pytest.mark.parametrize("case", [rulkov, masked_flow, resets])
def test_losses_derivatives_and_forecasts_agree_with_plain_jax(case):
    net, params, dt, options = case()
    random = np.random.default_rng(1)
    begun = resolve_start(net, dt=dt, integrator=dt and "euler", state=None, start=None)
    name = net.model.variables[0]
    record = {name: lt.Trace(name, every=options.every)}
    run = lt.simulate(net, steps=29 * options.every, dt=dt, record=record, backend="xla")
    x = np.where(random.random(run[name].shape) < 0.1, np.nan, run[name])
    if case is masked_flow:
        x[:, SIGMA <= -0.29] = np.nan
    unknowns = find_unknowns(net, params, None)
    fused, points = pose_traces([begun], [{name: x}], [{}], unknowns, 2, options, None, "fused")
    assert isinstance(fused.misfit, FusedMisfit) and fused.misfit.groups > 1
    points += random.normal(0, 0.01, points.shape)
    part, stage = next(fused._parts(points)), np.array([0.6, 0.3, 1, 1])

    def results(misfit):
        followed = misfit.follow(*part, 2, np.float64(0.6), 3, case is resets)
        return misfit.evaluate(*part, stage), misfit.linearise(*part, stage), followed

    assert_close(results(fused.misfit), results(fused.portable().misfit))


@pytest.mark.slow
def test_a_large_field_takes_the_fused_back_end_and_resumes_on_the_other(monkeypatch, tmp_path):
    monkeypatch.setattr(fused_loss, "_WORTHWHILE", 1000)
    start = oracles.rulkov_start(SHAPE)
    x = oracles.rulkov_trace(start, 250, lambda x: oracles.grid_current(x, 0.08), sigma=SIGMA)["x"]
    guess, path = rulkov()[0].replace(sigma=np.full(SHAPE, -0.2)), tmp_path / "fit.ckpt"
    linearise, calls = FusedMisfit.linearise, []

    def twice(*arguments):
        if len(calls) == 2:
            raise KeyboardInterrupt
        calls.append(True)
        return linearise(*arguments)

    monkeypatch.setattr(FusedMisfit, "linearise", twice)
    with pytest.raises(KeyboardInterrupt):
        lt.fit(guess, {"x": x}, params=["sigma"], checkpoint=path)
    assert path.exists()
    result = lt.fit(guess, {"x": x}, params=["sigma"], checkpoint=path, backend="xla")
    assert np.corrcoef(result.parameters["sigma"].ravel(), SIGMA.ravel())[0, 1] > 0.95


@pytest.mark.slow
def test_a_lone_cell_can_be_fused_under_an_optimizer_of_optax():
    import optax

    x, optimizer = 3 - 2 * 0.5 ** np.arange(1, 13), optax.lbfgs()
    options = {"state": {"x": 1}, "nudging": 0.5, "optimizer": optimizer, "backend": "fused"}
    assert lt.fit(Leaky(b=1.0), {"x": x}, params=["b"], **options).system.b == pytest.approx(1.5)


def test_what_cannot_be_fused_is_refused_by_name():
    data, options = {"x": np.arange(40.0).reshape(10, 4)}, {"params": ["b"], "backend": "fused"}
    cells = Leaky(b=np.ones(4))
    with pytest.raises(ValueError, match="with surrogate="):
        lt.fit(cells, data, surrogate=0.1, **options)
    with pytest.raises(ValueError, match="with delays"):
        lt.fit(lt.Network(cells, loop=lt.Additive(lt.ring(4), g=0.1, delay=1)), data, **options)
    with pytest.raises(RuntimeError, match="elementwise"):
        lt.fit(Rolled(b=np.ones(4)), data, **options)
    with pytest.raises(ValueError, match="backend"):
        lt.fit(cells, data, params=["b"], backend="fast")
