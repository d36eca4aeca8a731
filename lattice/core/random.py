"""Random numbers as a function of (seed, stream, step, cell), the same on every back end and device.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), as in `jax.random`. It is spelled out
in elementwise operations so that it fuses into the step; JAX's own is a loop on the CPU.
"""

import zlib
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Count

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit  # so that its many operations are traced once
def threefry(key: tuple[jax.Array, jax.Array], a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random uint32 words for each pair of counters."""
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[(group + 1) % 3], b + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return a, b


def _words(seed: Count, stream: str, step: Count, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    step = jnp.asarray(step)
    high = (step >> 31 >> 1).astype(np.uint32)  # in two shifts, for a clock of 32 bits
    key = (jnp.asarray(seed).astype(np.uint32), high ^ np.uint32(zlib.crc32(stream.encode())))
    return threefry(key, jnp.arange(prod(shape), dtype=np.uint32).reshape(shape), step.astype(np.uint32))


def _unit(word: jax.Array, dtype: np.dtype) -> jax.Array:
    """In (0, 1], through a signed integer, which processors convert directly."""
    return ((word >> np.uint32(1)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31


def uniform(seed: Count, stream: str, step: Count, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """One number between 0 and 1 for each cell."""
    high, low = _words(seed, stream, step, shape)
    return _unit(high, dtype) + (_unit(low, dtype) - 0.5) * 2.0**-31


def normal(seed: Count, stream: str, step: Count, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """One standard normal number for each cell. None exceeds 6.7 in size."""
    return box_muller(*(_unit(word, dtype) for word in _words(seed, stream, step, shape)))


def box_muller(radius: jax.Array, angle: jax.Array) -> jax.Array:
    """A standard normal number from two uniform ones in (0, 1]."""
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)
