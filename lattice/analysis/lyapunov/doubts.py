"""What a check of Lyapunov exponents or vectors finds, and how the user is told."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.core.arrays import Array
from lattice.core.user_warnings import warn
from lattice.simulation import divergence

_LISTED = 8  # numbers in one warning


class Doubt(NamedTuple):
    """A reason not to trust some exponents or vectors. Only `which` may be traced.

    Attributes:
        which: A boolean for each vector, in the order of the QR decomposition, or one for all of them.
        cause: It follows "as".
        way_out: What the user can do.
        verdict: What those exponents or vectors are.
    """

    which: Array | np.bool_
    cause: str
    way_out: str
    verdict: str = "unreliable"


def first_causes(doubts: Sequence[Doubt]) -> list[Doubt]:
    """With each vector only in the first doubt that has it, as one loss shows in several checks."""
    kept: list[Doubt] = []
    taken: Array | np.bool_ = np.False_
    for doubt in doubts:
        kept.append(doubt._replace(which=doubt.which & ~taken))
        taken = taken | doubt.which
    return kept


def warn_of(doubts: Sequence[Doubt], subject: str = "exponent", order: Array | None = None) -> None:
    """One warning for each doubt that holds. `order` lists the vectors as the user will see them."""
    for which, cause, way_out, verdict in doubts:
        if np.any(which):
            named = _named(np.asarray(which), subject, order) if np.ndim(which) else f"the {subject}s are"
            warn(f"{named} {verdict}, as {cause}: {way_out}")


def _named(which: np.ndarray, subject: str, order: Array | None) -> str:
    if order is not None:
        # A wrong value that is sorted past a sound one puts that at a wrong rank too.
        which = which[order] | (np.cumsum(which[order]) != np.cumsum(which)[order])
    numbers = 1 + np.flatnonzero(which)
    if len(numbers) == 1:
        return f"{subject} {numbers[0]} of {len(which)} is"
    listed = ", ".join(map(str, numbers[:_LISTED])) + ", ..." * (len(numbers) > _LISTED)
    if len(numbers) > 2 and np.ptp(numbers) < len(numbers):
        listed = f"{numbers[0]} to {numbers[-1]}"
    return f"{subject}s {listed} of {len(which)} are"


def as_nan(doubts: Sequence[Doubt], logs: Array) -> jax.Array:
    """Under a transformation, the logarithms with NaN for the doubted vectors. A sweep is told why."""
    for which, cause, way_out, _ in doubts:
        divergence.report_doubt(jnp.any(which), f"Lyapunov exponents are NaN, as {cause}: {way_out}")
        logs = jnp.where(which, jnp.nan, logs)
    return jnp.asarray(logs)
