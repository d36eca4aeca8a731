"""Sums over edges of a function of both ends: `edge_sum(function(at_source(x), y), pattern)`.

The function is traced like the rest of the body, on arrays with the shape of the cells. What depends on
`at_source` stands for a value per edge, and the kernel computes it in the loop of the `edge_sum` that it
leads to (templates/edges.h). Both markers are linear, so tangents need nothing more.
"""

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad

from lattice_kernels.sums.dense import Dense
from lattice_kernels.sums.exchange import Everyone, Sparse, _Held, define_bilinear
from lattice_kernels.sums.grids import Correlation

at_source_p, edge_sum_p = Primitive("at_source"), Primitive("edge_sum")
at_source_p.def_abstract_eval(lambda values: values)
edge_sum_p.def_abstract_eval(lambda terms, *weights, pattern: terms)


def at_source(values: jax.Array) -> jax.Array:
    """Mark the values of the cells as read at the start of each edge. All others are read at its end."""
    return at_source_p.bind(values)


def edge_sum(
    terms: jax.Array, pattern: Sparse | Dense | Everyone | Correlation, weights: jax.Array | None = None
) -> jax.Array:
    """Mark the weighted sum of `terms` over each cell's edges. `Everyone` leaves the cell itself out here."""
    return edge_sum_p.bind(terms, *([] if weights is None else [weights]), pattern=_Held(pattern))


ad.defjvp(at_source_p, lambda tangent, _: at_source(tangent))
define_bilinear(edge_sum_p)
