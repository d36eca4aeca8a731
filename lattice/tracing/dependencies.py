"""Which arguments of a jaxpr its results depend on."""

from jax.extend.core import Jaxpr


def arguments_read(jaxpr: Jaxpr) -> list[int]:
    """The positions of the arguments that reach a result, in rising order.

    It errs on one side only: a nested call or a loop counts as reading all of its inputs.
    """
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [position for position, variable in enumerate(jaxpr.invars) if id(variable) in needed]
