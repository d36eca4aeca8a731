"""Random numbers as a function of (seed, stream, step, cell), the same on every back end and device.

The generator is Threefry-2x32 (Salmon, Moraes, Dror and Shaw, 2011), as in `jax.random`. It is spelled out
in elementwise operations so that it fuses into the step; JAX's own is a loop on the CPU.
"""

import functools
import zlib
from math import prod

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Count

_Key = tuple[jax.Array, jax.Array]
_Counters = tuple[_Key, jax.Array, jax.Array]  # the arguments of `threefry`: with the cells and the step

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_LARGEST_INVERTED = 5.0  # the mean of a Poisson count
_MOST_INVERTED = 23  # at that mean, more events have a probability of 8e-10


@jax.jit  # so that its many operations are traced once
def threefry(key: _Key, a: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Two random uint32 words for each pair of counters."""
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = a + keys[0], b + keys[1]
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            a = a + b
            b = a ^ ((b << np.uint32(bits)) | (b >> np.uint32(32 - bits)))
        a, b = a + keys[(group + 1) % 3], b + (keys[(group + 2) % 3] + np.uint32(group + 1))
    return a, b


def _counters(seed: Count, stream: str, step: Count, shape: tuple[int, ...]) -> _Counters:
    step = jnp.asarray(step)
    high = (step >> 31 >> 1).astype(np.uint32)  # in two shifts, for a clock of 32 bits
    key = (jnp.asarray(seed).astype(np.uint32), high ^ np.uint32(zlib.crc32(stream.encode())))
    return key, jnp.arange(prod(shape), dtype=np.uint32).reshape(shape), step.astype(np.uint32)


def _words(seed: Count, stream: str, step: Count, shape: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
    return threefry(*_counters(seed, stream, step, shape))


def _unit(word: jax.Array, dtype: np.dtype) -> jax.Array:
    """In (0, 1], through a signed integer, which processors convert directly."""
    return ((word >> np.uint32(1)).astype(np.int32).astype(dtype) + 0.5) * 2.0**-31


def uniform(seed: Count, stream: str, step: Count, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """One number between 0 and 1 for each cell."""
    high, low = _words(seed, stream, step, shape)
    return _unit(high, dtype) + (_unit(low, dtype) - 0.5) * 2.0**-31


def normal(seed: Count, stream: str, step: Count, shape: tuple[int, ...], dtype: np.dtype) -> jax.Array:
    """One standard normal number for each cell. None exceeds 6.7 in size."""
    return _threefry_normal(*_counters(seed, stream, step, shape), np.dtype(dtype))


@functools.partial(jax.jit, static_argnums=3)
def _threefry_normal(key: _Key, cells: jax.Array, step: jax.Array, dtype: np.dtype) -> jax.Array:
    """A kernel knows it by this name, and runs its templates/normals.h instead. `cells` must count up."""
    return box_muller(*(_unit(word, dtype) for word in threefry(key, cells, step)))


def box_muller(radius: jax.Array, angle: jax.Array) -> jax.Array:
    """A standard normal number from two uniform ones in (0, 1]."""
    return jnp.sqrt(-2 * jnp.log(radius)) * jnp.cos(2 * np.pi * angle)


class PoissonCounts:
    """Counts of Poisson events in a step, at one cost for any mean, and without a loop.

    Up to a mean of 5 the distribution is inverted, and probabilities are right to 1e-9. Above, the count is
    the floor of a polynomial in a normal number (Giles, 2016: ACM Transactions on Mathematical Software 42,
    7). Its cumulative probabilities are right to 0.0061 / mean^2, which is 2.5e-4 at worst.
    """

    def __init__(self, mean: jax.Array) -> None:
        # A traced mean cannot be refused, so a negative one gives NaN.
        self.is_small = (mean >= 0) & (mean <= _LARGEST_INVERTED)
        self.tails = _tails(jnp.minimum(mean, _LARGEST_INVERTED))
        self.polynomial = _expansion(jnp.where(mean < 0, np.nan, jnp.maximum(mean, _LARGEST_INVERTED)))
        self.dtype = mean.dtype

    def draw(
        self, seed: Count, stream: str, step: Count, shape: tuple[int, ...]
    ) -> tuple[jax.Array, jax.Array]:
        """For each cell the count, and an independent number between 0 and 1, of 16 bits."""
        first, second = _words(seed, stream, step, shape)
        coarse = _unit(first, self.dtype)
        fine, spare = (
            _unit(bits | np.uint32(0x8000), self.dtype)
            for bits in (second & np.uint32(0xFFFF0000), second << np.uint32(16))
        )
        chance = coarse + (fine - 0.5) * 2.0**-31
        few = jnp.zeros(shape, self.dtype)
        for count, tail in enumerate(self.tails, 1):
            few = jnp.where(chance < tail, count, few)

        deviation, many = box_muller(coarse, fine), self.polynomial[0]
        for coefficient in self.polynomial[1:]:
            many = many * deviation + coefficient
        return jnp.where(self.is_small, few, jnp.floor(jnp.maximum(many, 0))), spare


def _tails(mean: jax.Array) -> list[jax.Array]:
    """The probabilities of at least 1, 2, ... events, summed from the smallest so that they stay exact."""
    counts = np.arange(1, _MOST_INVERTED + 1)
    powers = mean[..., None] ** counts / np.cumprod(counts, dtype=float).astype(mean.dtype)
    tails = jnp.exp(-mean)[..., None] * jax.lax.cumsum(powers, mean.ndim, reverse=True)
    return [tails[..., index] for index in range(_MOST_INVERTED)]


def _expansion(mean: jax.Array) -> list[jax.Array]:
    """The coefficients of the quantile function in a normal deviate, from the fourth power down."""
    root = jnp.sqrt(mean)
    return [
        1 / (270 * mean),
        -1 / (72 * root),
        1 / 6 + 7 / (810 * mean),
        root - 1 / (36 * root),
        mean + 1 / 3 - 8 / (405 * mean),
    ]
