import numpy as np
import pytest
from scipy import stats

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")


class Meter(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


class Leak(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": current - state["x"]}


def assert_normal(values, variance):
    """Mean and variance within four standard errors of independent draws."""
    assert abs(values.mean()) < 4 * np.sqrt(variance / values.size)
    assert values.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / values.size))


@pytest.mark.parametrize("dt", [0.01, pytest.param(0.001, marks=pytest.mark.slow)])
def test_the_variance_that_each_noise_gives_a_leaky_cell(dt):
    sigma, tau, n = 0.7, 0.5, 1000
    noises = {
        "white": lt.WhiteNoise(sigma, cells=slice(0, n)),
        "held": lt.HeldNoise(sigma, cells=slice(n, 2 * n)),
        "ou": lt.OUNoise(sigma, tau, cells=slice(2 * n, None)),
    }
    record = {"x": lt.Trace(every=round(4 / dt))}
    net, state = lt.Network(Leak(), **noises), {"x": np.zeros(3 * n)}
    x = lt.simulate(net, duration=8, dt=dt, state=state, record=record, backend="fused")["x"]
    white, held, coloured = np.split(x, 3, axis=1)
    assert_normal(white, sigma**2 / 2)
    assert_normal(held, sigma**2 * dt / 2)
    assert_normal(coloured, sigma**2 * tau / (1 + tau))


@pytest.mark.slow
def test_draws_are_normal_and_independent():
    def draws(seed=0, name="a"):
        net = lt.Network(Meter(), **{name: lt.HeldNoise(np.ones(200))})
        return lt.simulate(net, steps=200, seed=seed, record={"x": lt.Trace()}, backend="xla")["x"]

    x = draws()
    assert stats.kstest(x.ravel(), "norm").pvalue > 1e-3
    for other in [np.roll(x, 1, 0), np.roll(x, 1, 1), np.roll(x.T, 1, 0), draws(seed=1), draws(name="b")]:
        assert abs(np.mean(x * other)) < 4 / 200


def test_coloured_noise_is_stationary_from_the_first_step():
    net = lt.Network(Meter(), ou=lt.OUNoise(np.full(20_000, 2.0), tau=5))
    x = lt.simulate(net, steps=6, record={"x": lt.Trace()}, backend="xla")["x"]
    assert_normal(x[0], 4)
    assert_normal(x[5], 4)
    assert np.corrcoef(x[0], x[5])[0, 1] == pytest.approx(np.exp(-1), abs=4 / np.sqrt(20_000))


def test_shared_noise_is_the_same_in_all_cells():
    net = lt.Network(Meter(), a=lt.WhiteNoise(np.ones(3), shared=True), b=lt.OUNoise(1, 5, shared=True))
    x = lt.simulate(net, steps=6, record={"x": lt.Trace()}, backend="xla")["x"]
    assert np.ptp(x, axis=1).max() < 1e-14 < np.ptp(x, axis=0).min()


@pytest.mark.slow
def test_noise_depends_on_neither_cuts_nor_back_end_nor_precision():
    net = lt.Network(
        Leak(),
        gap=lt.Electrical(lt.grid((3, 5)), g=0.1),
        held=lt.HeldNoise(0.5, cells=[(1, 2)]),
        white=lt.WhiteNoise(0.3),
        ou=lt.OUNoise(0.2, tau=1.0),
    )
    options = {"dt": 0.01, "integrator": "heun", "seed": 7}
    whole = lt.simulate(net, steps=1000, backend="fused", **options).state
    single = lt.simulate(net, steps=1000, dtype="float32", backend="fused", **options).state
    for backend, tolerance in [("fused", 0), ("xla", 1e-13)]:
        run = lt.simulate(net, steps=125, backend=backend, **options)
        for _ in range(7):
            run = lt.simulate(net, steps=125, start=run, backend=backend)
        for name, values in whole.items():
            np.testing.assert_allclose(run.state[name], values, rtol=0, atol=tolerance)
            np.testing.assert_allclose(single[name], values, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.WhiteNoise(-1), "sigma must be at least 0"),
        (lambda: lt.OUNoise(1, 0), "tau must be positive"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
