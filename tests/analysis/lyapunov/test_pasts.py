"""Exponents with delays, against characteristic roots, and with spikes, against an event-driven oracle."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import lattice as lt
from tests.advice.messages import warned
from tests.inputs.spiking_oracle import follow

LOOP = lt.graph([(0, 0)], n=1)
ROOTS = np.array([-0.31813, -0.31813, -2.06228, -2.06228])


class Leak(lt.Flow):
    variables = ("x",)
    rate: float = 0.0

    def derivative(self, state, current):
        return {"x": current - self.rate * state["x"]}


class MackeyGlass(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": 0.2 * current / (1 + current**10) - 0.1 * state["x"]}


class Relay(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": -jnp.sign(current) - state["x"]}


class Clipped(lt.Flow):
    variables = ("x",)

    def derivative(self, state, current):
        return {"x": -jnp.where(abs(current) < 0.2, 5 * current, jnp.sign(current)) - state["x"]}


class Scale(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 0.5 * state["x"] + current}


def echo(cell, g=-1.0, delay=1.0, max_delay=None):
    return lt.Network(cell, own=lt.Additive(LOOP, g=g, delay=delay, max_delay=max_delay))


@pytest.mark.slow
def test_characteristic_roots_whatever_the_units_and_the_rows_that_are_not_read():
    options = {"k": 4, "steps": 8000, "transient": 1000, "backend": "xla"}
    for unit in 1.0, 1e-6:
        system = echo(Leak(), -1 / unit, unit)
        found = lt.lyapunov(system, dt=0.05 * unit, state={"x": lambda t, u=unit: u + t}, **options)
        np.testing.assert_allclose(found.exponents * unit, ROOTS, atol=3e-3)
    assert found.dimension == 0 and found.entropy == 0


@pytest.mark.slow
def test_a_sweep_of_the_delay_under_a_long_maximum():
    delays = np.array([0.63, 1.0, 2.0])
    options = {"k": 4, "duration": 300, "transient": 40, "dt": 0.05, "state": {"x": 0.0}}
    found = lt.sweep(lambda s: lt.lyapunov(s, **options), echo(Leak(), max_delay=30), {"delay": delays})
    exact = [[lambertw(-delay, branch).real / delay for branch in (0, 0, 1, 1)] for delay in delays]
    np.testing.assert_allclose(found.exponents, exact, atol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay", "method", "exact"),
    [(17, "cloned", [0.0052, 0, -0.0388, -0.0525]), (30, "tangent", [0.0071, 0.0022, 0, -0.0163])],
)
def test_mackey_glass(delay, method, exact):
    options = {"duration": 100_000, "transient": 2000, "dt": 0.5, "state": {"x": 0.9}, "method": method}
    found = lt.lyapunov(echo(MackeyGlass(), 1.0, delay), k=4, **options)
    np.testing.assert_allclose(found.exponents, exact, atol=5e-4)


@pytest.mark.slow
def test_a_delayed_map_has_the_roots_of_its_polynomial_and_resumes(tmp_path):
    system, options = echo(Scale(), -0.3, 3), {"k": 4, "steps": 4000, "checkpoint": tmp_path / "saved"}
    found, again = (lt.lyapunov(system, **options) for _ in range(2))
    exact = np.sort(np.log(np.abs(np.roots([1, -0.5, 0, 0, 0.3]))))[::-1]
    np.testing.assert_allclose(found.exponents, exact, atol=1e-3)
    np.testing.assert_array_equal(found.running, again.running)


@pytest.mark.slow
def test_one_growing_direction_does_not_pass_for_the_whole_spectrum():
    found = lt.lyapunov(echo(Leak(), delay=2.0), duration=400, dt=0.1, state={"x": 0.0})
    assert found.exponents.shape == (1,) and found.exponents[0] > 0
    assert np.isnan(found.dimension) and np.isnan(found.entropy)


@pytest.mark.slow
def test_a_direction_that_is_lost_beside_its_past_is_named():
    chain = lt.Additive(lt.chain(2, directed=True), g=1.0, delay=10.0)
    net = lt.Network(Leak(rate=np.array([8.0, 0.1])), on=chain)
    options = {"duration": 400, "transient": 100, "dt": 0.05, "backend": "xla"}
    with warned("exponent 2 of 2", "within one delay", "ask for a smaller k"):
        lt.lyapunov(net, **options)
    assert lt.lyapunov(net, k=1, **options).exponents[0] == pytest.approx(-0.1, rel=1e-4)


@pytest.mark.slow
def test_a_switch_on_a_delayed_value_is_noticed_and_a_kink_is_no_fault():
    with pytest.warns(UserWarning, match="derivative jumps"):
        lt.lyapunov(echo(Relay(), 1.0), duration=100, dt=0.03, state={"x": 0.5})
    assert np.isfinite(lt.lyapunov(echo(Clipped(), 1.0), duration=100, dt=0.03, state={"x": 0.5}).exponents)


def test_what_cannot_be_measured_is_refused():
    ring, options = lt.ring(3), {"steps": 10, "dt": 0.1}
    spikes, heard = lt.OnSpike(ring, 0.1, into="x", level=1.0), lt.Electrical(ring, 0.1, delay=1.0)
    with pytest.raises(ValueError, match='reads "V", which jumps'):
        lt.lyapunov(lt.Network(lt.IntegrateAndFire(), gap=heard), **options)
    with pytest.raises(ValueError, match='reads "x", which jumps'):
        lt.lyapunov(lt.Network(Leak(), gap=heard, syn=spikes), **options)
    with pytest.raises(ValueError, match="cannot follow OnSpike"):
        lt.lyapunov(lt.Network(Leak(), syn=spikes), method="cloned", **options)
    with pytest.raises(ValueError, match=r"at most 4, .* smaller dt"):
        lt.lyapunov(echo(Leak()), k=5, **options)


DRIVE, START = np.array([1.3, 1.22, 1.41]), np.array([0.1, 0.5, 0.8])
EDGES, WEIGHTS = [(0, 1), (1, 2), (2, 0), (0, 2)], np.array([1.0, 1.5, 0.7, 0.8])
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("g", "delay", "refractory", "tau"),
    [
        (-0.1, 0.333, 0.205, None),
        pytest.param(-0.1, None, None, None, marks=slow),
        pytest.param(0.01, 0.333, None, None, marks=slow),
        pytest.param(0.04, 0.333, None, None, marks=slow),  # a spike makes its target fire
        pytest.param(-0.3, None, 0.205, 0.5, marks=slow),
        pytest.param(0.2, 0.333, 0.205, 0.5, marks=slow),
    ],
)
def test_the_volume_of_a_spiking_network_changes_as_in_the_oracle(g, delay, refractory, tau):
    """Between two instants with no spike in flight and no cell held, the exponents sum to ln det / time."""
    synapses = [(a, b, int(bool(tau)), g * w, delay or 0) for (a, b), w in zip(EDGES, WEIGHTS)]

    def slope(x):
        return np.array([DRIVE - x[0] + x[1], -x[1] / (tau or 1)])

    def run(x, duration):
        return follow(slope, lambda x: [0, x[1]], 1.0, x, duration, synapses, refractory or 0)

    start, size = np.array([START, np.zeros(3)]), 6 if tau else 3
    times = np.array([time for time, _ in run(start, 9)[1]])
    gap = 3 + np.diff(times)[3:].argmax()
    end = np.floor(times[gap + 1] * 100 - 2) / 100
    assert end - times[gap] > 0.36 or delay is None
    shifts = 1e-6 * np.eye(6)[:size].reshape(size, 2, 3)
    jacobian = [(run(start + h, end)[0] - run(start - h, end)[0]).ravel()[:size] / 2e-6 for h in shifts]

    synapse = lt.OnSpike(lt.graph(EDGES, weights=WEIGHTS), g, into=None if tau else "V", delay=delay, tau=tau)
    system = lt.Network(lt.IntegrateAndFire(I=DRIVE, refractory=refractory), syn=synapse)
    found = lt.lyapunov(system, duration=end, dt=0.002, state={"V": START}, backend="xla")
    exact = np.linalg.slogdet(jacobian)[1] if np.linalg.cond(jacobian) < 1e8 or tau else -np.inf
    assert found.exponents.sum() * end == pytest.approx(exact, abs=0.02)


@pytest.mark.slow
def test_cells_that_inhibit_each_other_in_step_have_the_exponents_of_the_closed_form():
    """A spike that comes `delay` after a reset scales the lead of its target by the ratio of two slopes."""
    drive, g, delay, refractory = 1.5, -0.2, 0.4, 0.1
    synapse = lt.OnSpike(lt.graph([(0, 1), (1, 0)]), g, into="V", delay=delay)
    system = lt.Network(lt.IntegrateAndFire(I=drive, refractory=refractory), syn=synapse)
    slope = drive * np.exp(refractory - delay)
    period = delay + np.log((slope - g) / (drive - 1))
    exact = np.log(2 * slope / (slope - g) - 1) / period
    found = lt.lyapunov(system, k=3, duration=500, transient=20, dt=0.01, state={"V": np.array([0.5, 0.52])})
    np.testing.assert_allclose(found.exponents, [0, exact, -np.inf], atol=5e-3)


@pytest.mark.slow
def test_followers_that_a_spike_makes_fire_have_no_exponent():
    synapse = lt.OnSpike(lt.graph([(0, cell) for cell in (1, 2, 3)]), 1.2, into="V", delay=0.25)
    cells = lt.IntegrateAndFire(I=np.array([1.5, 0.5, 0.4, 0.3]), refractory=0.1)
    found = lt.lyapunov(lt.Network(cells, syn=synapse), k=2, duration=500, transient=5, dt=0.01)
    np.testing.assert_allclose(found.exponents, [0, -np.inf], atol=5e-3)


@pytest.mark.slow
def test_a_lone_refractory_cell_keeps_its_zero_exponent():
    found = lt.lyapunov(lt.IntegrateAndFire(I=1.5, refractory=0.505), duration=1000, dt=0.01)
    assert found.exponents == pytest.approx([0], abs=3e-3)
