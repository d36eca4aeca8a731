import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from lattice.analysis.lyapunov.benettin import Benettin
from lattice.storage import checkpoint
from tests.systems import Decay, Henon, Linear, Logistic, Lorenz

LORENZ = np.array([0.9056, 0, -14.5723])  # from Sprott's table
START = {"x": 0.1, "y": 0.1}


def lorenz(**options):
    return lt.lyapunov(
        Lorenz(), **{"duration": 2000, "transient": 20, "dt": 0.01, "backend": "xla"} | options
    )


def agrees(result, expected, slack=0.0):
    assert np.all(np.abs(result.exponents - expected) <= 4 * result.standard_errors + slack), (
        result,
        expected,
    )


@pytest.mark.parametrize("options", [{}, {"backend": "xla"}, {"backend": "xla", "method": "cloned"}])
def test_henon(options):
    result = lt.lyapunov(Henon(), k=2, steps=100_000, transient=1000, state=START, **options)
    agrees(result, [0.41922, -1.62319])
    assert result.standard_errors.max() < 0.003
    assert result.exponents.sum() == pytest.approx(np.log(0.3), abs=1e-6)
    assert result.entropy == result.exponents[0]
    assert (result.times[-1], *result.running[-1]) == (100_000, *result.exponents)


@pytest.mark.slow
def test_errors_match_the_scatter_between_starts():
    def one(x):
        return lt.lyapunov(Henon(), k=1, steps=10_000, transient=100, state={"x": x, "y": 0.1}, backend="xla")

    many = jax.vmap(one)(jnp.linspace(0, 0.2, 100))
    assert 0.7 < many.exponents.std() / many.standard_errors.mean() < 1.3


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.02}, {"interval": 0.01}, {"interval": 1}, {"method": "cloned"}]
)
def test_lorenz(options):
    result = lorenz(**options)
    agrees(result, LORENZ, slack=2e-3)
    assert result.standard_errors.max() < 0.015
    assert result.exponents.sum() == pytest.approx(-(10 + 1 + 8 / 3), abs=3e-3)  # the divergence
    assert result.dimension == pytest.approx(2.062, abs=0.003)


@pytest.mark.parametrize("method", ["tangent", "cloned"])
def test_too_long_an_interval_is_flagged(method):
    with pytest.warns(UserWarning, match="interval of 1000 steps is too long"):
        lorenz(duration=100, interval=10, method=method)


@pytest.mark.slow
def test_under_jit_a_lost_exponent_is_nan():
    exponents = jax.jit(lambda: lorenz(duration=100, interval=10).exponents)()
    assert np.isfinite(exponents[0])
    assert np.isnan(exponents[2])


def test_the_state_may_underflow():
    result = lt.lyapunov(Decay(), duration=10_000, dt=0.05, state={"x": 1, "y": 1}, backend="xla")
    np.testing.assert_allclose(result.exponents, -1, atol=1e-6)


def test_clones_with_a_ragged_last_interval():
    result = lt.lyapunov(Linear(a=0.9), steps=1003, interval=7, method="cloned", backend="xla")
    assert result.exponents[0] == pytest.approx(np.log(0.9), abs=1e-7)


@pytest.mark.slow
def test_k_up_to_the_number_of_variables():
    rates = np.array([0.9, 0.7, 0.5, 0.3, 0.1])
    for k in (1, 4, 5):
        result = lt.lyapunov(Linear(a=rates), k=k, steps=200, transient=200, backend="xla")
        np.testing.assert_allclose(result.exponents, np.log(rates[:k]), atol=1e-9)
    with pytest.raises(ValueError, match="k must be at most 5"):
        lt.lyapunov(Linear(a=rates), k=6, steps=200)


@pytest.mark.parametrize("options", [{}, {"interval": 1}, {"interval": 10}])
def test_superstable_point(options):
    result = lt.lyapunov(Logistic(r=2), steps=100, state={"x": 0.5}, backend="xla", **options)
    assert (result.exponents[0], result.standard_errors[0], result.dimension) == (-np.inf, 0, 0)


def test_a_collapse_in_the_transient_is_forgotten():
    result = lt.lyapunov(Logistic(r=2.5), steps=100, transient=100, state={"x": 0.5}, backend="xla")
    assert result.exponents[0] == pytest.approx(np.log(0.5))


def test_logistic_map_in_float32():
    result = lt.lyapunov(Logistic(r=3.2), steps=1000, transient=1000, dtype="float32", backend="xla")
    assert result.exponents[0] == pytest.approx(np.log(4 + 2 * 3.2 - 3.2**2) / 2, abs=1e-4)


def test_logistic_map_at_four():
    agrees(lt.lyapunov(Logistic(r=4), steps=10_000, state={"x": 0.3}, backend="xla"), np.log(2), slack=1e-4)


@pytest.mark.parametrize("options", [{}, {"interval": 1}])
def test_resets_of_the_rulkov_map_wipe_out_two_directions(options):
    result = lt.lyapunov(lt.Rulkov(sigma=0.8), steps=20_000, transient=20_000, backend="xla", **options)
    np.testing.assert_allclose(result.exponents, [-0.0026, -np.inf, -np.inf], atol=2e-4)


@pytest.mark.slow
def test_rulkov_table():
    alpha, sigma = [3.8, 3.8, 4.5, 5.5, 7, 7], [-0.01, 0.1, 0.14, 0.19, -0.25, 0.8]

    def largest(alpha, sigma):
        return lt.lyapunov(lt.Rulkov(alpha=alpha, sigma=sigma), k=1, steps=10**6, transient=10**5).exponents[
            0
        ]

    found = jax.vmap(largest)(jnp.array(alpha), jnp.array(sigma))
    np.testing.assert_allclose(found, [-0.0102, 0.0220, 0.0293, -0.0090, -0.0026, -0.0026], atol=1e-3)


