"""A delay per edge, against loops in NumPy and the event-driven oracle."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt
from tests.advice.messages import refused, warned
from tests.inputs.spiking_oracle import follow
from tests.inputs.test_spikes import DRIVE, EDGES, START, WEIGHTS, WIRING, Relay
from tests.inputs.test_stimuli import Charge
from tests.systems import Linear

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


@pytest.fixture(params=["xla", "fused"])
def backend(request):
    return request.param


class Bent(lt.Coupling):
    bend: float = 1.0

    def emit(self, state):
        return {"bent": jnp.tanh(self.bend * state["x"]), "plain": state["x"], "weight": 2.0}

    def receive(self, state, total):
        return total["bent"] + total["plain"] - total["weight"] * state["x"]


class Pairwise(lt.Coupling):
    bend: float = 1.0

    def edge(self, source, target):
        return jnp.sin(source["x"] - self.bend * target["x"])


def by_hand(kind, topology, weights, delays, bend, course, steps):
    (sources, targets), course = topology.edges.T, list(course)
    whole, part = delays.astype(int), delays % 1
    for _ in range(steps):
        past, x = np.array(course), course[-1]
        heard = (1 - part) * past[-1 - whole, sources] + part * past[-2 - whole, sources]
        if kind is Bent:
            terms = np.tanh(bend[sources] * heard) + heard - 2 * x[targets]
        else:
            terms = np.sin(heard - bend[targets] * x[targets])
        course.append(0.9 * x + 0.05 * np.bincount(targets, weights * terms, topology.n))
    return course[-1]


def case(topology, longest=6):
    rng = np.random.default_rng(0)
    weights = getattr(topology, "weights", None)
    delays, bend = rng.uniform(0, longest, topology.n_edges), rng.uniform(0.5, 1.5, topology.n)
    return 1.0 if weights is None else weights, delays, bend, rng.normal(size=(longest + 2, topology.n))


def mapped(kind, topology, delays, bend, course, steps, backend, longest=6):
    shape = topology.shape
    link = kind(topology, 0.05, bend=bend.reshape(shape), delay=delays, max_delay=longest)
    state = {"x": course.reshape(-1, *shape)}
    return (
        lt.simulate(lt.Network(Linear(), link=link), steps=steps, state=state, backend=backend)
        .state["x"]
        .ravel()
    )


KERNEL = np.array([[0, 1.0, 0.5], [-1, 0, 0], [0, 2, 0]])
MASKED = lt.grid((3, 4), ("periodic", "no-flux"), kernel=KERNEL, mask=np.arange(12).reshape(3, 4) != 5)


@pytest.mark.parametrize(
    ("kind", "topology"),
    [
        (Bent, WIRING),
        (Pairwise, MASKED),
        pytest.param(Pairwise, lt.all_to_all(70), marks=slow),
        pytest.param(Bent, lt.grid((5, 4), kernel="9-point"), marks=slow),
    ],
)
def test_maps(kind, topology, backend):
    weights, delays, bend, course = case(topology)
    found = mapped(kind, topology, delays, bend, course, 20, backend)
    np.testing.assert_allclose(found, by_hand(kind, topology, weights, delays, bend, course, 20), atol=1e-11)


def test_the_gradient_by_delays_and_weights():
    weights, delays, bend, course = case(WIRING)

    def end(point):
        return mapped(Bent, lt.graph(EDGES, weights=point[0]), point[1], bend, course, 12, "xla").sum()

    point, shifts = np.array([weights, delays]), 1e-6 * np.eye(8).reshape(8, 2, 4)
    ends = [[by_hand(Bent, WIRING, *(point + s), bend, course, 12).sum() for s in (h, -h)] for h in shifts]
    np.testing.assert_allclose(jax.grad(end)(point).ravel(), -np.diff(ends)[:, 0] / 2e-6, atol=1e-7)


def test_rk4_keeps_its_order(backend):
    """cos(t + phase) solves x' = -x_source(t - delay) if each delay makes up the phases to a quarter turn."""
    phases, ring = np.array([0.0, 0.4, -0.3]), lt.ring(3, directed=True)
    delays = np.pi / 2 + phases[ring.edges[:, 0]] - phases[ring.edges[:, 1]]
    net = lt.Network(Charge(), link=lt.Additive(ring, -1.0, delay=delays))
    options = {"duration": 6, "state": {"x": lambda t: np.cos(t + phases)}, "backend": backend}
    ends = [lt.simulate(net, dt=dt, integrator="rk4", **options).state["x"] for dt in (0.2, 0.05)]
    coarse, fine = (np.abs(end - np.cos(6 + phases)).max() for end in ends)
    assert np.log(coarse / fine) / np.log(4) > 3.7


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda **delay: lt.Electrical(lt.grid((4, 5), ("periodic", 0.3)), 0.2, normalize=True, **delay),
        lambda **delay: lt.AMPA(lt.all_to_all(5), 0.2, **delay),
    ],
)
def test_equal_delays_are_one_delay(make, backend):
    each = np.full(make().topology.n_edges, 0.37)
    one, many = (
        lt.simulate(
            lt.Network(lt.FitzHughNagumo(), link=make(delay=delay)), steps=60, dt=0.05, backend=chosen
        )
        for delay, chosen in ((0.37, "xla"), (each, backend))
    )
    for name, values in one.state.items():
        np.testing.assert_allclose(many.state[name], values, atol=1e-12)


