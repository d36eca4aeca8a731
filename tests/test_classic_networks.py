"""Well-known networks, built and measured through public calls, against theory and published values."""

import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.slow


def report(what, found, reference):
    """Shown by `pytest -s`."""
    print(f"\n{what}: {np.round(found, 6)}; reference {reference}")
    return found


def mixing(topology, matrix, variables, **options):
    """Diffusion of each variable into each, with the strength matrix[into][read]."""
    return {
        f"{read}_to_{into}": lt.Electrical(topology, g=g, variable=read, into=into, **options)
        for into, row in zip(variables, matrix)
        for read, g in zip(variables, row)
    }


@pytest.mark.parametrize("K", [1.2, 2.0])
def test_kuramoto(K):
    """For a Lorentzian of half-width 1/2, r = sqrt(1 - 1 / K) in the limit of many cells."""
    n = 2000
    omega = 0.5 * np.tan(np.pi * ((np.arange(n) + 0.5) / n - 0.5))
    net = lt.Network(lt.PhaseOscillator(omega=omega), link=lt.Sinusoidal(lt.all_to_all(n), g=K / n))
    run = lt.simulate(net, transient=100, duration=100, dt=0.05, record={"order": lt.PhaseOrder()})
    exact = (1 - 1 / K) ** 0.5
    assert report(f"Kuramoto's r at K = {K}", run["order"].mean, exact) == pytest.approx(exact, abs=0.01)


def test_ginzburg_landau_plane_wave():
    """A' = A + (1 + 0.5i) laplacian(A) - (1 - 0.5i) |A|^2 A. The wave grows to its amplitude."""
    links = mixing(lt.ring(256), [[1, -0.5], [0.5, 1]], "xy")
    net = lt.Network(lt.StuartLandau(omega=0, shear=-0.5), **links)
    wave, record = 0.5 * np.exp(1j * np.pi / 16 * np.arange(256)), {"turning": lt.PhaseVelocity(("x", "y"))}
    run = lt.simulate(
        net, transient=20, duration=20, dt=0.02, state={"x": wave.real, "y": wave.imag}, record=record
    )
    square, exact = run.state["x"] ** 2 + run.state["y"] ** 2, 2 * np.cos(np.pi / 16) - 1
    report("Ginzburg-Landau |A|^2", square.mean(), exact)
    np.testing.assert_allclose(square, exact, rtol=1e-7)
    np.testing.assert_allclose(run["turning"], 0.5 * exact + 0.5 * (exact - 1), rtol=1e-7)


