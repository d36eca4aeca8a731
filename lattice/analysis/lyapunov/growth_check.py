"""Which displacements the record of their growth shows to be lost."""

import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Growth
from lattice.analysis.lyapunov.doubts import Doubt
from lattice.analysis.lyapunov.pasts import is_outshone
from lattice.core.arrays import library_of

NO_DERIVATIVE = "the step has no finite derivative on this orbit"
SINGULAR_IN_FLOAT32 = "a step was singular within the precision of float32"


def undefined(job: Benettin, growth: Growth) -> list[Doubt]:
    """The vectors whose growth is NaN already."""
    which = library_of(growth).isnan(growth.logs).any(axis=0)
    if job.delta is not None:
        return [Doubt(which, "a clone diverged", 'pass a smaller delta=, or method="tangent"', "NaN")]
    in_intervals = (which & (growth.blurred.sum(axis=0) > 0)).any()  # a single step blurs nothing
    return [
        Doubt(which & in_intervals, "a displacement overflowed", _shorter(job), "NaN"),
        Doubt(which & ~in_intervals, NO_DERIVATIVE, 'try method="cloned"', "NaN"),
    ]


def _shorter(job: Benettin) -> str:
    return f"the interval of {job.interval} steps is too long; pass a shorter interval="


def lost(job: Benettin, growth: Growth, steps: int) -> list[Doubt]:
    """The vectors that rounding has swamped or that went too far. The more telling causes come first."""
    is_later, single = np.arange(job.k) > 0, job.setting.dtype == np.float32
    # Over a long run, float32 cannot tell a singular step from one that happens to be nearly so.
    coarse = (growth.logs == -np.inf).any(axis=0) & is_later & single
    outshone = is_later & is_outshone(growth.logs.sum(axis=0) / steps, job.reach, job.setting.dtype)
    # A clone may straddle a discontinuity now and then, at no harm to the mean.
    saturated = growth.saturated.sum(axis=0) > 0.01 * steps / (job.interval or 1)
    blurred = growth.blurred.sum(axis=0) > 0

    doubts = [Doubt(coarse, SINGULAR_IN_FLOAT32, "use float64")] if single else []
    if job.reach:
        doubts.append(Doubt(outshone, "a direction shrinks too much within one delay", "ask for a smaller k"))
    if job.delta is not None:
        way_out = _shorter(job) if job.interval > 1 else 'pass a smaller delta=, or method="tangent"'
        doubts.append(Doubt(saturated, "clones left the linear range", way_out))
    if job.interval > 1:
        doubts.append(Doubt(blurred, "a direction was lost in rounding", _shorter(job)))
    elif job.delta is not None:
        way_out = 'pass a larger delta=, or method="tangent"'
        doubts.append(Doubt(blurred, "a direction shrinks too fast for clones to resolve it", way_out))
    return doubts
