"""The vectorised sine against the C library's."""

import jax
import numpy as np

from lattice.backends.xla_sines import sine


@jax.jit
def all_quarters(angles):
    (sin, cos), (cos_again, minus_sin) = jax.jvp(
        lambda x: (sine(x, 0), sine(x, 1)), [angles], [np.ones(len(angles))]
    )
    return sin, cos, cos_again, -minus_sin, -sine(angles, 3)


def test_it_is_exact_to_rounding_at_any_angle():
    random = np.random.default_rng(0)
    spread = random.uniform(-1, 1, 20_000) * 10 ** random.uniform(-20, 6, 20_000)
    near_zeros = random.integers(-600_000, 600_000, 5000) * (np.pi / 2)
    usual = np.concatenate([spread, near_zeros, random.uniform(-7, 7, 20_000), [0, np.nan, 2.0**20]])
    for angles in (usual, np.concatenate([[1e7, -3e15, 1e300], usual[3:]])):
        sin, cos = np.sin(angles), np.cos(angles)
        np.testing.assert_allclose(
            all_quarters(angles), [sin, cos, cos, sin, cos], rtol=2 * np.finfo(float).eps
        )
