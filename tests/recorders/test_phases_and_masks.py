"""Recorders of phases, the turns of a phase, and the cells outside a mask."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")

OMEGA, START = np.array([1.0, -2.3, 0.0, 4.1]), np.array([0.0, 1.0, 2.0, -9.0])


def test_free_phases(backend, chunks_of):
    chunks_of(128)
    record = {
        "order": lt.PhaseOrder(),
        "pair": lt.PhaseOrder(every=4, cells=[1, 3]),
        "velocity": lt.PhaseVelocity(),
        "turns": lt.Spikes(level=0.5, precise=True),
        "active": lt.Activity(every=1, window=1, level=0.5),
    }
    cells = lt.PhaseOscillator(omega=OMEGA)
    run = lt.simulate(cells, steps=256, dt=0.07, state={"theta": START}, record=record, backend=backend)
    phasors = np.exp(1j * (START + OMEGA * run.times("order")[:, None]))
    np.testing.assert_allclose(run["order"].values * np.exp(1j * run["order"].angle), phasors.mean(1))
    np.testing.assert_allclose(run["pair"].mean, abs(phasors[3::4, [1, 3]].mean(1)).mean())
    np.testing.assert_allclose(run["velocity"], OMEGA, atol=1e-12)
    for cell in 0, 1, 3:
        times = np.sort((0.5 + 2 * np.pi * np.arange(-20, 20) - START[cell]) / OMEGA[cell])
        np.testing.assert_allclose(run["turns"].times_of(cell), times[(times > 0) & (times < run.time)])
    np.testing.assert_array_equal(run["active"].sum(0), run["turns"].count)
    np.testing.assert_allclose(run["turns"].phase_velocity, abs(OMEGA), atol=2 * np.pi / run.time)


def test_the_angle_of_two_variables_is_saved_and_resumed(backend, tmp_path):
    cells = lt.StuartLandau(mu=4, omega=OMEGA, shear=0.25)
    record = {
        "order": lt.PhaseOrder(("x", "y"), center=(0.5, -0.2)),
        "velocity": lt.PhaseVelocity(("x", "y")),
        "aside": lt.PhaseVelocity(["x", "y"], center=(5, 0), cells=3),
    }
    state = {"x": 2 * np.cos(START), "y": 2 * np.sin(START)}
    options = {"steps": 1000, "dt": 0.01, "state": state, "backend": backend, "checkpoint": tmp_path / "c"}
    lt.simulate(cells, record=record, **options).save(tmp_path / "run.nc")
    for run in lt.load(tmp_path / "run.nc"), lt.simulate(cells, record=record, **options):
        z = 2 * np.exp(1j * (START + (OMEGA - 1) * run.times("order")[:, None]))
        expected = abs(np.exp(1j * np.angle(z - (0.5 - 0.2j))).mean(1))
        np.testing.assert_allclose(run["order"].values, expected, atol=1e-5)
        np.testing.assert_allclose(run["velocity"], OMEGA - 1, atol=1e-5)
        assert abs(run["aside"]) < 0.1  # the cycle does not go around that point
    with pytest.raises(ValueError, match="center"):
        lt.simulate(cells, record=record | {"order": lt.PhaseOrder(("x", "y"), center=(0, 0))}, **options)


class Folded(lt.Map):
    variables = ("folded", "free")
    step: float = 1.0

    def update(self, state, current):
        return {"folded": (state["folded"] + self.step) % (2 * np.pi), "free": state["free"] + self.step}


@pytest.mark.slow
def test_velocity_of_a_users_phase_under_vmap_and_grad():
    def velocities(step):
        record = {name: lt.PhaseVelocity(name) for name in Folded.variables}
        return lt.simulate(Folded(step), steps=50, record=record).records

    steps = jnp.array([-2.9, 0.3, 2.5])
    values, slopes = jax.jit(jax.vmap(lambda step: jax.jvp(velocities, (step,), (1.0,))))(steps)
    for name in Folded.variables:
        np.testing.assert_allclose(values[name], steps)
        np.testing.assert_allclose(slopes[name], 1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "cell, sigma",
    [
        (lt.PhaseOscillator(), 0.5),
        (lt.StuartLandau(), 0.1),
        (lt.StuartLandau(mu=-0.1), 0.05),
        (lt.Barkley(), 0.15),
    ],
    ids=repr,
)
def test_counts_under_noise_do_not_depend_on_dt(cell, sigma):
    net, record = lt.Network(cell, noise=lt.WhiteNoise(np.full(128, sigma))), {"s": lt.Spikes(times=False)}
    coarse, fine = (
        lt.simulate(net, duration=100, transient=20, dt=dt, integrator="heun", record=record)[
            "s"
        ].count.mean()
        for dt in (0.005, 0.0005)
    )
    assert coarse > 5
    assert fine == pytest.approx(coarse, rel=0.05)


@pytest.mark.slow
def test_statistics_leave_out_the_cells_outside_a_mask(backend):
    rng = np.random.default_rng(0)
    mask, chosen = rng.random((5, 6)) < 0.6, rng.random((5, 6)) < 0.6
    cells = lt.StuartLandau(mu=np.where(mask, 1, 9), omega=np.where(mask, 3, 7))
    net = lt.Network(cells, gap=lt.Electrical(lt.grid((5, 6), mask=mask), g=0.05))
    record = {
        "x": lt.Trace("x"),
        "y": lt.Trace("y"),
        "spikes": lt.Spikes(),
        "velocity": lt.PhaseVelocity(("x", "y")),
        "rate": lt.Rate(window=200),
    }
    choices = {"all": (None, 1), "some": (chosen, 1), "all, thinned": (None, 2), "some, thinned": (chosen, 2)}
    for name, (where, every) in choices.items():
        for kind in lt.Synchrony, lt.Chi, lt.Memory:
            record[kind.__name__ + name] = kind(cells=where, every=every)
        record["order" + name] = lt.PhaseOrder(("x", "y"), cells=where, every=every)
    start = rng.normal(size=(5, 6))
    run = lt.simulate(
        net, steps=200, dt=0.03, integrator="euler", state={"x": start}, record=record, backend=backend
    )
    for name, (where, every) in choices.items():
        x, y = (run[v][every - 1 :: every, mask if where is None else mask & where] for v in "xy")
        pattern = start[mask if where is None else mask & where]
        np.testing.assert_allclose(run["Synchrony" + name].m_t, x.var(1))
        np.testing.assert_allclose(run["Chi" + name].chi_squared, x.mean(1).var() / x.var(0).mean())
        np.testing.assert_allclose(run["Chi" + name].mean_field, x.mean(1))
        np.testing.assert_allclose(run["Memory" + name].c, (x * (pattern - pattern.mean())).mean(1))
        np.testing.assert_allclose(run["order" + name].values, abs(np.exp(1j * np.arctan2(y, x)).mean(1)))
    x = np.concatenate([start[None], run["x"]])
    rises = (x[:-1] <= 0) & (x[1:] > 0)
    np.testing.assert_array_equal(run["spikes"].count, rises.sum(0) * mask)
    gaps = np.concatenate([np.diff(np.flatnonzero(cell)) for cell in rises[:, mask].T])
    assert run["spikes"].mean_period == pytest.approx(0.03 * gaps.mean())
    assert run["rate"][-1] == pytest.approx(rises[:, mask].mean() / 0.03)
    np.testing.assert_array_equal(np.isnan(run["velocity"]), ~mask)
    with pytest.raises(ValueError, match="outside the mask"):
        lt.simulate(net, steps=2, dt=0.03, record={"chi": lt.Chi(cells=~mask)})


@pytest.mark.parametrize(
    "cell, make, message",
    [
        (lt.StuartLandau(), lt.PhaseOrder, "needs a phase"),
        (lt.StuartLandau(), lambda: lt.PhaseOrder(("x", "z")), 'unknown variable "z"'),
        (lt.StuartLandau(), lambda: lt.PhaseOrder(("x", "x")), "two different"),
        (lt.StuartLandau(), lambda: lt.PhaseVelocity(("x", "y"), center=1), "two numbers"),
        (lt.PhaseOscillator(), lambda: lt.PhaseVelocity(center=(0, 0)), "for two variables"),
        (lt.PhaseOscillator(), lambda: lt.Spikes(rearm=-1), "leave out rearm"),
    ],
)
def test_bad_input(cell, make, message):
    with pytest.raises(ValueError, match=message):
        lt.simulate(cell, steps=2, dt=0.1, record={"r": make()}, backend="xla")
