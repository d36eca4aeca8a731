"""Why the resets of a user's own model may not do what its author thinks."""

import jax.numpy as jnp

from lattice.core.component import cast, is_users
from lattice.core.hooks import uncalled
from lattice.core.protocol import Setting
from lattice.equations.model import Model
from lattice.tracing.cellwise import Cellwise
from lattice.tracing.compile_cache import learn


def reset_cautions(cell: Model, setting: Setting) -> list[str]:
    """The model must be settled, and the setting must have its code."""
    name = type(cell).__name__
    if not is_users(type(cell)):
        return []
    if not cell._resets and uncalled(type(cell), ["reset"]):
        way = (
            "derive it from lt.ResetFlow"
            if cell.continuous
            else "write the reset into update, with jnp.where"
        )
        return [f"{name}.reset is never called, so no cell is reset; {way}"]
    if cell._resets and (operations := learn(_unreadable, cell, setting)):
        return [
            f'{name}.derivative passes its state through the operation "{operations[0]}", in which it cannot '
            "be told whether cells read each other. Its result is held through the rest of a step after a "
            "reset, so spike times and their derivatives may be off. Write that part in plain jax.numpy, "
            "with a Python loop in place of a loop of JAX"
        ]
    return []


def _unreadable(cell: Model, setting: Setting) -> list[str]:
    cell, zero = cast(cell, setting.dtype), jnp.zeros(setting.shape, setting.dtype)
    return Cellwise(
        lambda state: cell._equations(state, zero), dict.fromkeys(cell.variables, zero)
    ).unreadable
