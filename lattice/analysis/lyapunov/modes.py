"""Whether a network has a synchronous orbit, and the modes into which displacements from it separate.

If all cells obey the same equations while they are in step, small displacements d obey

    d_i' = J d_i + sum over couplings c of B_ci * sum over j of w_cij (d_j - d_i).

J is the Jacobian of the shared orbit, and B_ci says how cell i responds to a displacement of its inputs.
Responses that are multiples of each other make one Laplacian together. The modes separate if one basis makes
all Laplacians triangular, as it does if they commute. A coupling may be the user's, so all this is tested
with numbers, at points of the orbit.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lattice.analysis.lyapunov.transverse import Echo, rule_in_mode, with_topologies
from lattice.backends.sums.xla_sums import xla_sum
from lattice.core.arrays import State
from lattice.core.component import Part, parameters_of, with_fields
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.inputs.coupling import Coupling
from lattice.inputs.links import Link
from lattice.inputs.network import Network
from lattice.topologies.graph_sources import graph

_MOST_CELLS = 4096  # for the eigenvalues of a dense Laplacian


class Modes(NamedTuple):
    """The transverse modes of a network. Couplings that act alike go by the name of one of them."""

    cell: Network  # of `Echo` couplings
    eigenvalues: dict[str, np.ndarray]  # by coupling, with one entry for each distinct mode
    gains: dict[str, float]  # by which an eigenvalue becomes the alpha that users see


class _Group(NamedTuple):
    """Couplings whose responses are multiples of one."""

    response: np.ndarray
    factors: dict[str, np.ndarray]  # by coupling, for each cell


class IdenticalCells:
    """The cells of a network within its mask, with each coupling as a matrix and a gain for each cell."""

    def __init__(self, network: Network) -> None:
        made_of = anatomy(network)
        self.inside = np.ones(network.shape, bool) if made_of.mask is None else made_of.mask
        self.count = int(self.inside.sum())
        if not 1 < self.count <= _MOST_CELLS:
            raise ValueError(f"network must be a Network of 2 to {_MOST_CELLS} cells; see master_stability")
        if not network.inputs:
            raise ValueError("the network has no coupling; see master_stability")
        setting, couplings = Setting(1.0, np.uint32(0), network.shape, widest(), None), {}
        self.weights: dict[str, np.ndarray] = {}
        self.gains: dict[str, np.ndarray] = {}
        for name, part in network.inputs.items():
            if not isinstance(part, Coupling):
                raise ValueError(f'all inputs must be couplings, but "{name}" is {type(part).__name__}')
            link = Link(name, part, made_of, setting, xla_sum)
            if link.borders:
                raise ValueError(
                    f'"{name}" has a fixed border, which pulls the cells beside it out of step; '
                    'use boundary="periodic" or "no-flux"'
                )
            reached = np.ones(self.count) if link.mask is None else link.mask[self.inside]
            self.weights[name] = self._matrix(link) * reached * reached[:, None]
            self.gains[name] = np.broadcast_to(link.gain, network.shape)[self.inside] * reached
            couplings[name] = self._uniform(name, with_fields(part, g=1.0, normalize=False))
        self.totals = {name: matrix.sum(axis=1) for name, matrix in self.weights.items()}
        model = self._uniform("model", network.model)
        self._cell = with_fields(network, model=model, inputs=couplings, _populations=())

    def _matrix(self, link: Link) -> np.ndarray:
        def column(cell: jax.Array) -> jax.Array:
            alone = (jnp.arange(self.inside.size) == cell).reshape(self.inside.shape)
            return link.sum(alone.astype(widest()))[self.inside]

        return np.asarray(jax.jit(lambda cells: jax.lax.map(column, cells))(np.flatnonzero(self.inside))).T

    def _uniform(self, name: str, part: Part) -> Part:
        """With one number for each parameter."""
        values = {
            key: np.broadcast_to(value, self.inside.shape)[self.inside]
            for key, value in parameters_of(part, "cellwise").items()
        }
        for key in values:
            if np.ptp(values[key]):
                raise ValueError(f'the cells must be identical, but "{name}.{key}" differs between them')
        return with_fields(part, **{key: float(each[0]) for key, each in values.items()})

    def echo(self, index: int | jax.Array) -> Network:
        """One of the cells, while all are in step."""
        echoes = {name: Echo(jnp.asarray(totals)[index]) for name, totals in self.totals.items()}
        gains = {f"{name}.": {"g": jnp.asarray(gains)[index]} for name, gains in self.gains.items()}
        return anatomy(with_topologies(self._cell, echoes)).assemble(gains)  # type: ignore[return-value]

    def first(self) -> Network:
        """The first cell while all are in step, as a network that `simulate` can run."""
        loops = {name: graph([(0, 0)], n=1, weights=totals[:1]) for name, totals in self.totals.items()}
        return with_topologies(self.echo(0), loops)

    def modes(self, orbit: dict[str, np.ndarray]) -> Modes:
        """The modes, given some points of the orbit of the `first` cell as (point, 1) by variable."""
        rules, responses = self._probe(orbit)
        self._check_in_step(rules, responses)
        groups = self._groups(responses)
        if not groups:
            name = next(iter(self.weights))
            return Modes(self.echo(0), {name: np.zeros(1)}, {name: 1.0})
        # One cell stands for all, so it has to feel every group.
        felt = np.array([np.abs(list(group.factors.values())).max(axis=0) for group in groups])
        index = int((felt / felt.max(axis=1, keepdims=True)).min(axis=0).argmax())
        if not felt[:, index].all():
            raise ValueError(f"no cell feels all of {_listed(self.weights)}; use lt.lyapunov on the network")
        laplacians: dict[str, np.ndarray] = {}
        for _, factors in groups:
            lead = max(factors, key=lambda name: abs(factors[name][index]))
            terms = (
                (each / factors[lead][index])[:, None] * (np.diag(self.totals[name]) - self.weights[name])
                for name, each in factors.items()
            )
            laplacians[lead] = functools.reduce(np.add, terms)
        gains = {name: float(self.gains[name][index]) or 1.0 for name in laplacians}
        alphas = _distinct(_joint_eigenvalues({name: gains[name] * x for name, x in laplacians.items()}))
        return Modes(self.echo(index), {name: x / gains[name] for name, x in zip(gains, alphas.T)}, gains)

    def _probe(self, orbit: dict[str, np.ndarray]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Each cell's equations, and its response B to each coupling, as (cell, variable, point).

        Both are in units of each variable's size, and a response is along a random direction at each point.
        """
        sizes = {name: np.abs(values).max() or 1.0 for name, values in orbit.items()}
        generator, names = np.random.default_rng(0), list(self.weights)
        directions = {name: sizes[name] * generator.normal(size=x.shape) for name, x in orbit.items()}

        def at(index: jax.Array, state: State, direction: State) -> tuple[jax.Array, jax.Array]:
            def rule(eigenvalues: jax.Array, state: State) -> jax.Array:
                found = rule_in_mode(self.echo(index), dict(zip(names, eigenvalues)), state)
                return jnp.hstack([found[name] / size for name, size in sizes.items()])

            def tangent(eigenvalues: jax.Array) -> jax.Array:
                return jax.jvp(lambda moving: rule(eigenvalues, moving), (state,), (direction,))[1]

            return rule(jnp.zeros(len(names)), state), jax.jacfwd(tangent)(jnp.zeros(len(names)))

        everywhere = jax.jit(jax.vmap(jax.vmap(at, (None, 0, 0), 1), (0, None, None)))
        points = jax.tree.map(lambda values: values.astype(widest()), (orbit, directions))
        rules, responses = map(np.asarray, everywhere(np.arange(self.count), *points))
        return rules, dict(zip(names, np.moveaxis(responses, -1, 0)))

    def _check_in_step(self, rules: np.ndarray, responses: dict[str, np.ndarray]) -> None:
        terms = np.abs(rules) + sum(
            np.abs(self.weights[name]).sum(axis=1)[:, None, None] * np.abs(x) for name, x in responses.items()
        )
        if not np.all(np.abs(rules - rules[0]) <= _tolerance() * terms.max(axis=(0, 2), keepdims=True)):
            uneven = [name for name in self.weights if np.ptp(self.gains[name] * self.totals[name])]
            raise ValueError(
                f"there is no synchronous orbit, as cells in step get unequal inputs from "
                f"{_listed(uneven or self.weights)}; give all cells the same sum of weights, as "
                "normalize=True does where all weights are equal, or use a coupling that vanishes in step"
            )

    def _groups(self, responses: dict[str, np.ndarray]) -> list[_Group]:
        groups: list[_Group] = []
        for name, response in responses.items():
            rows = response.reshape(self.count, -1) * self.weights[name].any(axis=1, keepdims=True)
            if not rows.any():
                continue
            own = _Group(rows[np.abs(rows).max(axis=1).argmax()], {})
            for group in [*groups, own]:
                factors = rows @ group.response / (group.response @ group.response)
                if (
                    np.abs(rows - np.outer(factors, group.response)).max()
                    <= _tolerance() * np.abs(rows).max()
                ):
                    group.factors[name] = factors
                    break
            else:
                raise ValueError(
                    f'the modes do not separate, as cells respond to "{name}" in different ways; give all '
                    "cells the same sum of weights, or use lt.lyapunov on the network"
                )
            groups += [own] if own.factors else []
        return groups


