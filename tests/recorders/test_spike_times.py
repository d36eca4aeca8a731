"""Located onsets and the derivatives of records, against closed forms."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.recorders.derivatives import without_gradient_warnings
from lattice.simulation import pace

pytestmark = pytest.mark.usefixtures("unoptimised")


class Circle(lt.Flow):
    """x = -cos(omega t), which rises through 1/2 at omega t = 2 pi (k + 1/3)."""

    variables = ("x", "y")
    omega: float = 1.0

    def derivative(self, state, current):
        return {"x": self.omega * state["y"], "y": -self.omega * state["x"]}

    def spike_level(self):
        return 0.5


class WithArea(lt.IntegrateAndFire):
    variables = ("V", "area")

    def derivative(self, state, current):
        return super().derivative(state, current) | {"area": state["V"]}

    def initial(self, uniform):
        return super().initial(uniform) | {"area": 0.0}


def leaky(I, recorder, model=lt.IntegrateAndFire, duration=10, dt=0.01, **options):
    record = {"it": recorder, "unused": lt.Trace()}
    return lt.simulate(model(I=I), duration=duration, dt=dt, state={"V": 0.0}, record=record, **options)["it"]


def circle(omega, recorder, dt=0.01, **options):
    start, record = {"x": -1.0, "y": 0.0}, {"it": recorder}
    return lt.simulate(Circle(omega), duration=30, dt=dt, state=start, record=record, **options)["it"]


@pytest.mark.slow
def test_rounded_times_have_the_derivative_of_located_ones():
    value, slope = jax.value_and_grad(jax.jit(lambda I: leaky(I, lt.Spikes()).period))(2.0)
    assert value == pytest.approx((9.71 - 0.70) / 13, abs=1e-12)
    assert slope == pytest.approx(-0.5, rel=2e-3)

    def summary(omega):
        events = circle(omega * np.array([1, 0]), lt.Spikes(times=False))  # the second cell is silent
        return jnp.array([events.first[0], events.mean_period, events.phases[0]])

    np.testing.assert_allclose(jax.jacrev(summary)(1.0), [-2 * np.pi / 3, -2 * np.pi, 0], atol=0.02)


@pytest.mark.parametrize("backend", ["xla", "fused"])
def test_precise_times_are_of_second_order(backend):
    for dt in (0.1, 0.01):
        events = circle(1.0, lt.Spikes(precise=True), dt, backend=backend)
        np.testing.assert_allclose(events.times, 2 * np.pi * (np.arange(5) + 1 / 3), rtol=0, atol=dt**2 / 10)
        assert (events.first, events.last) == pytest.approx(events.times[[0, -1]], abs=1e-12)
    events = leaky(np.array([2.0, 3.0]), lt.Spikes(precise=True), backend=backend)
    np.testing.assert_allclose(events.intervals(), np.repeat(np.log([2, 1.5]), [13, 23]), atol=3e-5)


def test_a_level_that_is_passed_in_the_step_of_the_reset_counts():
    events = leaky(2.0, lt.Spikes(level=0.999, precise=True), backend="xla")
    np.testing.assert_allclose(events.times, np.log(2) * np.arange(14) + np.log(2 / 1.001), atol=3e-4)


@pytest.mark.slow
def test_each_time_has_a_derivative_under_vmap():
    def times(I):
        return leaky(I, lt.Spikes(precise=True), duration=2).first_times(3)

    I = np.array([2.0, 3.0])
    values, slopes = jax.jit(jax.vmap(lambda I: jax.jvp(times, (I,), (1.0,))))(I)
    expected = np.outer(np.log(I / (I - 1)), [1, 2, 3])
    np.testing.assert_allclose(values, np.where(expected < 2, expected, np.nan), atol=1e-4)
    np.testing.assert_allclose(slopes, np.outer(-1 / (I * (I - 1)), [1, 2, 3]) * (expected < 2), rtol=1e-2)
    batch = jax.vmap(lambda I: leaky(I, lt.Spikes(precise=True), duration=2, backend="xla"))(I)
    np.testing.assert_allclose(batch.first_times(3), values)
    np.testing.assert_allclose(jax.tree.map(lambda x: x[1], batch).times[:3], values[1])


def test_precise_times_survive_files(tmp_path, monkeypatch):
    monkeypatch.setattr(pace, "steps_per_chunk", lambda *args: 50)
    options = {"steps": 300, "dt": 0.01, "record": {"s": lt.Spikes(precise=True)}, "backend": "xla"}
    cells = lt.IntegrateAndFire(I=[2.0, 3.0])
    run, again = (lt.simulate(cells, checkpoint=tmp_path / "ckpt", **options) for _ in range(2))
    run.save(tmp_path / "run.nc")
    np.testing.assert_allclose(run["s"].intervals(0), np.log(2), atol=3e-5)
    for other in (again, lt.load(tmp_path / "run.nc")):
        np.testing.assert_array_equal(other["s"].first_times(9), run["s"].first_times(9))
        assert other["s"].cells.dtype.kind == "i"


@pytest.mark.parametrize(
    ("recorder", "number", "message"),
    [
        (lt.Trace(), jnp.mean, "jumps at each reset"),
        (lt.Measure(lambda state: state["V"] ** 2), jnp.mean, "jumps at each reset"),
        (lt.Synchrony(), lambda found: found.q, "jumps at each reset"),
        (lt.Spikes(), lambda found: found.rate, "surrogate_gradient"),
        (lt.Rate(), jnp.mean, "surrogate_gradient"),
    ],
)
def test_a_derivative_that_misses_moving_spikes_warns(recorder, number, message):
    category = lt.GradientWarning if "jumps" in message else Warning

    def loss(I):
        return number(leaky(I, recorder, duration=0.1, backend="xla"))

    with pytest.warns(category, match=message):
        jax.make_jaxpr(jax.grad(jax.jit(loss)))(2.0)
    with pytest.warns(category, match=message):
        jax.jit(jax.jacfwd(loss)).lower(2.0)
    with warnings.catch_warnings(action="error"):
        jax.make_jaxpr(jax.grad(lt.surrogate_gradient(loss)))(2.0)
        with without_gradient_warnings():
            jax.make_jaxpr(jax.grad(loss))(2.0)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["xla", "fused"])
def test_the_gradient_of_a_batch_of_periods(backend):
    def period(I):
        return leaky(I, lt.Spikes(), dt=0.001, backend=backend).period

    currents = np.array([2.0, 3.0])
    slopes = jax.grad(lambda currents: jax.vmap(period)(currents).sum())(currents)
    np.testing.assert_allclose(slopes, -1 / (currents * (currents - 1)), rtol=1e-3)


def test_a_derivative_by_given_times_warns_of_the_variable_that_jumps():
    def mean(times, g, tau):
        net = lt.Network(lt.FitzHughNagumo(), given=lt.SpikeTimes(times, g=g, tau=tau, into="v"))
        return lt.simulate(net, steps=5, dt=0.1, record={"v": lt.Trace("v")}, backend="xla")["v"].mean()

    times = jnp.array([0.25])
    with pytest.warns(lt.GradientWarning, match='jumps at "given.times"'):
        jax.make_jaxpr(jax.grad(lambda times: mean(times, 1.0, None)))(times)
    with warnings.catch_warnings(action="error"):
        jax.make_jaxpr(jax.grad(lambda times, g: mean(times, g, None), 1))(times, 1.0)
        jax.make_jaxpr(jax.grad(lambda times: mean(times, 1.0, 2.0)))(times)


@pytest.mark.slow
def test_an_integral_gives_the_derivative_of_the_mean():
    def mean(I):
        means = jnp.diff(leaky(I, lt.Trace("area"), WithArea, duration=40, dt=0.002)) / 0.002
        return jnp.average(means, weights=jnp.hanning(len(means)))

    # The mean is I - 1 / T, with T = log(I / (I - 1)).
    assert jax.grad(mean)(2.0) == pytest.approx(1 - 0.5 / np.log(2) ** 2, abs=5e-4)
