import numpy as np

import lattice as lt


def test_a_cell_that_is_pushed_out_of_the_unit_interval_returns_to_its_edge(unoptimised):
    state = {"u": [1.05, -0.4], "v": [0.9, -0.4]}  # the published equations run away from both
    run = lt.simulate(lt.Barkley(), duration=30, dt=0.01, state=state, backend="xla")
    np.testing.assert_allclose(run.state["u"], [1, 0], atol=1e-5)
