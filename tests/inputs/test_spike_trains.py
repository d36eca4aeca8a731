"""`Poisson` and `SpikeTimes`, against SciPy's distribution, Campbell's theorem and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lattice as lt
from lattice.core import random

BACKENDS = ["xla", pytest.param("fused", marks=pytest.mark.slow)]
MEANS = np.array([0.0, 1e-3, 0.3, 2.0, 5.0, 5.01, 12.0, 1000.0])


class Last(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": current}


class Leak(lt.Flow):
    variables = ("v",)
    leak: float = 1.0

    def derivative(self, state, current):
        return {"v": current - self.leak * state["v"]}


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=pytest.mark.slow)])
def test_counts_follow_the_distribution(dtype):
    net = lt.Network(Last(), drive=lt.Poisson(rate=np.tile(MEANS, (500, 1)), g=1.0))
    counts = lt.simulate(net, steps=400, record={"x": lt.Trace()}, backend="xla", dtype=dtype)["x"]
    for mean, found in zip(MEANS, np.reshape(counts, (-1, len(MEANS))).T):
        cumulative = np.cumsum(np.bincount(found.astype(int))) / len(found)
        error = cumulative - stats.poisson.cdf(np.arange(len(cumulative)), mean)
        assert np.abs(error).max() < 1.95 / np.sqrt(len(found))  # Kolmogorov's bound at 0.1%
        assert abs(found.mean(dtype=float) - mean) <= 4 * np.sqrt(mean / len(found))


@pytest.mark.parametrize("mean", [5.0, 30.0, 1000.0])
def test_the_stated_error_of_large_counts(mean):
    deviates = np.linspace(-5, 5, 400_001)
    quantiles = np.polyval(random._expansion(jnp.asarray(mean)), deviates)
    counts = np.arange(max(0, np.floor(quantiles[0])), quantiles[-1] - 1)
    cumulative = stats.norm.cdf(np.interp(counts + 1, quantiles, deviates))
    np.testing.assert_allclose(cumulative, stats.poisson.cdf(counts, mean), atol=0.0061 / mean**2, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_shot_noise_has_campbells_mean_and_variance(backend):
    """Jumps into the first half of the cells, and a current that decays into the second."""
    net = lt.Network(
        Leak(leak=np.ones(40_000)),
        jumps=lt.Poisson(rate=8.0, g=0.5, into="v", cells=slice(20_000)),
        decays=lt.Poisson(rate=8.0, g=0.5, tau=0.5, cells=slice(20_000, None)),
    )
    jumps, decays = lt.simulate(net, duration=10, dt=0.1, backend=backend).state["v"].reshape(2, -1)
    np.testing.assert_allclose([jumps.mean(), decays.mean()], [4, 2], rtol=0.007)
    np.testing.assert_allclose([jumps.var(), decays.var()], [1, 1 / 6], rtol=0.04)


@pytest.mark.slow
def test_spikes_depend_on_neither_the_back_end_nor_the_cuts(tmp_path):
    net = lt.Network(
        Leak(leak=np.ones(50)),
        drive=lt.Poisson(rate=np.linspace(0, 100, 50), g=0.1, into="v"),
        given=lt.SpikeTimes([0.5, 1.5], targets=[3, 4], g=1.0, tau=2.0),
    )
    whole = lt.simulate(net, steps=20, dt=0.1, seed=3, backend="fused")
    lt.simulate(net, steps=7, dt=0.1, seed=3, backend="xla").save(tmp_path / "run.nc")
    first = lt.load(tmp_path / "run.nc", system=net.model)
    rest = lt.simulate(first.system, steps=13, start=first, backend="xla")
    np.testing.assert_allclose(rest.state["v"], whole.state["v"], rtol=1e-12)


@pytest.mark.slow
def test_only_the_derivative_by_the_rate_is_refused():
    net = lt.Network(Leak(), drive=lt.Poisson(rate=30.0, g=1.0, into="v"))

    def end(**changes):
        options = {"steps": 5, "dt": 0.1, "state": {"v": 0.0}, "integrator": "euler"}
        return lt.simulate(net.replace(**changes), **options).state["v"]

    value, slope = jax.value_and_grad(lambda g: end(g=g))(2.0)
    assert slope == pytest.approx(value / 2) and value > 0
    with pytest.raises(ValueError, match=r'no derivative by "drive\.rate"'):
        jax.grad(lambda rate: end(rate=rate))(30.0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_given_spikes_decay_from_their_times(backend):
    generator = np.random.default_rng(0)
    times = np.r_[0, 0.3, generator.uniform(0, 2.5, 300), np.full(150, 1.234)]
    targets, weights = generator.integers(0, 40, len(times)), generator.normal(size=len(times))
    net = lt.Network(
        Leak(leak=np.ones(40)),
        jumps=lt.SpikeTimes(times, targets=targets, weights=weights, g=0.5, into="v"),
        decays=lt.SpikeTimes([0.777], g=2.0, tau=0.5, cells=[1, 2]),
    )
    found = lt.simulate(net, duration=2, dt=0.01, state={"v": 0.0}, backend=backend).state["v"]
    expected = np.bincount(targets, 0.5 * weights * np.exp(times - 2) * (times < 2))
    expected[1:3] += 2 * (np.exp(-1.223) - np.exp(-2 * 1.223))
    np.testing.assert_allclose(found, expected, atol=5e-5)


@pytest.mark.slow
def test_a_conductance_and_its_derivative_by_the_time_of_a_spike():
    def end(times):
        net = lt.Network(Leak(leak=0.0), syn=lt.SpikeTimes(times, g=0.7, tau=2.0, reversal=3.0))
        return lt.simulate(net, duration=2, dt=0.01, state={"v": 0.0}).state["v"]

    def exact(times):
        return 3 * (1 - jnp.exp(-1.4 * jnp.sum(1 - jnp.exp((times - 2) / 2))))

    times = np.array([1.2345, 0.4321])
    for found, expected in zip(jax.value_and_grad(end)(times), jax.value_and_grad(exact)(times)):
        np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.Poisson(rate=-1, g=1, into="v"), "rate"),
        (lambda: lt.Poisson(rate=1, g=1), 'into="v"'),
        (lambda: lt.Poisson(rate=1, g=1, reversal=0), "give tau="),
        (lambda: lt.SpikeTimes([1, 2], targets=[0], g=1), "each of the 2 times"),
        (lambda: lt.SpikeTimes([1], targets=[5], g=1, into="v"), "has 5"),
        (lambda: lt.SpikeTimes([-1], g=1, into="v"), "times"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        lt.simulate(lt.Network(Leak(), drive=make()), steps=1, dt=0.1, backend="xla")