DELAYS = np.array([0.333, 0.0712, 0.9, 0.5551])


def spiking(delays, dt, backend):
    net = lt.Network(
        lt.IntegrateAndFire(I=DRIVE), syn=lt.OnSpike(WIRING, 0.11, into="V", delay=delays, max_delay=1.0)
    )
    return lt.simulate(net, duration=12, dt=dt, state={"V": START}, backend=backend).state["V"]


def exact(delays):
    synapses = [(a, b, 0, 0.11 * w, delay) for (a, b), w, delay in zip(EDGES, WEIGHTS, delays)]
    return follow(lambda x: DRIVE - x, lambda x: (0,), 1, [START], 12, synapses, 0)[0][0]


def test_spikes(backend):
    np.testing.assert_allclose(spiking(DELAYS, 0.0025, backend), exact(DELAYS), atol=2e-4)


@slow
def test_the_derivative_of_spikes_by_each_delay():
    expected = np.stack([(exact(DELAYS + h) - exact(DELAYS - h)) / 2e-6 for h in 1e-6 * np.eye(4)], 1)
    found = jax.jacrev(spiking)(DELAYS, 0.005, "xla")
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())
    assert np.isnan(jax.jit(lambda delays: spiking(delays, 0.005, "xla"))(2 * DELAYS)).all()


def test_spikes_of_maps(backend):
    syn = lt.OnSpike(lt.chain(4, directed=True), 1.0, delay=[2, 0, 5])
    net = lt.Network(Relay(), syn=syn, kick=lt.Pulse(1, 0, 1, cells=0))
    run = lt.simulate(net, steps=12, state={"x": -1}, record={"s": lt.Spikes()}, backend=backend)
    np.testing.assert_array_equal(run["s"].times, [1, 4, 5, 11])


def test_a_matrix_of_delays():
    matrix = np.array([[0, 1, 2], [1, 0, 3], [2, 3, 0.0]])
    np.testing.assert_array_equal(lt.Additive(WIRING, 1.0, delay=matrix).delay, [1, 3, 2, 2])
    with pytest.raises(ValueError, match="must be symmetric"):
        lt.Additive(WIRING, 1.0, delay=np.triu(matrix))


class Centred(lt.Coupling):
    def emit(self, state):
        return state["x"] - state["x"].mean()


class CentredEdge(lt.Coupling):
    def edge(self, source, target):
        return source["x"] - target["x"].mean()


class CentredAtTarget(lt.Coupling):
    def edge(self, source, target):
        return {"x": source["x"], "weight": 1.0}

    def receive(self, state, total):
        return total["x"] - total["weight"] * state["x"].mean()


class Cubic(lt.Coupling):
    def emit(self, state):
        return jnp.polyval(jnp.array([1.0, 0, 0, 0]), state["x"])


class Rolled(lt.Coupling):
    def emit(self, state):
        return jax.lax.fori_loop(0, 2, lambda _, x: jnp.roll(x, 1), state["x"])


