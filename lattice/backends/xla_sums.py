"""How the `xla` back end applies each kind of operator."""

import jax
import jax.numpy as jnp

from lattice.backends.gathers import adder
from lattice.backends.graph_tables import Buckets
from lattice.backends.xla_grids import grid_sum
from lattice.core.arrays import Parameter
from lattice.core.operators import Edges, Everyone, Offsets, Operator, Sum
from lattice.core.protocol import Setting, Stepper
from lattice.core.system import System


def xla_sum(operator: Operator, setting: Setting) -> Sum:
    """The `Summation` in plain JAX, which any transformation and any device can run."""
    match operator:
        case Offsets():
            return grid_sum(operator, setting)
        case Everyone():
            return _Total(operator)
        case Edges() if not len(operator.wiring.edges):
            return NoInputs()
        case Edges():
            return _Gathers(Buckets.as_constants(operator, setting.dtype), setting)
        case Buckets():
            return _Gathers(operator, setting)
    raise NotImplementedError(f"the xla back end cannot apply {type(operator).__name__}")


def stepper_of(system: System, setting: Setting) -> Stepper:
    """The step of a system in plain JAX, for whatever has a time loop of its own or needs none."""
    return Stepper(system, setting, xla_sum)


class NoInputs(Sum):
    """The sum over a graph without edges."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return jnp.zeros_like(emitted)

    @property
    def strength(self) -> Parameter:
        return 0.0


class _Total(Sum):
    def __init__(self, operator: Everyone) -> None:
        self.operator = operator

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return emitted.sum() - emitted

    @property
    def strength(self) -> Parameter:
        return self.operator.in_degree


class _Gathers(Sum):
    def __init__(self, buckets: Buckets, setting: Setting) -> None:
        self.buckets = buckets
        self.add, self.takers = adder(buckets.restore), [lookup.taker() for lookup in buckets.sources]
        self.weights = [jnp.asarray(weights, setting.dtype) for weights in buckets.weights or ()]

    def __call__(self, emitted: jax.Array) -> jax.Array:
        if not self.weights:
            return self.add([take(emitted.ravel()) for take in self.takers]).reshape(emitted.shape)
        # A gradient then keeps a value per cell for each step, not one per edge.
        return jax.checkpoint(self._weighted, prevent_cse=False)(emitted)

    def _weighted(self, emitted: jax.Array) -> jax.Array:
        terms = [weights * take(emitted.ravel()) for weights, take in zip(self.weights, self.takers)]
        return self.add(terms).reshape(emitted.shape)

    @property
    def strength(self) -> Parameter:
        return self.buckets.strength
