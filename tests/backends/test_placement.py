"""The choice of a device, on a machine that pretends to have a GPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from lattice_kernels import CannotFuse

import lattice as lt
from lattice.backends import choice, placement
from lattice.backends.placement import Placement, for_batches
from lattice.core import platform
from lattice.simulation.start import resolve_start
from tests.pretend_gpu import devices_of, pretend_gpu

pytestmark = pytest.mark.usefixtures("unoptimised")


class Halving(lt.Map):
    variables = ("x",)
    a: float = 0.5

    def update(self, state, current):
        return {"x": self.a * state["x"] + current}


class Centring(lt.Map):
    variables = ("x",)

    def update(self, state, current):
        return {"x": jnp.sort(state["x"]) / 2}


@pytest.fixture
def machine():
    with pretend_gpu() as machine:
        yield machine


@pytest.fixture
def low_limit(monkeypatch):
    """One cell of `Halving` is small, and 100 are not."""
    monkeypatch.setattr(placement, "HOST_WORK", 50)


@pytest.fixture
def loops(monkeypatch):
    """The kinds of device and the back ends that loops have been set up for, but for surveys."""
    seen, choose = set(), choice.choose_backend

    def spy(*arguments):
        backend = choose(*arguments)
        if not placement.is_surveying():
            seen.add((platform.kind_of(platform.current_device()), backend == "xla"))
        return backend

    monkeypatch.setattr(choice, "choose_backend", spy)
    return seen


FUSED_ON_HOST, XLA_ON_GPU = {("cpu", False)}, {("gpu", True)}


def halved(x=1.0, a=0.5, **options):
    return lt.simulate(Halving(a), steps=3, state={"x": x}, **options)


def where(run):
    return run.device, run.backend, devices_of(run.state)


def lattice_of(model, topology, **options):
    return lt.Network(model, gap=lt.Electrical(topology, g=0.1, **options))


class Chosen(Exception):
    pass


def choice_for(system, **options):
    """The kind of device, without making the state."""

    class Stopping(Placement):
        def choose_for_run(self, system, setting):
            super().choose_for_run(system, setting)
            raise Chosen(self.kind)

    with pytest.raises(Chosen) as chosen, Stopping() as stopping:
        resolve_start(system, placement=stopping, **options)
    return str(chosen.value)


def test_the_rule_counts_cells_equations_and_edges_but_no_past(machine):
    assert choice_for(lt.Rulkov()) == "cpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.grid((64, 64)))) == "cpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.grid((256, 256)))) == "gpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.grid((1024, 1024)))) == "gpu"
    assert choice_for(lattice_of(lt.HodgkinHuxley(), lt.chain(100)), dt=0.01) == "cpu"
    assert choice_for(lattice_of(lt.HodgkinHuxley(), lt.grid((64, 64))), dt=0.01) == "gpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.all_to_all(2000))) == "cpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.random_graph(2000, 4))) == "cpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.random_graph(2000, 50))) == "gpu"
    assert choice_for(lattice_of(lt.Rulkov(), lt.chain(200), delay=10_000)) == "cpu"


def test_a_run_goes_where_its_work_or_its_user_says(machine, low_limit, tmp_path):
    on_host, on_gpu = ("cpu", "fused", {machine.host}), ("gpu", "xla", {machine.gpu})
    many = np.ones(100)
    small, large = halved(), halved(many)
    assert (where(small), where(large)) == (on_host, on_gpu)
    assert small.state["x"] == 1 / 8 and np.all(large.state["x"] == 1 / 8)
    assert platform.chosen_device() is None and not small.state["x"].committed

    forced = halved(many, backend="fused")
    assert where(forced) == on_host
    assert where(halved(backend="xla")) == on_gpu
    assert where(halved(devices=[machine.gpu])) == on_gpu
    assert where(halved(many, devices=[machine.host])) == on_host
    assert where(halved(jax.device_put(many, machine.host))) == on_host
    assert where(halved(jax.device_put(np.ones(2), machine.gpu))) == on_gpu
    assert where(halved(jax.device_put(many, machine.gpu), devices=[machine.host])) == on_host
    with jax.default_device(machine.gpu):
        assert where(halved()) == on_gpu
    with jax.default_device(machine.host):
        assert where(halved(many)) == on_host
        assert where(halved(jax.device_put(many, machine.gpu))) == on_gpu

    # To have run somewhere is no choice for what follows.
    there = lt.simulate(Halving(), steps=3, start=forced)
    back = lt.simulate(Halving(), steps=3, start=there, backend="fused")
    assert (where(there), where(back)) == (on_gpu, on_host) and np.all(back.state["x"] == 2.0**-9)

    large.save(tmp_path / "run.nc")
    assert lt.load(tmp_path / "run.nc", Halving).device == jax.device_get(large).device == "gpu"
    assert jax.tree.structure(there) == jax.tree.structure(back)


def test_fused_is_refused_where_the_run_is_bound_to_the_gpu(machine):
    def end(a):
        return halved(a=a, backend="fused").state["x"]

    with pytest.raises(ValueError, match="devices= names"):
        halved(backend="fused", devices=[machine.gpu])
    with pytest.raises(ValueError, match="committed"):
        halved(jax.device_put(np.ones(2), machine.gpu), backend="fused")
    with pytest.raises(ValueError, match="JAX_DEFAULT_DEVICE names"), jax.default_device(machine.gpu):
        end(0.5)
    for transformed in jax.jit(end), jax.grad(end), jax.jit(lambda _: end(0.5)):
        with pytest.raises(ValueError, match=r"inside `with jax\.default_device"):
            transformed(0.5)
    with pytest.raises(ValueError, match="committed"):
        jax.vmap(end)(jax.device_put(np.ones(2), machine.gpu))


def test_without_a_cpu_all_stays_on_the_gpu():
    with pretend_gpu(host=False) as machine:
        assert where(halved()) == ("gpu", "xla", {machine.gpu})
        with for_batches(lambda system, point: halved(), Halving(), {"a": np.ones(2)}) as chosen:
            assert chosen.kind == "gpu"
        with pytest.raises(ValueError, match="JAX_PLATFORMS=cuda,cpu"):
            halved(backend="fused")


def test_a_small_system_without_a_kernel_stays_on_the_host(machine, monkeypatch):
    with pytest.warns(UserWarning, match="elementwise"):
        run = lt.simulate(Centring(), steps=1, state={"x": np.array([4.0, 2.0])})
    assert where(run) == ("cpu", "xla", {machine.host}) and run.state["x"].tolist() == [1, 2]

    def missing():
        raise CannotFuse("no compiler")

    monkeypatch.setattr(choice, "find_compiler", missing)
    with pytest.warns(UserWarning, match="no compiler"):
        assert where(halved()) == ("cpu", "xla", {machine.host})


def test_vmap_counts_its_members_and_jit_and_grad_stay_with_their_caller(machine, low_limit):
    def run(a):
        return halved(a=a)

    few, many = jax.vmap(run)(np.full(2, 0.5)), jax.vmap(jax.vmap(run))(np.full((10, 10), 0.5))
    assert (where(few), where(many)) == (("cpu", "fused", {machine.host}), ("gpu", "xla", {machine.gpu}))
    compiled = jax.jit(run)
    assert where(compiled(0.5)) == ("gpu", "xla", {machine.gpu})
    with jax.default_device(machine.host):
        assert where(compiled(0.5)) == ("cpu", "fused", {machine.host})
    slope, inner = jax.grad(lambda a: ((end := run(a)).state["x"], end), has_aux=True)(0.5)
    assert slope == 0.75 and where(inner) == ("gpu", "xla", {machine.gpu})


def test_a_gradient_that_only_a_recorder_sees_stays_on_the_gpu_too(machine, loops):
    def measured(weight):
        return halved(record={"m": lt.Measure(lambda state: weight * state["x"])})["m"].sum()

    assert jax.grad(measured)(2.0) == 7 / 8 and loops == XLA_ON_GPU


def test_no_kernel_reaches_the_compiler_of_a_gpu():
    def end(a):
        return halved(a=a).state["x"]

    _, backward = jax.vjp(end, 0.5)
    for function in end, backward:
        with pytest.raises(ValueError, match="needs a CPU, but is being compiled for another device"):
            jax.jit(function).trace(0.5).lower(lowering_platforms=("cuda",))


def test_a_sweep_counts_its_members_and_what_its_function_runs(machine, low_limit, loops):
    def chosen(function, count, **options):
        points = {"a": np.ones(count)}
        with for_batches(lambda _, point: function(point["a"]), Halving(), points, **options) as block:
            assert block.device == platform.current_device()
            return block.kind

    compiled, held = jax.jit(halved), jax.device_put(np.ones(2), machine.gpu)
    assert [chosen(halved, 2), chosen(halved, 100), chosen(halved, 100, size=2)] == ["cpu", "gpu", "cpu"]
    assert [chosen(compiled, 2), chosen(compiled, 2), chosen(compiled, 100)] == ["cpu", "cpu", "gpu"]
    assert chosen(lambda a: halved(a * np.ones(100)), 2) == "gpu"
    assert chosen(lambda a: jax.vmap(halved)(a * np.ones(100)), 2) == "gpu"
    assert chosen(jax.grad(lambda a: halved(a).state["x"]), 2) == "cpu"
    assert chosen(lambda a: halved(a, backend="xla"), 2) == "gpu"
    assert chosen(lambda a: halved(a, backend="fused"), 100) == "cpu"
    assert chosen(lambda a: halved(a * held), 2) == "gpu"

    def end(system):
        return lt.simulate(system, steps=3, state={"x": 1.0}).state["x"]

    for count, device, expected in (2, "cpu", FUSED_ON_HOST), (100, "gpu", XLA_ON_GPU):
        loops.clear()
        found = lt.sweep(end, Halving(), {"a": (a := np.linspace(0.1, 0.9, count))})
        np.testing.assert_allclose(found, a**3, rtol=1e-14)
        assert (found.attrs["device"], loops) == (device, expected)
    with pytest.raises(TypeError, match="traced once"):
        lt.sweep(lambda system: float(end(system)), Halving(), {"a": [0.1, 0.2]})


@pytest.mark.slow
def test_exponents_count_their_tangents(machine, low_limit):
    for k, device, backend in (1, "cpu", "fused"), (None, "gpu", "xla"):
        result = lt.lyapunov(Halving(), k=k, steps=40, state={"x": np.ones(8)})
        np.testing.assert_allclose(result.exponents, np.log(0.5))
        assert (result.device, result.backend) == (device, backend)


def _last(system, run=None):
    return lt.simulate(system, steps=3, state={"x": 1.0}).state["x"]


ANALYSES = {
    "lowest": lambda: lt.analysis.lowest(lambda s: _last(s) > 0.1, Halving(), "a", [0.1, 0.9], tolerance=0.1),
    "hysteresis": lambda: lt.hysteresis(_last, Halving(), {"a": [0.1, 0.2]}, steps=3),
    "orbit_diagram": lambda: lt.analysis.orbit_diagram(Halving(), "a", [0.1, 0.2], steps=3),
    "locking": lambda: lt.analysis.locking(lt.Pacemakers(), cycles=8),
    "cell_regime": lambda: lt.analysis.cell_regime(lt.Rulkov(), steps=10),
    "census": lambda: lt.analysis.census(Halving(), 2, region={"x": (0, 1)}, steps=3),
    "master_stability": lambda: lt.analysis.master_stability(lt.StuartLandau(), [0.1], steps=40, dt=0.01),
    "fit": lambda: lt.fit(
        Halving(0.4),
        {"x": 0.125},
        params=["a"],
        state={"x": 1.0},
        steps=3,
        record={},
        measure=lambda run: run.state,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ANALYSES)
def test_small_analyses_stay_on_the_host(machine, loops, name):
    result = ANALYSES[name]()
    # On "xla", a path draws its start by a run of no steps, and a fit traces the user's code.
    others = {"hysteresis": XLA_ON_GPU, "fit": {("cpu", True)}}
    assert loops == FUSED_ON_HOST | others.get(name, set())
    assert getattr(result, "device", "cpu") == "cpu"


@pytest.mark.slow
def test_a_fit_to_traces_counts_its_starts(machine, low_limit):
    data = {"x": 0.9 ** np.arange(1, 41)}
    for starts, device in (1, "cpu"), (16, "gpu"):
        result = lt.fit(Halving(0.8), data, params=["a"], starts=starts, nudging=0.1)
        assert (result.device, result.parameters["a"]) == (device, pytest.approx(0.9))


def test_searches_take_the_host_unless_a_device_is_chosen(machine):
    with placement.for_search():
        assert platform.current_device() == machine.host
    with jax.default_device(machine.gpu), placement.for_search():
        assert platform.current_device() == machine.gpu
