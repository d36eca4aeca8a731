"""The warnings of `covariant_vectors`."""

import warnings

import numpy as np

from lattice.analysis.lyapunov.benettin import Benettin, Growth
from lattice.analysis.lyapunov.rounding_check import set_by_rounding
from lattice.analysis.lyapunov.trust import trusted
from lattice.analysis.lyapunov.vectors.forward import Forward

_TOLERANCE = 1e-3  # radians. A vector that is less certain draws a warning
_LISTED = 8  # vectors in one warning
_IF_EQUAL = (
    "If that does not help, neighbouring exponents are equal or nearly so, as of a complex pair, on a "
    "symmetric ring or on a large lattice, and only the space that their vectors span together is defined"
)


def count_sound(run: Forward) -> int:
    """How many of the leading vectors exist, after warnings about all that the way forwards has shown."""
    method, steps = run.method, run.lengths.samples * run.lengths.every
    if run.fault:
        warnings.warn(run.fault.explain(float(method.setting.dt), "vectors"), stacklevel=3)
    totals = run.logs.sum(axis=0)
    exists = np.logical_and.accumulate(np.isfinite(totals))
    if (sound := int(exists.sum())) < method.k:
        cause = "a singular step wipes out its direction"
        if not np.isneginf(totals[sound]):
            cause = "the step has no finite derivative on this orbit"
        elif method.setting.dtype == np.float32:
            cause = "a step was singular within the precision of float32 (float64 may resolve it)"
        advice = f": ask for k={sound}" if sound else ""
        message = f"vector {sound + 1} of {method.k} and all later ones are NaN, as {cause}{advice}"
        warnings.warn(message, stacklevel=3)
    logs = np.where(exists, run.logs[:-1], 0)
    # A short run may have long transients, so the check for rounding takes its share of the whole.
    stretched = logs * (run.total / steps)
    rounded = set_by_rounding(method, run.bundles[0], run.step, run.total, stretched, run.backend)
    growth = Growth(*np.stack([logs, 0 * logs, 0 * logs]))  # a piece with a blurred vector was taken again
    trusted(method, growth, steps, False, rounded & exists, "vector")
    return sound


def warn_of_errors(forward: np.ndarray, backward: np.ndarray, rounding: np.ndarray, method: Benettin) -> None:
    """Name the vectors whose errors from each of these causes, in radians, are too large."""
    single = method.setting.dtype == np.float32
    also = ", and use float64" if single else ""
    for errors, cause in [
        (forward, f"the forward pass has not converged: pass a longer transient={also}. {_IF_EQUAL}"),
        (backward, f"the backward pass has not converged: pass a longer backward_transient=. {_IF_EQUAL}"),
        (rounding, f"a step was nearly singular: {'use float64' if single else 'ask for a smaller k'}"),
    ]:
        if len(which := 1 + np.flatnonzero(~(errors <= _TOLERANCE))):
            listed = ", ".join(map(str, which[:_LISTED])) + ", ..." * (len(which) > _LISTED)
            noun, verb = ("vector", "is") if len(which) == 1 else ("vectors", "are")
            doubt = f"{noun} {listed} of {method.k} {verb} uncertain by up to {errors.max():.2g} radians"
            warnings.warn(f"{doubt}, as {cause}", stacklevel=4)
