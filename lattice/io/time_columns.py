"""Columns of times, which files often round."""

import numpy as np

_JITTER = 0.1  # of a step: how far a time may be from its place and still count as even
_SLACK = 1e-9  # relative: for times that lie exactly between two roundings


def is_even(times: np.ndarray) -> bool:
    """Whether at least two times rise in even steps."""
    even, step = np.linspace(times[0], times[-1], len(times), retstep=True)
    return bool(np.all(abs(times - even) < _JITTER * step))


def unrounded(times: np.ndarray) -> np.ndarray:
    """Even times that a spreadsheet cut to a few significant digits, restored. Any others are unchanged.

    Such times repeat or jump as they grow. They are restored only if the first ones are precise enough to
    show the step, and one step accounts for all of them to their last digit.
    """
    if len(times) < 10 or is_even(times):
        return times
    decade = 10 ** np.floor(np.log10(np.where(times == 0, 1, abs(times))) + _SLACK)
    for digits in range(3, 8):
        unit = decade / 10 ** (digits - 1)
        if np.allclose(times / unit, np.round(times / unit), rtol=_SLACK, atol=0):
            break
    else:
        return times
    error = np.where(times == 0, 0, unit / 2) * (1 + 1e3 * _SLACK)
    count, since = np.arange(len(times)), times - times[0]
    low, high = ((since + sign * (error + error[0]))[1:] / count[1:] for sign in (-1, 1))
    low, high = low.max(), high.min()
    if low > high or error[:3].max() >= _JITTER * low:
        return times
    # The roundest step or sampling rate that fits.
    guesses = (float(f"{((low + high) / 2) ** power:.{d}e}") ** power for d in range(17) for power in (1, -1))
    step = next(guess for guess in guesses if low <= guess <= high)
    # A single time out of place is more likely a gap.
    return times[0] + step * count if np.sum(abs(since - step * count) > _JITTER * step) > 1 else times
