"""Members of the carry that are rings of rows, with shape (slots, *cells), and that stay where they are.

A body reads and writes whole rows with dynamic slices, at slots that do not depend on the carry. The kernel
stores the rows at the end of the step. So a read finds the ring as the step began, unless the body has
written its slot by then, in which case it takes that row.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp

if TYPE_CHECKING:
    from lattice_kernels.program import Value


class Ring(NamedTuple):
    """A past at some point of the body."""

    number: int  # among the pasts of the carry
    writes: tuple["Value", ...] = ()  # so far: a slot, its row, the next slot, and so on


def within(slot: jax.Array, slots: int) -> jax.Array:
    """The slot that a dynamic slice really takes."""
    return jnp.clip(slot, 0, slots - 1).astype(jnp.int32)


def print_recall(number: int, arguments: Sequence[str]) -> str:
    """A row of a past. The arguments are its slot, and then the `writes` of its ring."""
    slot, *writes = arguments
    text = f"io.template recall<{number}>({slot})"
    for written, row in zip(writes[::2], writes[1::2]):
        text = f"choose(to<mask>({slot} == {written}), {row}, {text})"
    return text


def print_stores(number: int, writes: Sequence[str]) -> list[str]:
    """The statements that bring a past up to date."""
    return [f"  io.template keep<{number}>({slot}, {row});" for slot, row in zip(writes[::2], writes[1::2])]
