"""SciPy's FFT convolution on all cores, with the kernel's transform kept."""

import time

import numpy as np
import scipy.fft

from benchmarks.compare import workloads as w
from benchmarks.compare.workloads import Data, Job


def wide_kernel(data: Data) -> Job:
    """Only the convolutions are timed. The cells' own step, in NumPy, is free."""
    kernel, shape = data["kernel"], data["x"].shape
    placed = np.zeros(shape)
    placed[np.ix_(*(side // 2 - np.arange(side) for side in kernel.shape))] = kernel
    spectrum = scipy.fft.rfft2(placed)

    def job(steps: int) -> tuple[np.ndarray, float]:
        x, y, seconds = data["x"], data["y"], 0.0
        for _ in range(steps):
            begin = time.perf_counter()
            waves = scipy.fft.rfft2(x, workers=-1)
            waves *= spectrum
            total = scipy.fft.irfft2(waves, shape, overwrite_x=True, workers=-1)
            seconds += time.perf_counter() - begin
            growth = 1 - (x * x + y * y)
            x, y = x + w.FIELD_DT * (growth * x - y + total), y + w.FIELD_DT * (growth * y + x)
        return x, seconds

    return job
