"""The lattice on the back end that runs where there is no compiler."""

from benchmarks.compare import with_neurolattice
from benchmarks.compare.workloads import Data, Job


def rulkov(data: Data) -> Job:
    return with_neurolattice.rulkov(data, backend="xla")