def test_a_method_that_is_given_edges_must_not_mix_cells():
    start, (sources, targets) = np.array([0.3, -1.0, 2.0]), WIRING.edges.T

    def heard(link):
        run = lt.simulate(lt.Network(Linear(), link=link), steps=1, state={"x": start}, backend="xla")
        return run.state["x"] - 0.9 * start

    with refused("give that coupling one delay"):
        heard(Centred(WIRING, 1.0, delay=np.full(4, 2.0)))
    with refused("mix them in receive(self, state, total)"):
        heard(CentredEdge(WIRING, 1.0))
    centred = np.bincount(targets, WEIGHTS * (start - start.mean())[sources])
    np.testing.assert_allclose(heard(Centred(WIRING, 1.0, delay=2.0)), centred)
    np.testing.assert_allclose(heard(CentredAtTarget(WIRING, 1.0)), centred)
    with warned("Write it with elementwise functions of jax.numpy"):
        heard(Rolled(WIRING, 1.0, delay=np.full(4, 2.0)))
    cubes = np.bincount(targets, WEIGHTS * start[sources] ** 3)
    np.testing.assert_allclose(heard(Cubic(WIRING, 1.0, delay=np.full(4, 2.0))), cubes)


def test_delays_stay_with_their_edges_when_a_kernel_changes(tmp_path):
    ring = lt.grid(4, kernel=[1.0, 0, 0.5])
    _, delays, bend, course = case(ring)
    net = lt.Network(Linear(), link=Bent(ring, 0.05, bend=bend, delay=delays, max_delay=6))

    def run(system):
        return lt.simulate(system, steps=10, state={"x": course}, backend="xla")

    def end(first):
        return run(net.replace(kernel=jnp.array([first, 0, 0.5]))).state["x"]

    def expected(first):
        return by_hand(Bent, ring, np.repeat([first, 0.5], 4), delays, bend, course, 10)

    cut = run(net.replace(kernel=[0, 0, 0.5]))
    np.testing.assert_allclose(cut.state["x"], expected(0), atol=1e-12)
    cut.save(tmp_path / "run.nc")
    loaded = lt.load(tmp_path / "run.nc", system=cut.system).system
    np.testing.assert_array_equal(loaded.inputs["link"].topology.edges, ring.edges)
    with warned("That by its other weights is right"):
        value, slope = jax.jvp(end, (0.0,), (1.0,))
    np.testing.assert_allclose(value, expected(0), atol=1e-12)
    np.testing.assert_allclose(slope, (expected(1e-6) - expected(-1e-6)) / 2e-6, atol=1e-8)

    moved = [0, 1.0, 0.5]
    with refused("in the same call, with one for each of the"):
        net.replace(kernel=moved)
    assert np.isnan(jax.jit(lambda kernel: run(net.replace(kernel=kernel)).state["x"])(np.array(moved))).all()
    anew = lt.grid(4, kernel=moved)
    np.testing.assert_allclose(
        run(net.replace(kernel=moved, delay=delays)).state["x"],
        by_hand(Bent, anew, anew.weights, delays, bend, course, 10),
        atol=1e-12,
    )


def regions(n, longest):
    rng = np.random.default_rng(1)
    wiring = lt.graph(rng.random((n, n)) * (rng.random((n, n)) < 0.5) / n, rows="target")
    link = lt.Electrical(wiring, 0.5, delay=rng.uniform(0.05, longest, wiring.n_edges), max_delay=longest)
    return lt.Network(lt.StuartLandau(omega=rng.uniform(1, 2, n)), link=link)


def neurons(n, longest):
    rng = np.random.default_rng(1)
    wiring = lt.graph(1.0 * (rng.random((n, n)) < 0.3), rows="target")
    link = lt.OnSpike(
        wiring, 0.5 / n, into="V", delay=rng.uniform(0.05, longest, wiring.n_edges), max_delay=longest
    )
    return lt.Network(lt.IntegrateAndFire(I=rng.uniform(1.1, 1.5, n)), link=link)