class Logistic(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": 1 - 2 * state["x"] ** 2 + current}

    def initial(self, uniform):
        return {"x": uniform(-1, 1)}


class AfterTheMap(lt.Coupling):
    def emit(self, state):
        return 1 - 2 * state["x"] ** 2

    def receive(self, state, total):
        return total / 2 - self.emit(state)


def test_kaneko_lattice():
    """The references are from 4000 steps of a separate program, so they are uncertain by about 0.005."""
    net = lt.Network(Logistic(), link=AfterTheMap(lt.ring(64), g=0.3))
    exponents = lt.lyapunov(net, k=64, steps=10_000, transient=1000).exponents
    entropy = np.maximum(exponents, 0).mean()
    assert report("Kaneko's largest exponent", exponents[0], 0.363) == pytest.approx(0.363, abs=0.015)
    assert report("Kaneko's entropy per cell", entropy, 0.114) == pytest.approx(0.114, abs=0.005)


def test_barkley_spiral():
    """On a disc of radius 20, Sandstede's group finds an angular speed of 1.838. This spacing costs 1%."""
    h = 0.2
    y, x = h * (np.indices((200, 200)) - 99.5)
    disc = np.hypot(x, y) <= 20
    medium = lt.grid(disc.shape, "no-flux", kernel="9-point", mask=disc)
    net = lt.Network(
        lt.Barkley(),
        fast=lt.Electrical(medium, g=1 / h**2),
        slow=lt.Electrical(medium, g=0.01 / h**2, variable="v", into="v"),
    )
    record = {name: lt.Trace(name, every=25) for name in "uv"}
    state = {"u": 1.0 * (y > 0), "v": 0.4 * (x < 0)}
    run = lt.simulate(net, transient=25, duration=15, dt=0.008, state=state, record=record)
    tips = lt.analysis.spiral_tips(run["u"], run["v"], center=(0.5, 0.35), mask=disc)
    assert (tips.count == 1).all() and np.ptp(tips.charges) == 0
    path = tips.positions[:, 0] @ [1j, 1]
    speed = abs(np.polyfit(run.times("u"), np.unwrap(np.angle(path - path.mean())), 1)[0])
    assert report("Barkley's angular speed", speed, 1.838) == pytest.approx(1.838, rel=0.015)


def test_chimera():
    """Omelchenko, Omel'chenko, Hövel and Schöll (2013), in the time t / epsilon of `FitzHughNagumo`."""
    n, epsilon, phi = 300, 0.05, np.pi / 2 - 0.1
    rotation = 0.1 * np.array([[np.cos(phi), np.sin(phi)], [-epsilon * np.sin(phi), epsilon * np.cos(phi)]])
    links = mixing(lt.ring(n, radius=105), rotation, "vw", normalize=True)
    net = lt.Network(lt.FitzHughNagumo(a=0.5, b=0, phi=epsilon), **links)
    start = 2 * np.exp(2j * np.pi * np.random.default_rng(0).random(n))
    run = lt.simulate(
        net,
        transient=300 / epsilon,
        duration=500 / epsilon,
        dt=0.2,
        state={"v": start.real, "w": start.imag},
        record={"velocity": lt.PhaseVelocity(("v", "w")), "spikes": lt.Spikes()},
    )
    velocity = run["velocity"] / epsilon
    assert report("The chimera's plateau", velocity.min(), 2.464) == pytest.approx(2.464, abs=0.01)
    assert report("The top of its arc", velocity.max(), 2.634) == pytest.approx(2.634, abs=0.03)
    plateau, arc = velocity < velocity.min() + 0.01, velocity > velocity.min() + 0.08
    assert plateau.mean() > 0.2 and arc.mean() > 0.2
    kinds = arc[plateau | arc]
    assert np.count_nonzero(kinds != np.roll(kinds, 1)) == 2  # one of each around the ring
    order = np.nanmean(lt.analysis.local_order(run["spikes"], lt.ring(n, radius=10)), 0)
    assert np.median(order[plateau]) > 0.98 and np.median(order[arc]) < 0.9


def test_coherence_resonance():
    """Pikovsky and Kurths (1997), in the time t / 0.01: intervals are most regular at a middling noise."""
    D, copies = np.array([0.02, 0.04, 0.06, 0.08, 0.1, 0.25, 0.5]), 16
    noise = lt.WhiteNoise(np.repeat(D, copies) * 0.01**0.5, into="w")
    net = lt.Network(lt.FitzHughNagumo(a=1.05, b=0, phi=0.01), noise=noise)
    record = {"spikes": lt.Spikes(level=1, rearm=-1)}
    spikes = lt.simulate(net, transient=1000, duration=50_000, dt=0.1, record=record)["spikes"]
    cells = np.arange(len(D) * copies).reshape(len(D), copies)
    intervals = [np.concatenate([spikes.intervals(cell) for cell in row]) for row in cells]
    variation = np.array([each.std() / each.mean() for each in intervals])
    report(f"The coefficient of variation at D = {D}", variation, "least, about 0.2, at 0.06 to 0.1")
    assert 0.06 <= D[variation.argmin()] <= 0.1
    assert variation.min() == pytest.approx(0.2, abs=0.03)
    assert min(variation[0], variation[-1]) > 1.3 * variation.min()


def test_bursts_of_rulkovs_chaotic_map_synchronise():
    """Independent bursts have an order of sqrt(pi / 4 N), and a mean field brings it near 1."""
    n = 100
    net = lt.Network(lt.Rulkov2001(alpha=np.linspace(4.1, 4.3, n)), field=lt.Additive(lt.all_to_all(n), g=0))

    def order(net):
        run = lt.simulate(net, transient=5000, steps=10_000, record={"y": lt.Trace("y", every=4)})
        return lt.analysis.kuramoto_order(lt.analysis.slow_maxima(run["y"], dt=4)).mean

    apart, together = lt.sweep(order, net, {"g": [0.0, 0.06 / n]}).values
    assert report("The order of uncoupled bursts", apart, 0.089) < 0.15
    assert report("The order of coupled bursts", together, "near 1") > 0.85
