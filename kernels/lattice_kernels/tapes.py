"""Arrays with a row of cells for some steps, of which a kernel reads one row in each step, in any order."""

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive

taped_p = Primitive("taped")
taped_p.def_abstract_eval(lambda tape, row, *, cells: ShapedArray(cells, tape.dtype))


def taped(tape: jax.Array, row: jax.Array, cells: tuple[int, ...]) -> jax.Array:
    """Mark `tape[row]`, which the kernel reads where it lies. It has no value outside a `Loop`.

    Args:
        tape: The same in all steps. The copies of a `Tap` are one.
        row: It may depend on the step, but not on the carry. It is clipped to the rows that exist.
        cells: The shape of a row.
    """
    return taped_p.bind(tape, jnp.clip(row, 0, len(tape) - 1).astype(jnp.int32), cells=cells)