@slow
@pytest.mark.parametrize(("make", "n"), [(regions, 600), (neurons, 1500)])
def test_the_kernel_does_not_depend_on_threads_or_on_cuts(make, n, monkeypatch):
    net, options = make(n, 4.0), {"dt": 0.05, "integrator": "heun"}
    monkeypatch.setenv("LATTICE_THREADS", "1")
    whole = lt.simulate(net, steps=200, backend="fused", **options).state
    monkeypatch.setenv("LATTICE_THREADS", "3")
    first = lt.simulate(net, steps=100, backend="fused", **options)
    later = lt.simulate(net, steps=100, start=first, backend="fused", **options).state
    for name, expected in lt.simulate(net, steps=200, backend="xla", **options).state.items():
        np.testing.assert_array_equal(later[name], whole[name])
        np.testing.assert_allclose(whole[name], expected, atol=1e-9)


@slow
@pytest.mark.parametrize("make", [regions, neurons])
def test_the_kernel_takes_a_batch_of_delays(make):
    net = make(7, 4.0)
    delays = np.random.default_rng(2).uniform(0.05, 4.0, (9, net.inputs["link"].topology.n_edges))

    def ends(backend):
        return jax.vmap(
            lambda d: lt.simulate(net.replace(delay=d), steps=200, dt=0.05, backend=backend).state
        )(delays)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), ends("fused"), ends("xla"))


def bent(n, longest):
    net = regions(n, longest)
    link = net.inputs["link"]
    return net.with_inputs(link=Pairwise(link.topology, 2.0, delay=link.delay, max_delay=longest))


@slow
@pytest.mark.parametrize("make", [regions, bent, neurons])
def test_the_kernel_has_the_tangents_of_xla(make):
    options = {"k": 2, "steps": 400, "dt": 0.05, "integrator": "heun"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # so short a run has not converged
        slower, faster = (lt.lyapunov(make(5, 2.0), backend=each, **options) for each in ("xla", "fused"))
    np.testing.assert_allclose(faster.exponents, slower.exponents, atol=1e-8)


def test_other_delays_and_weights_need_no_compilation(compilations):
    weights, delays, bend, course = case(WIRING)
    mapped(Bent, WIRING, delays, bend, course, 20, "xla")
    compilations.clear()
    found = mapped(Bent, lt.graph(EDGES, weights=2 * weights), delays / 2, bend, course, 20, "xla")
    assert not compilations
    np.testing.assert_allclose(
        found, by_hand(Bent, WIRING, 2 * weights, delays / 2, bend, course, 20), atol=1e-11
    )


@slow
def test_a_sweep_over_the_speed_of_conduction(backend):
    weights, delays, bend, course = case(WIRING)
    net = lt.Network(Linear(), link=Bent(WIRING, 0.05, bend=bend, delay=delays, max_delay=6))

    def end(system, speed):
        return lt.simulate(
            system.replace(delay=delays / speed), steps=20, state={"x": course}, backend=backend
        ).state["x"]

    expected = [by_hand(Bent, WIRING, weights, delays / speed, bend, course, 20) for speed in (1, 1.7, 3)]
    np.testing.assert_allclose(lt.sweep(end, net, {"speed": [1, 1.7, 3]}), expected, atol=1e-11)


@slow
def test_a_gradient_keeps_no_long_past_for_each_step():
    ring, start = lt.ring(3, directed=True), np.array([1.0, -0.5, 0.2])
    delays, course = np.array([1.5, 3.0, 0.25]), np.tile(start, (10_004, 1))
    net = lt.Network(Linear(), link=Pairwise(ring, 0.05, delay=delays, max_delay=10_000))

    def end(bend):
        return (
            lt.simulate(net.replace(bend=bend), steps=60, state={"x": start}, backend="xla").state["x"].sum()
        )

    gradient = jax.jit(jax.grad(end)).lower(1.0).compile()
    assert gradient.memory_analysis().temp_size_in_bytes < 8 * course.nbytes
    lower, upper = (
        by_hand(Pairwise, ring, 1.0, delays, np.full(3, 1 + h), course[:8], 60) for h in (-1e-6, 1e-6)
    )
    np.testing.assert_allclose(gradient(1.0), (upper - lower).sum() / 2e-6, rtol=1e-7)
