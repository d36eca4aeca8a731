"""Each method of the fused back end for sums on grids, against sums of shifted copies in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lattice as lt

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
OPEN, RING = "no-flux", "periodic"


class Relay(lt.Map):
    """Takes on its input, so that a run applies the sum again and again."""

    variables = ("x",)

    def update(self, s, current):
        return {"x": current}


class Ratio(lt.Coupling):
    """A function of an edge that is singular where there is no source."""

    def edge(self, source, target):
        return jnp.sin(source["x"] - 2 * target["x"]) / source["x"]


def weights(*sides):
    kernel = np.random.default_rng(sides).uniform(-0.3, 1, sides)
    return kernel / np.abs(kernel).sum()


def correlate(x, kernel, boundary, edge=lambda source, target: source):
    wide, exists = x, np.ones(x.shape, bool)
    for axis, (side, kind) in enumerate(zip(kernel.shape, boundary)):
        widths = [(side // 2 * (other == axis),) * 2 for other in range(x.ndim)]
        wide, exists = (
            np.pad(wide, widths, "wrap"),
            np.pad(exists, widths, "wrap" if kind == RING else "constant"),
        )
    total = np.zeros(x.shape)
    for start in np.argwhere(kernel):
        part = tuple(map(slice, start, start + x.shape))
        total += kernel[tuple(start)] * np.where(exists[part], edge(wide[part], x), 0)
    return total


def box(radius, axes=1):
    kernel = np.ones((2 * radius + 1,) * axes)
    kernel[(radius,) * axes] = 0
    return kernel


def advance(couplings, x, steps=1):
    net = lt.Network(Relay(), **{f"c{i}": coupling for i, coupling in enumerate(couplings)})
    return lt.simulate(net, steps=steps, state={"x": x}, dtype=x.dtype, backend="fused").state["x"]


@pytest.mark.parametrize(
    ("shape", "boundary", "sides", "dtype"),
    [
        ((131, 259), (RING, OPEN), [(5, 3), (1, 11)], "float64"),  # blocked in time
        ((67, 90), (RING, OPEN), [(11, 201), (3, 3)], "float64"),
        pytest.param((131, 77), (OPEN, RING), [(21, 15)], "float32", marks=slow),
        pytest.param((41, 9, 67), (RING, OPEN, RING), [(5, 3, 3)], "float32", marks=slow),
        pytest.param((7, 30, 19), (RING, RING, OPEN), [(5, 5, 7)], "float64", marks=slow),
        pytest.param((2, 3), (RING, OPEN), [(7, 7), (9, 11)], "float64", marks=slow),
        pytest.param((256 * 150 + 3,), (RING,), [(41,)], "float64", marks=slow),
        pytest.param((5003,), (RING,), [(301,)], "float64", marks=slow),
        pytest.param((1000,), (OPEN,), [(2501,)], "float32", marks=slow),
    ],
)
def test_kernels_on_any_number_of_threads(shape, boundary, sides, dtype, monkeypatch):
    kernels = [weights(*side) for side in sides]
    # The second kernel has the opposite boundaries, so the two cannot share ghost cells.
    ends = [boundary, tuple(OPEN if kind == RING else RING for kind in boundary)]
    couplings = [lt.Additive(lt.grid(shape, end, kernel=k), g=1.0) for k, end in zip(kernels, ends)]
    expected = start = np.random.default_rng(0).normal(size=shape).astype(dtype)
    for _ in range(12):
        expected = sum(correlate(expected, k, end) for k, end in zip(kernels, ends))
    results = []
    for threads in "123":
        monkeypatch.setenv("LATTICE_THREADS", threads)
        results.append(np.asarray(advance(couplings, start, 12)))
        np.testing.assert_array_equal(results[-1], results[0])
    np.testing.assert_allclose(
        results[0], expected, rtol=0, atol=300 * np.finfo(dtype).eps * np.abs(expected).max()
    )


@pytest.mark.parametrize(
    ("n", "radius", "kind", "dtype"),
    [
        (2999, 1100, RING, "float64"),
        pytest.param(101, 50, RING, "float32", marks=slow),
        pytest.param(1500, 7, OPEN, "float64", marks=slow),
        pytest.param(1500, 2000, OPEN, "float64", marks=slow),
        pytest.param(700, 2000, RING, "float32", marks=slow),
        pytest.param(1500, 300, "directed", "float64", marks=slow),
    ],
)
def test_a_window_loses_no_digits_to_a_huge_value_outside_it(n, radius, kind, dtype):
    x = np.random.default_rng(0).uniform(1, 2, n).astype(dtype)
    x[n // 3] = 1e25
    kernel = box(radius)
    if kind == "directed":
        topology, kind, kernel[radius:] = lt.ring(n, True, radius=radius), RING, 0
    else:
        topology = lt.grid(n, kind, radius=radius)
    result = advance([lt.Additive(topology, g=1.0)], x)
    np.testing.assert_allclose(result, correlate(x, kernel, [kind]), rtol=30 * np.finfo(dtype).eps)


@slow
def test_a_box_loses_no_digits_either():
    x = np.random.default_rng(0).uniform(1, 2, (45, 37))
    x[20, 2] = 1e25
    result = advance([lt.Additive(lt.grid(x.shape, (OPEN, RING), kernel="moore", radius=5), g=1.0)], x)
    np.testing.assert_allclose(result, correlate(x, box(5, 2), (OPEN, RING)), rtol=1e-14)


@pytest.mark.parametrize("sides", [(3, 3), pytest.param((5, 31), marks=slow)])
def test_functions_of_an_edge(sides):
    x, kernel = np.random.default_rng(0).uniform(1, 2, (2, 9, 21)), weights(*sides)
    for start, boundary in zip(x, [(OPEN, RING), (RING, OPEN)]):
        result = advance([Ratio(lt.grid(start.shape, boundary, kernel=kernel), g=1.0)], start)
        expected = correlate(
            start, kernel, boundary, lambda source, target: np.sin(source - 2 * target) / source
        )
        np.testing.assert_allclose(result, expected, atol=1e-14)


@pytest.mark.parametrize(
    ("kind", "side"), [(RING, 15), pytest.param(OPEN, 5, marks=slow), pytest.param(RING, 51, marks=slow)]
)
def test_each_member_has_its_own_kernel(kind, side):
    random = np.random.default_rng(0)
    starts, kernels = random.normal(size=(11, 6)), random.normal(size=(11, side))
    results = jax.vmap(lambda x, k: advance([lt.Additive(lt.grid(6, kind, kernel=k), g=1.0)], x))(
        starts, kernels
    )
    np.testing.assert_allclose(
        results, [correlate(x, k, [kind]) for x, k in zip(starts, kernels)], atol=1e-13
    )


@slow
def test_tangents_pass_through_every_method():
    n = 60
    net = lt.Network(
        lt.HindmarshRose(I=3.0),
        near=lt.Electrical(lt.ring(n, radius=2), g=0.05),
        window=lt.Electrical(lt.ring(n, radius=20), g=0.01),
        wide=lt.Sigmoidal(lt.grid(n, OPEN, kernel=weights(55)), g=0.1),
        graph=lt.Electrical(lt.graph([(0, 7), (9, 3)], n=n), g=0.2),
    )
    fused, xla = (
        lt.lyapunov(net, k=2, steps=200, dt=0.02, integrator="heun", backend=backend).exponents
        for backend in ("fused", "xla")
    )
    np.testing.assert_allclose(fused, xla, rtol=1e-8)
