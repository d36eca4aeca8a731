"""Plain JAX without the compiler option that gives a loop all threads."""

from benchmarks.compare import with_jax
from benchmarks.compare.workloads import Data, Job


def rulkov(data: Data) -> Job:
    return with_jax.rulkov(data, compiler_options=None)