def _tolerance() -> float:
    return float(np.finfo(widest()).eps) ** (2 / 3)


def _listed(names: list[str] | dict[str, np.ndarray]) -> str:
    return " and ".join(f'"{name}"' for name in names)


def _joint_eigenvalues(laplacians: dict[str, np.ndarray]) -> np.ndarray:
    """As (mode, Laplacian)."""
    from scipy.linalg import schur

    matrices = list(laplacians.values())
    scaled = [matrix / (np.abs(matrix).max() or 1) for matrix in matrices]
    symmetric = all(np.abs(matrix - matrix.T).max() <= _tolerance() for matrix in scaled)
    if len(matrices) == 1:
        return (np.linalg.eigvalsh(matrices[0]) if symmetric else np.linalg.eigvals(matrices[0]))[:, None]
    mixture = np.tensordot(np.random.default_rng(0).uniform(1, 2, len(scaled)), scaled, 1)
    basis = np.linalg.eigh(mixture)[1] if symmetric else schur(mixture, "complex")[1]
    triangles = [basis.conj().T @ matrix @ basis for matrix in matrices]
    if any(np.abs(np.tril(each, -1)).max() > _tolerance() ** 0.6 * np.abs(each).max() for each in triangles):
        raise ValueError(
            f"the modes do not separate, as {_listed(laplacians)} act in different ways and their Laplacians "
            "do not commute; give them the same topology, or use lt.lyapunov on the network"
        )
    return np.transpose([np.diag(each) for each in triangles])


def _distinct(modes: np.ndarray) -> np.ndarray:
    """Without the synchronous mode, and with one of those that are equal or conjugate."""
    units = 10 ** np.floor(np.log10([largest or 1 for largest in np.abs(modes).max(axis=0)]))
    modes = np.round(modes / units, 10).astype(complex)
    modes = np.delete(modes, np.abs(modes).sum(axis=1).argmin(), axis=0)
    leading = np.take_along_axis(modes.imag, (modes.imag != 0).argmax(axis=1)[:, None], axis=1)
    modes = units * np.unique(np.where(leading < 0, modes.conj(), modes) + 0.0, axis=0)
    return modes if modes.imag.any() else modes.real
