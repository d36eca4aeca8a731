"""Which displacements of a run were lost in rounding, and what to tell the user of them."""

import warnings

import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Growth
from lattice.analysis.lyapunov.pasts import is_outshone
from lattice.core.arrays import Array


def trusted(
    job: Benettin, growth: Growth, steps: int, traced: bool, rounded: Array | bool, subject: str = "exponent"
) -> Array:
    """The logarithms, after a warning about those that cannot be trusted or, if traced, with NaN for them."""
    # A clone may straddle a discontinuity now and then, at no harm to the mean.
    saturated = growth.saturated.sum(axis=0) > 0.01 * steps / (job.interval or 1)
    # Over a long run, float32 cannot tell a singular step from one that happens to be nearly so.
    coarse = (growth.logs == -np.inf).any(axis=0) & (np.arange(job.k) > 0) & (job.setting.dtype == np.float32)
    outshone = is_outshone(growth.logs.sum(axis=0) / steps, job.reach, job.setting.dtype)
    doubtful = (growth.blurred.sum(axis=0) > 0) | saturated | coarse | outshone | rounded
    if traced:
        return jnp.where(doubtful, jnp.nan, growth.logs)
    if doubtful.any() or np.isnan(growth.logs).any():
        which = 1 + np.argmax(doubtful | np.isnan(growth.logs).any(axis=0))
        cause = "clones left the linear range" if saturated.any() else "it was lost in rounding or overflow"
        advice = f"the interval of {job.interval} steps is too long; pass a shorter interval="
        if job.interval <= 1:
            cause, advice = "the step has no finite derivative on this orbit", 'try method="cloned"'
            if job.delta is not None:
                cause, advice = "clones cannot resolve it", 'try another delta, or method="tangent"'
        if np.any(rounded):
            cause = "a one-way chain of links amplifies rounding errors"
            advice = "ask for a smaller k, or take the exponents of each part of the chain with response="
        if np.any(outshone):
            cause, advice = "its direction shrinks too much within one delay", "ask for a smaller k"
        if coarse.any():
            cause, advice = "a step was singular within the precision of float32", "use float64"
        warnings.warn(f"{subject} {which} of {job.k} is unreliable, as {cause}: {advice}", stacklevel=4)
    return growth.logs
