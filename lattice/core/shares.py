"""How the rows of cells are divided among several devices."""

from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lattice.core.arrays import Array, Shape, Tree


def split(tree: Tree, mesh: Mesh, axis: int = 0) -> Tree:
    """Tell the compiler that each device has a part of this axis, which the devices need not divide."""
    spec = PartitionSpec(*[None] * axis, mesh.axis_names)
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, spec))


def whole(tree: Tree, mesh: Mesh) -> Tree:
    """Tell the compiler that each device has a copy."""
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def lengthened(values: Array, length: int, axis: int = 0) -> jax.Array:
    """With zeros at the end of an axis."""
    missing = length - values.shape[axis]
    widths = [(0, missing * (other == axis)) for other in range(values.ndim)]
    return jnp.pad(values, widths) if missing else jnp.asarray(values)


@dataclass(frozen=True)
class Shares:
    """Each device has room for equally many rows. If they do not divide, the last ones have spare rows.

    That is the compiler's own layout, so padding an array to all rows moves nothing. Only sums over
    neighbours do so, and they cut the spare rows off again. No model or recorder ever meets one.
    """

    mesh: Mesh
    shape: Shape

    @property
    def devices(self) -> int:
        return self.mesh.size

    @property
    def rows(self) -> int:
        """Of one device."""
        return -(-self.shape[0] // self.devices)

    @property
    def spare_rows(self) -> int:
        return self.devices * self.rows - self.shape[0]

    @property
    def cells(self) -> int:
        """Of one device, with any spare ones."""
        return self.rows * prod(self.shape[1:])

    @property
    def room(self) -> int:
        """The cells of all devices, with the spare ones."""
        return self.devices * self.cells

    def by_rows(self, values: jax.Array) -> jax.Array:
        """Per-cell values, or a past or samples of them, split by rows. Other arrays stay as they are."""
        axis = values.ndim - len(self.shape)
        return split(values, self.mesh, axis) if values.shape[axis:] == self.shape else values

    def padded(self, values: jax.Array) -> jax.Array:
        """Per-cell values, or a past of them, with zeros in the spare rows."""
        axis = values.ndim - len(self.shape)
        return split(lengthened(values, self.devices * self.rows, axis), self.mesh, axis)

    def own(self, values: jax.Array) -> jax.Array:
        """Per-cell values in one line, in which each device has its own `cells`."""
        return self.padded(values).ravel()

    def gathered(self, values: jax.Array) -> jax.Array:
        """Per-cell values in one line, whole on each device."""
        return whole(split(values, self.mesh), self.mesh).ravel()

    def copies(self, values: jax.Array) -> jax.Array:
        """The `gathered` values of one device after those of another."""
        return split(jnp.broadcast_to(self.gathered(values), (self.devices, values.size)), self.mesh).ravel()

    def unpadded(self, values: jax.Array) -> jax.Array:
        """Undo `padded` or `own`."""
        return split(split(values, self.mesh).reshape(-1, *self.shape[1:])[: self.shape[0]], self.mesh)
