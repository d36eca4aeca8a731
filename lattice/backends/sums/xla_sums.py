"""How the `xla` back end applies each kind of operator."""

import functools
import itertools
from math import prod

import jax
import jax.numpy as jnp

from lattice.backends.sums.edge_functions import EdgeFunction, Ends, one_edge, sum_pairs, sum_rows
from lattice.backends.sums.gathers import adder
from lattice.backends.sums.graph_tables import Buckets, Matrix, form_of
from lattice.backends.sums.xla_grids import grid_sum
from lattice.backends.sums.xla_lags import GatheredLags
from lattice.backends.sums.xla_split import split_sum
from lattice.core.arrays import Parameter, State
from lattice.core.operators import Edges, Everyone, Lagged, Offsets, Operator, Sum
from lattice.core.protocol import Setting, Stepper
from lattice.core.system import System


def xla_sum(operator: Operator, setting: Setting) -> Sum:
    """The `Summation` in plain JAX, which any transformation and any device can run."""
    match operator:
        case Offsets():
            return grid_sum(operator, setting)
        case Edges() if not len(operator.wiring.edges):
            return NoInputs()
        case Everyone(n=1):
            return _Total(operator)
        case _ if setting.shares is not None:
            return split_sum(operator, setting.shares, setting.dtype)
        case Everyone():
            return _Total(operator)
        case Lagged():
            return GatheredLags(operator, setting)
        case Edges():
            return xla_sum(form_of(operator.wiring, "xla").as_constants(operator, setting.dtype), setting)
        case Buckets():
            return _Gathers(operator, setting)
        case Matrix():
            return _Product(operator, setting)
    raise NotImplementedError(f"the xla back end cannot apply {type(operator).__name__}")


def stepper_of(system: System, setting: Setting) -> Stepper:
    """The step of a system in plain JAX, for whatever has a time loop of its own or needs none."""
    return Stepper(system, setting, xla_sum)


class NoInputs(Sum):
    """The sum over a graph without edges."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return jnp.zeros_like(emitted)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(function, source, target))

    @property
    def strength(self) -> Parameter:
        return 0.0


class _Total(Sum):
    def __init__(self, operator: Everyone) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return emitted.sum() - emitted

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        if self.operator.n == 1:
            return NoInputs().over_edges(function, source, target)
        cells, numbers = Ends(source, target), jnp.arange(self.operator.n)
        return sum_pairs(function, cells, numbers != numbers[:, None], None, one_edge(cells, 0, 1))

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree


class _Product(Sum):
    def __init__(self, matrix: Matrix, setting: Setting) -> None:
        self.matrix, self.weights = matrix, jnp.asarray(matrix.weights, setting.dtype)

    def __call__(self, emitted: jax.Array) -> jax.Array:
        # By default a GPU would round float32 to 10 bits.
        return jnp.matmul(self.weights, emitted.ravel(), precision="highest").reshape(emitted.shape)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        cells, present = Ends(source, target), jax.lax.optimization_barrier(self.matrix.present)
        return sum_pairs(function, cells, present, self.weights, one_edge(cells, *self.matrix.first_edge))

    @property
    def strength(self) -> Parameter:
        return self.matrix.strength


class _Gathers(Sum):
    def __init__(self, buckets: Buckets, setting: Setting) -> None:
        self.buckets = buckets
        self.add, self.takers = adder(buckets.restore), [lookup.taker() for lookup in buckets.sources]
        self.target_takers = [lookup.taker() for lookup in buckets.targets or ()] or [jnp.asarray]
        self.weights = [jnp.asarray(weights, setting.dtype) for weights in buckets.weights or ()]

    def __call__(self, emitted: jax.Array) -> jax.Array:
        if not self.weights:
            return self.add([take(emitted.ravel()) for take in self.takers]).reshape(emitted.shape)
        # A gradient then keeps a value per cell for each step, not one per edge.
        return jax.checkpoint(self._weighted, prevent_cse=False)(emitted)

    def _weighted(self, emitted: jax.Array) -> jax.Array:
        terms = [weights * take(emitted.ravel()) for weights, take in zip(self.weights, self.takers)]
        return self.add(terms).reshape(emitted.shape)

    def over_edges(self, function: EdgeFunction, source: State, target: State) -> State:
        sums = functools.partial(self._over_buckets, function)
        return jax.checkpoint(sums, prevent_cse=False)(Ends(source, target))

    def _over_buckets(self, function: EdgeFunction, cells: Ends) -> State:
        shape, flat = jax.tree.leaves(cells)[0].shape, jax.tree.map(jnp.ravel, cells)
        row = jnp.argmax(self.takers[0](jnp.ones(prod(shape), bool))[:, 0])  # one that has an edge
        tables = []
        for take, take_own in zip(self.takers, self.target_takers):
            target = {key: take_own(values)[:, None] for key, values in flat.target.items()}
            tables.append(Ends(jax.tree.map(take, flat.source), target))
        spare = jax.tree.map(lambda table: table[row, 0], tables[0])
        parts = [
            sum_rows(function, ends, take(jnp.ones(prod(shape), bool)), weights, spare)
            for ends, take, weights in itertools.zip_longest(tables, self.takers, self.weights)
        ]
        return {key: self.add([part[key][:, None] for part in parts]).reshape(shape) for key in parts[0]}

    @property
    def strength(self) -> Parameter:
        return self.buckets.strength
