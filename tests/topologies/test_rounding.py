"""A shortcut to a sum may not spread the rounding of large values to cells that do not hear them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import lattice as lt
from tests.topologies.kernel_cases import Case, Probe

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
WRAP, OPEN = ("periodic",) * 2, ("no-flux",) * 2
DISTANCE = np.hypot(*np.indices((11, 11)) - 5)
DISC, BELL = 1.0 * ((DISTANCE > 0) & (DISTANCE <= 5)), np.exp(-(DISTANCE**2) / 20)


def heard(topology, x, backend):
    net = lt.Network(Probe(), added=lt.Additive(topology, g=1, into="added"))
    run = lt.simulate(net, steps=1, state=dict.fromkeys(Probe.variables, x), backend=backend)
    assert run.backend == backend
    return np.asarray(run.state["added"])


def one_cell_on(shape=(40, 40)):
    x = np.zeros(shape)
    x.flat[x.size // 2 + 3] = 1
    return x


def of_all_sizes(shape):
    return 10.0 ** np.random.default_rng(0).uniform(-200, 0, shape)


def assert_direct(case, backend):
    for x in one_cell_on(case.shape), of_all_sizes(case.shape):
        np.testing.assert_allclose(heard(case.topology(), x, backend), case.heard(x), rtol=1e-13)


def test_a_disc_counts_its_cells_exactly(backend):
    disc = Case((40, 40), (WRAP, WRAP), DISC, named={"radius": 5})
    assert (heard(disc.topology(), one_cell_on(), backend) >= 1).sum() == 80
    assert_direct(disc, backend)


@slow
def test_one_program_sums_equal_weights_directly_and_leaves_no_rounding_at_rest(backend):
    assert_direct(Case((40, 40), (OPEN, WRAP), 0.3 * np.triu(DISC)), backend)
    bell, x = Case((40, 40), (OPEN, WRAP), BELL), one_cell_on()
    np.testing.assert_allclose(heard(bell.topology(), x, backend), bell.heard(x), rtol=1e-13)
    balanced = Case((40, 40), (OPEN, WRAP), BELL * (np.arange(11) - 5))
    assert not heard(balanced.topology(), np.full((40, 40), 0.7), backend).any()


@slow
@pytest.mark.parametrize(
    "shape, sides, backend",
    [((1100,), (61,), "fused"), ((5, 3, 9), (3, 9, 5), "fused"), ((5, 3, 9), (3, 9, 5), "xla")],
)
def test_direct_sums_keep_the_digits_of_small_values(shape, sides, backend):
    rng = np.random.default_rng(1)
    for weights in rng.random(sides), 1.0 * (rng.random(sides) < 0.9):
        assert_direct(Case(shape, (OPEN, WRAP, OPEN)[: len(shape)], weights, sums="direct"), backend)


@slow
def test_spikes_arrive_with_their_exact_weights(backend):
    weights = BELL**20
    synapse = lt.OnSpike(lt.grid((20, 20), kernel=weights), g=1, into="V")
    net = lt.Network(lt.IntegrateAndFire(I=2 * one_cell_on((20, 20))), synapse=synapse)
    start = {"V": 0.999 * one_cell_on((20, 20))}
    run = lt.simulate(net, steps=1, dt=0.01, integrator="euler", state=start, backend=backend)
    others = start["V"] == 0
    arrived = np.asarray(run.state["V"])[others]
    expected = ndimage.correlate(1.0 * ~others, np.ones((11, 11)), mode="wrap")[others] > 0
    np.testing.assert_array_equal(arrived != 0, expected)
    assert arrived[expected].min() / arrived.max() == pytest.approx(np.exp(-49), rel=1e-12, abs=0)


@slow
@pytest.mark.parametrize("options", [{"kernel": BELL}, {"radius": 5}])
def test_a_sum_of_zero_has_its_derivative(options):
    net = lt.Network(Probe(), added=lt.Additive(lt.grid((24, 24), **options), g=1, into="added"))
    weights = np.random.default_rng(0).normal(size=(24, 24))

    def loss(x):
        state = dict.fromkeys(Probe.variables, x)
        return jnp.sum(weights * lt.simulate(net, steps=1, state=state, backend="xla").state["added"])

    expected = ndimage.convolve(weights, options.get("kernel", DISC), mode="wrap")
    np.testing.assert_allclose(jax.grad(loss)(one_cell_on((24, 24))), expected, rtol=0, atol=1e-12)
