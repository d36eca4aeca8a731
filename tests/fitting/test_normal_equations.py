import numpy as np
import pytest

from lattice.fitting.normal_equations import Normal


@pytest.mark.parametrize("sizes", [(4, 3, 2, 2, 2), (3, 1, 3, 2, 0), (2, 2, 1, 0, 1), (1, 1, 0, 3, 0)])
def test_elimination_matches_a_dense_solve(sizes):
    windows, groups, states, shared, own = sizes
    random, first = np.random.default_rng(0), shared + own * groups
    size, total = 2 * states + shared + own, first + windows * groups * states
    rows = random.normal(size=(windows, groups, 20, size))
    rows[-1, :, :, states : 2 * states] = 0
    blocks, dense = rows.swapaxes(-1, -2) @ rows, np.zeros((total + groups * states,) * 2)
    for w, g in np.ndindex(windows, groups):
        here = first + (w * groups + g) * states + np.arange(states)
        index = np.r_[here, here + groups * states, :shared, shared + g + groups * np.arange(own)]
        dense[np.ix_(index, index)] += blocks[w, g]
    dense, (gradient, given, damping) = dense[:total, :total], random.uniform(size=(3, total))
    normal, frozen = Normal(gradient, blocks, states, shared), np.arange(total) % 4 == 1

    step = normal.step(damping, frozen, given)
    np.testing.assert_allclose(((dense + np.diag(damping)) @ step)[~frozen], -gradient[~frozen], atol=1e-9)
    np.testing.assert_array_equal(step[frozen], given[frozen])
    information, alone = normal.information(np.zeros(total, bool))
    np.testing.assert_allclose(np.linalg.inv(information), np.linalg.inv(dense)[:shared, :shared], atol=1e-9)
    np.testing.assert_allclose(alone, np.diag(dense)[:shared])
