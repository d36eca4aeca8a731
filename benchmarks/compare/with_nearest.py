"""The package's own ring of nearest neighbours, as the yardstick for a wide window."""

from benchmarks.compare.with_neurolattice import rulkov_ring
from benchmarks.compare.workloads import Data, Job


def window(data: Data) -> Job:
    del data["radius"]
    return rulkov_ring(data, radius=1)
