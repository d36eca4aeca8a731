"""The package's own lattice without a delay, as the yardstick for the one with."""

from benchmarks.compare.with_neurolattice import rulkov
from benchmarks.compare.workloads import Data, Job


def delayed(data: Data) -> Job:
    return rulkov(data)
