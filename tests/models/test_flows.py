"""The flows, against SciPy, closed forms and the figures of an independent implementation."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import exprel

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")


def hindmarsh_rose(x, y, z, J):
    return y - 1.1 * x**3 + 2.9 * x**2 - z + 3 + J, 0.9 - 5.2 * x**2 - y, 0.006 * (3.9 * (x + 1.56) - z)


def fitzhugh_nagumo(v, w, J):
    return v - v**3 / 3 - w + 0.5 + J, 0.08 * (v + 0.7 - 0.8 * w)


def wilson_cowan(E, I, J):
    def change(y, x, a, theta, r):
        offset = 1 / (1 + np.exp(a * theta))
        return -y + (1 - offset - r * y) * (1 / (1 + np.exp(-a * (x - theta))) - offset)

    return change(E, 12 * E - 4 * I + 1 + J, 1.2, 2.8, 0.9) / 2, change(
        I, 13 * E - 11 * I + 0.5, 1, 4, 0.8
    ) / 3


def hodgkin_huxley(V, m, h, n, J):
    return (
        (10 + J - 120 * m**3 * h * (V - 115) - 36 * n**4 * (V + 12) - 0.3 * (V - 10.6)) / 1.2,
        (1 - m) / exprel((25 - V) / 10) - 4 * np.exp(-V / 18) * m,
        0.07 * np.exp(-V / 20) * (1 - h) - h / (np.exp((30 - V) / 10) + 1),
        0.1 * (1 - n) / exprel((10 - V) / 10) - 0.125 * np.exp(-V / 80) * n,
    )


def van_der_pol(x, y, J):
    return y, 2 * (1 - x**2) * y - x + J


def dop853(slope, start, end, **options):
    return solve_ivp(slope, (0, end), start, "DOP853", rtol=1e-12, atol=1e-12, **options)


@pytest.mark.parametrize(
    ("model", "slope", "start"),
    [
        (lt.HindmarshRose(3, 0.006, -1.56, 1.1, 2.9, 0.9, 5.2, 3.9), hindmarsh_rose, [0.1, 0.2, 0.3]),
        (lt.FitzHughNagumo(I=0.5), fitzhugh_nagumo, [-1, -0.5]),
        (lt.WilsonCowan(P=1, Q=0.5, r_e=0.9, r_i=0.8, tau_e=2, tau_i=3), wilson_cowan, [0.1, 0.2]),
        (lt.HodgkinHuxley(I=10, C=1.2), hodgkin_huxley, [10, 0.05, 0.6, 0.3]),
        (lt.VanDerPol(mu=2), van_der_pol, [2, 0]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_against_dop853(model, slope, start):
    net, state = lt.Network(model, drive=lt.Constant(0.2)), dict(zip(model.variables, start))
    end = lt.simulate(net, duration=20, dt=0.001, state=state, backend="xla").state
    expected = dop853(lambda t, y: slope(*y, 0.2), start, 20).y[:, -1]
    np.testing.assert_allclose([end[name] for name in model.variables], expected, rtol=0, atol=1e-7)


def test_izhikevich_against_dop853():
    def slope(t, y):
        return 0.04 * y[0] ** 2 + 5 * y[0] + 140 - y[1] + 10, 0.02 * (0.2 * y[0] - y[1])

    def peak(t, y):
        return y[0] - 30

    peak.terminal = True
    times, y = [0], [-65, -13]
    while (part := dop853(slope, y, 100 - times[-1], events=peak)).status:
        times.append(times[-1] + part.t[-1])
        y = [-65, part.y[1, -1] + 2]
    state, record = {"v": -65, "u": -13}, {"spikes": lt.Spikes()}
    run = lt.simulate(lt.Izhikevich(I=10), duration=100, dt=0.001, state=state, record=record, backend="xla")
    assert len(times) > 5
    np.testing.assert_allclose(run["spikes"].times - 0.0005, times[1:], rtol=0, atol=0.0006)
    np.testing.assert_allclose([run.state["v"], run.state["u"]], part.y[:, -1], rtol=0, atol=1e-4)


def test_rate_of_integrate_and_fire():
    cells = lt.IntegrateAndFire([2.4, 3, 9, 3], [0.5, 0.5, 0.5, 0], C=2, V_rest=-1, V_threshold=4, V_reset=-2)
    spikes = lt.simulate(cells, duration=2000, dt=0.01, record={"s": lt.Spikes(times=False)}, backend="xla")[
        "s"
    ]
    limit = -1 + np.array([3, 9]) / 0.5
    assert spikes.count[0] == 0
    np.testing.assert_allclose(
        spikes.period[1:], [*4 * np.log((limit + 2) / (limit - 4)), 2 * 6 / 3], rtol=1e-5
    )


def test_a_derivative_includes_the_shift_of_a_reset():
    def end(I):
        return lt.simulate(lt.IntegrateAndFire(I), duration=1, dt=0.001, state={"V": 0}, backend="xla").state[
            "V"
        ]

    # One spike, at t = ln(I / (I - 1)), gives V(1) = I - I^2 / (e (I - 1)).
    value, slope = jax.jvp(end, (1.8,), (1.0,))
    assert value == pytest.approx(1.8 - 1.8**2 / (0.8 * np.e), abs=1e-6)
    assert slope == pytest.approx(1 - 1.8 * (1.8 - 2) / (0.8**2 * np.e), abs=2e-3)


def trace(system, state, **length):
    return lt.simulate(system, dt=0.01, state=state, record={"x": lt.Trace()}, backend="xla", **length)["x"]


def period(x, level):
    """The mean time between rises through a level in the second half of a trace."""
    x = x[len(x) // 2 :]
    k = np.flatnonzero((x[:-1] < level) & (x[1:] >= level))
    return 0.01 * np.diff(k + (level - x[k]) / (x[k + 1] - x[k])).mean()


@pytest.mark.slow
def test_figures_of_fitzhugh_nagumo():
    cell, rest = lt.FitzHughNagumo(), {"v": -1.19941, "w": -0.62426}
    jacobian = jax.jit(jax.jacfwd(cell.derivative))(rest, 0.0)
    eigenvalues = np.linalg.eigvals([list(row.values()) for row in jacobian.values()])
    np.testing.assert_allclose(eigenvalues, [-0.2513 + 0.2119j, -0.2513 - 0.2119j], atol=7e-5)
    # Two kicks, a cycle, the cycle's lower end, and rest on either side of the Hopf point.
    I = np.array([0, 0, 1, 0.3241, 0.3243, 0.3250, 0.3350])
    v, w = [-0.645, -0.643, 2, 2, 2, -0.97, -0.96], [rest["w"]] * 5 + [-0.34, -0.33]
    x = trace(lt.FitzHughNagumo(I), {"v": v, "w": w}, duration=4000)
    assert (x[:, :2].max(axis=0) > 1).tolist() == [False, True]
    assert x[-1, 0] == pytest.approx(rest["v"], abs=5e-6)
    assert period(x[:, 2], 1) == pytest.approx(36.70, abs=0.005)
    assert (x[-20_000:, 3:].max(axis=0) > 1).tolist() == [False, True, False, True]


@pytest.mark.slow
def test_figures_of_wilson_cowan():
    P = np.array([0, -0.40, -0.39, 0.29, 0.31])
    state = {"E": [[0.05], [0.45]], "I": [[0.0], [0.25]]}
    end = lt.simulate(lt.WilsonCowan(P[None]), duration=500, dt=0.05, state=state, backend="xla").state
    np.testing.assert_allclose([end["E"][:, 0], end["I"][:, 0]], [[0, 0.4398], [0, 0.2259]], atol=5e-5)
    assert (np.ptp(end["E"], axis=0) > 0.1).tolist() == [True, False, True, True, False]
    cell = lt.WilsonCowan(1.25, c1=16, c2=12, c3=15, c4=3, a_e=1.3, a_i=2, theta_e=4, theta_i=3.7)
    E = trace(cell, {"E": 0.1, "I": 0.1}, transient=200, duration=100)
    assert period(E, 0.2) == pytest.approx(4.996, abs=5e-4)
    np.testing.assert_allclose([E.min(), E.max()], [0.1026, 0.2697], atol=5e-5)


@pytest.mark.slow
def test_figures_of_hodgkin_huxley():
    net = lt.Network(lt.HodgkinHuxley(I=[0, 0, 7.5]), kick=lt.Pulse([6.9, 7.0, 0], start=100, duration=1))
    V = trace(net, {"V": 0}, duration=400)
    assert V[:, 0].max() < 10 and V[:, 1].max() > 90
    assert period(V[:, 2], 50) == pytest.approx(16.51, abs=0.005)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
def test_hodgkin_huxley_where_its_rates_are_zero_over_zero(dtype, tolerance):
    def rates(V):
        slopes = lt.HodgkinHuxley().derivative({"V": V, "m": 0.0, "h": 0.0, "n": 0.0}, 0.0)
        return slopes["m"] + slopes["n"]

    def expected(V):
        return 1 / exprel((25 - V) / 10) + 0.1 / exprel((10 - V) / 10)

    V = np.add.outer([10, 25], [0, 1e-5, -0.099, 0.099, -0.101, 0.101]).ravel()
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rates)))(V.astype(dtype))
    np.testing.assert_allclose(values, expected(V), rtol=tolerance)
    np.testing.assert_allclose(slopes, (expected(V + 1e-4) - expected(V - 1e-4)) / 2e-4, rtol=tolerance)


@pytest.mark.parametrize("model", [lt.WilsonCowan(), lt.HodgkinHuxley()], ids=lambda m: type(m).__name__)
def test_float32_gradients_of_sigmoids_far_out(model):
    net = lt.Network(model, a=lt.Sigmoidal(lt.ring(2), 0.1), b=lt.AMPA(lt.ring(2), 0.1))
    options = {"steps": 1, "dt": 1e-6, "integrator": "euler", "dtype": "float32", "backend": "xla"}

    def total(net, state):
        return sum(x.sum() for x in lt.simulate(net, state=state, **options).state.values())

    state = dict.fromkeys([*model.variables, "b.r"], 0.5) | {model.variables[0]: np.float32([-200, 200])}
    assert all(np.isfinite(x).all() for x in jax.tree.leaves(jax.jit(jax.grad(total, (0, 1)))(net, state)))


@pytest.mark.slow
def test_van_der_pol_has_one_cycle():
    x = trace(lt.VanDerPol(), {"x": [2, 0.1, -2], "y": [0, 0, 2]}, transient=100, duration=100)
    np.testing.assert_allclose(x.max(axis=0), 2.00862, atol=5e-5)
    np.testing.assert_allclose([period(column, 0) for column in x.T], 6.66329, atol=1e-5)


def test_a_step_that_is_too_large():
    with pytest.raises(lt.DivergenceError, match=r"smaller dt than 2\.0"):
        lt.simulate(lt.HindmarshRose(I=3), duration=200, dt=2, backend="xla")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lt.WilsonCowan(tau_i=0), "tau_i must be positive"),
        (lambda: lt.HodgkinHuxley(C=-1), "C must be positive"),
        (lambda: lt.Izhikevich().replace(c=[-65, 30]), "c must be below the peak"),
        (lambda: lt.IntegrateAndFire(V_threshold=-50), "V_threshold - V_reset must be positive, got -50"),
        (lambda: lt.AMPA(lt.ring(3), 0.1, beta=0), "beta must be positive"),
    ],
)
def test_parameters_outside_the_domain(make, message):
    with pytest.raises(ValueError, match=message):
        make()
