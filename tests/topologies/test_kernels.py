import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import lattice as lt
from tests.topologies.kernel_cases import Case, Probe, random_case

slow = pytest.mark.slow
WRAP, OPEN = ("periodic",) * 2, ("no-flux",) * 2


@pytest.mark.parametrize("seed", [1, 2, 4, *(pytest.param(n, marks=slow) for n in (0, 3, *range(5, 12)))])
def test_random_grids_agree_with_scipy(seed, backend, unoptimised):
    assert random_case(seed).check(backend=backend, edge=backend == "xla").backend == backend


@pytest.mark.parametrize("seed", range(24))
def test_edges_and_weights_are_the_same_map(seed):
    case = random_case(seed)
    case = case._replace(ends=tuple(pair if pair == WRAP else OPEN for pair in case.ends))
    topology, x = case.topology(), case.start()["x"]
    graph = lt.graph(topology)
    weights = np.ones(graph.n_edges) if graph.weights is None else np.asarray(graph.weights)
    sources, targets = graph.edges.T
    assert topology.n_edges == len(sources) and np.all(weights != 0)
    total = np.bincount(targets, weights * x.ravel()[sources], x.size)
    np.testing.assert_allclose(total, case.heard(x).ravel(), rtol=0, atol=1e-12)


def test_a_graph_warns_that_it_loses_fixed_values():
    with pytest.warns(UserWarning, match="fixed values of a boundary are no cells"):
        assert lt.graph(lt.grid(3, 0.0)).n_edges == 4


