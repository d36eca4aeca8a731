"""The random numbers that a seed stands for, which no version of the package may change."""

import zlib

import numpy as np
from scipy import stats


def threefry(key, counters):
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    schedule, word = [*key, key[0] ^ key[1] ^ 0x1BD11BDA], 2**32
    a, b = ((np.asarray(x, np.int64) + k) % word for x, k in zip(counters, key))
    for turn in range(20):
        bits = (13, 15, 26, 6, 17, 29, 16, 24)[turn % 8]
        a = (a + b) % word
        b = a ^ ((b << bits) % word | b >> (32 - bits))
        if turn % 4 == 3:
            s = turn // 4 + 1
            a, b = (a + schedule[s % 3]) % word, (b + schedule[(s + 1) % 3] + s) % word
    return a, b


def uniforms(seed, name, step, cells):
    words = threefry((seed, zlib.crc32(name.encode())), (np.arange(cells), step))
    return [(word // 2 + 0.5) / 2**31 for word in words]


def normal(seed, name, step, cells):
    radius, angle = uniforms(seed, name, step, cells)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def poisson(seed, name, step, mean):
    """For means of up to 5, which the package draws exactly."""
    return np.maximum(stats.poisson.isf(uniforms(seed, name, step, len(mean))[0], mean), 0)
