import numpy as np
import pytest

import lattice as lt
from tests import oracles

slow = pytest.mark.slow


def compare(shape, boundary, backend, steps=50, atol=1e-9, dtype=None, sigma=-0.25, g=0.08, normalize=True):
    start = oracles.rulkov_start(shape)
    gap = lt.Electrical(lt.grid(shape, boundary), g=g, normalize=normalize)
    net = lt.Network(lt.Rulkov(sigma=sigma), gap=gap)
    run = lt.simulate(net, steps=steps, state=start, backend=backend, dtype=dtype)
    trace = oracles.rulkov_trace(
        start, steps, lambda x: oracles.grid_current(x, g, boundary, normalize), sigma=sigma
    )
    assert run.backend == backend
    for name, values in trace.items():
        assert run.state[name].dtype == (dtype or np.float64)
        np.testing.assert_allclose(run.state[name], values[-1], rtol=0, atol=atol)


@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        *[(shape, "periodic") for shape in [(1, 1), (2, 3), (3, 1), (13, 37)]],
        *[(shape, "no-flux") for shape in [(1, 2), (13, 37)]],
        pytest.param((2,), "periodic", marks=slow),
        pytest.param((19,), "no-flux", marks=slow),
        pytest.param((3, 2, 11), "periodic", marks=slow),
        pytest.param((5, 1, 3), "no-flux", marks=slow),
    ],
    ids=str,
)
def test_agrees_with_numpy(shape, boundary, backend):
    compare(shape, boundary, backend)


def test_per_cell_parameters(backend):
    rng = np.random.default_rng(1)
    sigma, g = rng.uniform(-0.5, 0.5, (5, 1)), rng.uniform(-0.02, 0.05, (5, 11))
    compare((5, 11), "periodic", backend, sigma=sigma, g=g, normalize=False)


def test_float32(backend):
    # Rounding of 2e-7 in y, amplified up to a thousandfold on the flank of a spike.
    compare((5, 11), "periodic", backend, steps=10, atol=1e-3, dtype=np.float32)


def test_edges():
    assert lt.chain(3, directed=True).edges.tolist() == [[0, 1], [1, 2]]
    assert sorted(lt.ring(3, directed=True).edges.tolist()) == [[0, 1], [1, 2], [2, 0]]
    assert (lt.grid((3, 4)).n_edges, lt.grid((3, 4), "no-flux").n_edges) == (48, 34)
