import numpy as np
from jax.extend.random import threefry_2x32

from lattice.core.random import threefry


def test_threefry_is_that_of_jax():
    words = np.random.default_rng(0).integers(2**32, size=102, dtype=np.uint32)
    key, counters = words[:2], words[2:]
    found = threefry(tuple(key), counters[:50], counters[50:])
    np.testing.assert_array_equal(np.concatenate(found), threefry_2x32(key, counters))
