import numpy as np

from lattice.studies.check import reference


def test_the_reference_gives_the_known_values_of_a_small_lattice():
    i, j = np.indices((4, 4))
    x, y = -1.5 + 0.25 * ((3 * i + 5 * j) % 8), -4.5 + 0.05 * ((i + 2 * j) % 5)
    end = reference({"x": x, "y": y, "x_prev": np.full((4, 4), -1.0)}, 20)
    found = [end["x"][0, 0], end["x"].sum(), end["y"].sum()]
    np.testing.assert_allclose(found, [-2.41676539065, -10.7632233008, -70.5099917346], rtol=0, atol=1e-9)