def test_pacemaker_table():
    found = lt.sweep(
        lambda s: lt.lyapunov(s, steps=100_000, transient=2000, state={s.variables[0]: 0.4}).exponents[0],
        lt.Pacemakers(tau=0.4, s1=0.5),
        {"s2": [0.4, 0.8, 0.99, 1.1, 1.3, 1.7, 2, 1.045]},
    )
    np.testing.assert_allclose(
        found[:-1], [-0.0436, 0, -0.2636, -0.1109, -0.5254, -0.0589, -0.3097], atol=2e-4
    )
    assert found[-1] == pytest.approx(0.179, abs=0.005)


def test_a_linear_ring_has_the_exponents_of_its_modes(backend):
    net = lt.Network(Linear(a=0.9), gap=lt.Electrical(lt.ring(6), g=0.1))
    result = lt.lyapunov(net, k=4, steps=300, transient=300, backend=backend)
    modes = np.sort(0.9 - 0.2 * (1 - np.cos(2 * np.pi * np.arange(6) / 6)))[::-1]
    np.testing.assert_allclose(result.exponents, np.log(modes[:4]), atol=1e-9)
    assert result.backend == backend


def test_the_program_does_not_grow_with_k():
    net = lt.Network(lt.FitzHughNagumo(), gap=lt.Electrical(lt.ring(500), g=0.1))

    def text(k):
        return str(
            jax.make_jaxpr(lambda: lt.lyapunov(net, k=k, steps=200, dt=0.1, backend="xla").exponents)()
        )

    assert text(50).count("\n") < 1.1 * text(5).count("\n")
    assert "[1000,1000]" not in text(50)


@pytest.mark.slow
def test_drive_and_noise_are_no_part_of_the_tangent():
    net = lt.Network(Decay(), drive=lt.Sine(1.0, period=3.0), noise=lt.OUNoise(1.0, tau=2.0))
    for method in ("tangent", "cloned"):
        result = lt.lyapunov(net, duration=50, dt=0.05, method=method, backend="xla")
        np.testing.assert_allclose(result.exponents, [-1, -1], atol=1e-6)


@pytest.mark.slow
def test_a_firing_integrate_and_fire_cell_is_neutral():
    cell = lt.IntegrateAndFire(I=2.0)
    assert lt.simulate(cell, duration=100, dt=0.01, record={"s": lt.Spikes()}, backend="xla")["s"].count > 3
    assert abs(lt.lyapunov(cell, duration=2000, dt=0.002, backend="xla").exponents[0]) < 2e-3


@pytest.mark.parametrize("method", ["tangent", "cloned"])
@pytest.mark.slow
def test_conditional_exponents(method):
    pair = lt.Network(
        lt.HindmarshRose(I=3, r=0.006, x_rest=-1.56), gap=lt.Electrical(lt.chain(2, True), g=0.95)
    )
    start = {"x": 0.1, "y": 0.2, "z": 0.3}
    result = lt.lyapunov(
        pair, response=[1], duration=20_000, transient=1000, dt=0.02, state=start, method=method
    )
    agrees(result, [-0.002, -0.005, -9.72], slack=[5e-4, 5e-4, 5e-3])
    with pytest.raises(ValueError, match="cell 0 feeds cell 1"):
        lt.lyapunov(pair, response=[0], duration=1, dt=0.02)


@pytest.mark.parametrize(
    ("topology", "edge"),
    [(lt.all_to_all(20_000), "1 feeds cell 0"), (lt.chain(20_000, directed=True), "1 feeds cell 2")],
)
def test_a_response_is_checked_without_a_list_of_edges(topology, edge, monkeypatch):
    monkeypatch.setattr(type(topology), "edges", None)
    with pytest.raises(ValueError, match=edge):
        lt.lyapunov(lt.Network(Linear(), gap=lt.Electrical(topology, g=0.1)), response=[1], steps=10)


def test_divergence():
    with pytest.raises(lt.DivergenceError, match="by step 9"):
        lt.lyapunov(Henon(), steps=100, state={"x": 10, "y": 10}, backend="xla")


def test_resuming_is_exact(tmp_path, monkeypatch):
    options = {"steps": 2000, "transient": 300, "state": START, "backend": "xla"}
    whole, advance, calls = lt.lyapunov(Henon(), **options), Benettin.advance, []

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) in (2, 3):
            raise KeyboardInterrupt
        return advance(*arguments)

    monkeypatch.setattr(Benettin, "advance", interrupted)
    monkeypatch.setattr(checkpoint, "_PAUSE", 1e9)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            lt.lyapunov(Henon(), checkpoint=tmp_path / "c.nc", **options)
    np.testing.assert_array_equal(
        lt.lyapunov(Henon(), checkpoint=tmp_path / "c.nc", **options).running, whole.running
    )
    assert len(calls) == 2 + 2  # the transient, the rest, and the two that were interrupted
    with pytest.raises(ValueError, match=r"a was 1\.4, now 1\.3"):
        lt.lyapunov(Henon(a=1.3), checkpoint=tmp_path / "c.nc", **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 0}, "k must be at least 1"),
        ({"method": "clone"}, 'did you mean "cloned"'),
        ({"delta": 1e-6}, 'needs method="cloned"'),
        ({"interval": 0}, "interval must be at least 1"),
        ({"steps": 0}, "at least one step"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        lt.lyapunov(Henon(), **{"steps": 10} | options)


@pytest.mark.slow
def test_float32_does_not_vouch_for_minus_infinity():
    with pytest.warns(UserWarning, match="use float64"):
        lt.lyapunov(lt.Rulkov(sigma=0.8), steps=100, dtype="float32", backend="xla")