def test_named_kernels():
    def heard_by_centre(topology):
        edges = topology.edges
        return sorted(edges[edges[:, 1] == topology.n // 2, 0] - topology.n // 2)

    assert heard_by_centre(lt.grid((9, 9), kernel="moore")) == [-10, -9, -8, -1, 1, 8, 9, 10]
    assert heard_by_centre(lt.grid((9, 9), kernel="hexagonal")) == [-9, -8, -1, 1, 8, 9]
    assert heard_by_centre(lt.ring(9, radius=2)) == [-2, -1, 1, 2]
    assert heard_by_centre(lt.chain(9, True, radius=3)) == [-3, -2, -1]
    assert lt.grid((9, 9), radius=np.sqrt(13)).n_edges == 81 * 44  # Gauss's circle problem

    # The 9-point Laplacian of x²y² is 2x² + 2y², and 1/12 of the biharmonic, which is 8.
    topology = lt.grid((5, 5), "no-flux", kernel="9-point")
    x, y = np.indices((5, 5)).reshape(2, -1)
    values, (sources, targets) = (x * y) ** 2, topology.edges.T
    laplacian = np.bincount(targets, topology.weights * (values[sources] - values[targets]))
    inner = (x % 4 > 0) & (y % 4 > 0)
    np.testing.assert_allclose(laplacian[inner], (2 * x**2 + 2 * y**2 + 8 / 12)[inner])


@pytest.mark.parametrize("directed", [False, pytest.param(True, marks=slow)])
def test_a_huge_value_spoils_only_the_cells_that_hear_it(directed, backend, unoptimised):
    x = np.random.default_rng(0).uniform(1, 2, 1001)
    x[500] = 1e30
    net = lt.Network(Probe(), added=lt.Additive(lt.ring(1001, directed, radius=70), g=1, into="added"))
    run = lt.simulate(net, steps=1, state=dict.fromkeys(Probe.variables, x), backend=backend)
    weights = np.r_[np.ones(70), 0, np.full(70, not directed)]
    np.testing.assert_allclose(run.state["added"], ndimage.correlate(x, weights, mode="wrap"), rtol=1e-14)


def test_another_kernel_needs_no_compilation(compilations, unoptimised):
    even = Case((6, 7), (OPEN, WRAP), np.array([[0.0, 1, 0], [1, 0, 1], [0, 1, 0]]))
    other = even._replace(weights=np.array([[2.0, 0, -1], [0, 3, 0], [0, 1, 5]]))
    net, start = even.network(edge=False), even.start()
    lt.simulate(net, steps=1, state=start, backend="xla")
    compilations.clear()
    net = net.replace({"added.kernel": other.weights, "mean.kernel": other.weights})
    run = lt.simulate(net, steps=1, state=start, backend="xla")
    assert not compilations
    for name in "added", "mean":
        np.testing.assert_allclose(run.state[name], other.expected(start["x"])[name], rtol=0, atol=1e-13)
    with pytest.raises(ValueError, match="kernel must have odd sides"):
        net.replace({"mean.kernel": np.ones((2, 3))})


@slow
@pytest.mark.parametrize("side", [3, 9])
def test_gradients_reach_every_weight(side, unoptimised):
    rng = np.random.default_rng(side)
    weights = rng.normal(size=(side, side)) * (rng.random((side, side)) < 0.5)
    case = Case((6, 7), ((0.3, "no-flux"), WRAP), weights, rng.random((6, 7)) < 0.8)
    net, start, direction = case.network(), case.start(), rng.normal(size=(side, side))

    def loss(kernel):
        changed = net.replace({"added.kernel": kernel, "edge.kernel": kernel})
        state = lt.simulate(changed, steps=1, state=start).state
        return jnp.sum(state["added"] + state["edge"])

    slopes = jax.vmap(jax.grad(loss))(np.stack([weights, 2 * weights]))
    linear = case._replace(weights=direction).expected(start["x"])
    np.testing.assert_allclose((slopes * direction).sum((1, 2)), np.sum(linear["added"] + linear["edge"]))


@slow
def test_a_kernel_can_be_swept_and_fitted(unoptimised):
    case = Case((8,), (WRAP,), np.array([0.5, 0.0, 1.5]))
    net, start = case.network(edge=False), case.start()

    def first_cell(net):
        return lt.simulate(net, steps=1, state=start, backend="xla").state["added"][0]

    swept = lt.sweep(first_cell, net, {"added.kernel": np.eye(3)})
    np.testing.assert_allclose(swept, start["x"][[-1, 0, 1]])

    net = lt.Network(lt.FitzHughNagumo(I=0.5), gap=lt.Additive(case.topology(), g=0.1))
    start = {"v": start["x"], "w": 0.0}
    run = lt.simulate(net, steps=40, dt=0.1, state=start, record={"v": lt.Trace("v")}, backend="xla")
    guess = net.replace({"gap.kernel": np.ones(3)})
    fit = lt.fit(guess, {"v": run["v"]}, params=["gap.kernel"], dt=0.1, state=start)
    np.testing.assert_allclose(fit.system.inputs["gap"].topology.kernel, case.weights, atol=1e-4)


@slow
@pytest.mark.parametrize("seed", [1, 4, 6])
def test_float32(seed, backend, unoptimised):
    run = random_case(seed).check(atol=3e-5, edge=backend == "xla", backend=backend, dtype="float32")
    assert run.state["added"].dtype == np.float32


@slow
def test_on_several_devices():
    code = (
        "from tests.topologies.kernel_cases import random_case\n"
        "for seed, shape in (1, (8, 5)), (2, (12,)), (4, (4, 3, 2)), (6, (80,)), (3, (7, 4)), (5, (3,)):\n"
        "    random_case(seed, shape).check(backend='xla', devices=4)"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[2], check=True)


def test_files_keep_everything(tmp_path, unoptimised):
    mask = np.arange(12).reshape(3, 4) != 5
    grids = {
        "a": lt.grid((3, 4), ("periodic", ({"x": -1.0}, "no-flux")), kernel=np.arange(3.0)[None], mask=mask),
        "b": lt.grid((3, 4), 0.0, kernel="moore", radius=2, sums="direct"),
    }
    net = lt.Network(lt.Rulkov(), **{name: lt.Electrical(grid, g=0.01) for name, grid in grids.items()})
    options = {"steps": 3, "backend": "xla", "checkpoint": tmp_path / "job.ckpt"}
    lt.simulate(net, **options).save(tmp_path / "run.nc")
    loaded = lt.load(tmp_path / "run.nc").system
    assert jax.tree.structure(loaded) == jax.tree.structure(net)
    assert loaded.inputs["a"].topology.kernel.tolist() == [[0, 1, 2]]
    with pytest.raises(ValueError, match=r"b\.topology\.boundary was 0, now 1"):
        other = lt.Electrical(lt.grid((3, 4), 1.0, kernel="moore", radius=2, sums="direct"), g=0.01)
        lt.simulate(net.with_inputs(b=other), **options)


def test_repr():
    assert repr(lt.ring(9, True, radius=2)) == "ring(9, directed=True, radius=2)"
    assert repr(lt.grid((3, 4), ["no-flux"] * 2)) == "grid((3, 4), boundary='no-flux')"
    assert repr(lt.grid((3, 4), ({"u": 1}, (0, 2)), kernel="moore", mask=np.ones((3, 4)))) == (
        "grid((3, 4), boundary=({'u': 1.0}, (0.0, 2.0)), kernel='moore', mask=<bool[3, 4]>)"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kernel": np.ones((3, 4))}, r"kernel must have odd sides.*\(3, 4\)"),
        ({"kernel": [1, 0, 1]}, "kernel must have 2 axes"),
        ({"kernel": [[np.nan]]}, "kernel must be finite"),
        ({"kernel": "hexagon"}, 'unknown kernel "hexagon"; did you mean "hexagonal"'),
        ({"kernel": "9-point", "radius": 2}, "takes no radius"),
        ({"kernel": np.ones((3, 3)), "radius": 2}, "leave radius out"),
        ({"sums": "exact"}, 'unknown sums "exact".*"direct"'),
        ({"radius": 0.5}, "radius must be at least 1"),
        ({"mask": np.ones((5, 4), bool)}, r"mask must have the grid's shape \(4, 5\), got shape \(5, 4\)"),
        ({"mask": np.full((4, 5), 0.5)}, "mask must hold only True and False"),
        ({"mask": np.zeros((4, 5))}, "mask leaves no cell"),
        ({"boundary": "fixed"}, 'unknown boundary "fixed".*give the number'),
        ({"boundary": False}, "boundary must be .* got False"),
        ({"boundary": (0, 0, 0)}, "one for each of the 2"),
        ({"boundary": (0, ("periodic", 1))}, "at both ends of an axis or at neither"),
        ({"boundary": {"x": np.inf}}, "boundary must be finite"),
    ],
)
def test_bad_grids(options, message):
    with pytest.raises(ValueError, match=message):
        lt.grid((4, 5), **options)


def test_bad_radii():
    with pytest.raises(ValueError, match="radius must be at most 4 in a ring of 10 cells, got 5"):
        lt.ring(10, radius=5)
    with pytest.raises(ValueError, match="radius must be at most 9 in a chain"):
        lt.chain(10, radius=10)
    with pytest.raises(ValueError, match="radius must be a whole number"):
        lt.ring(10, radius=0.35)
