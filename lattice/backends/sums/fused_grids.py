"""How the `fused` back end sums over the neighbours on a grid."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import lattice_kernels as kernels
import numpy as np

from lattice.core.arrays import Parameter, State
from lattice.core.correlation import MOST_TERMS, Kernel, Offset, Window
from lattice.core.operators import Offsets, Sum
from lattice.core.protocol import Setting

_MOST_UNROLLED = 12  # copies of the function of an edge in a phase
_MOST_BOX_TERMS = 80  # of a box that is written out axis by axis


def grid_sum(operator: Offsets, setting: Setting) -> Sum:
    """The `Summation` for grids: the cheapest method for the kernel."""
    if window := operator.kernel.window:
        sides = {*window.before, *window.after} - {0}
        if len(operator.shape) == len(sides) == 1 and max(sides) >= kernels.Window.least_radius(
            setting.dtype
        ):
            return _ByWindow(operator, setting, window)
    if np.count_nonzero(operator.kernel.support) <= MOST_TERMS:
        return _ByTerms(operator, setting)
    if window and sum(window.before + window.after) <= _MOST_BOX_TERMS:
        return _ByAxes(operator, setting, window)
    return _Wide(operator, setting)


class _GridSum(Sum):
    """What all methods share: the weights, and functions of an edge."""

    def __init__(self, operator: Offsets, setting: Setting) -> None:
        self.operator, self.periodic = operator, operator.periodic
        self.weights = jnp.asarray(operator.kernel.weights, setting.dtype)
        self.kernel = operator.kernel if operator.kernel.static else Kernel(self.weights, static=False)
        self.pattern = kernels.Correlation(
            self.kernel.reach, self.periodic, self.kernel.static or operator.direct
        )

    @property
    def strength(self) -> Parameter:
        return self.operator.strength

    def over_edges(self, function: Callable[[State, State], State], source: State, target: State) -> State:
        if not 0 < np.count_nonzero(self.kernel.support) <= _MOST_UNROLLED:
            terms = function(jax.tree.map(kernels.at_source, source), target)
            return {key: kernels.edge_sum(term, self.pattern, self.weights) for key, term in terms.items()}
        ones = jnp.ones(self.operator.shape, self.weights.dtype)
        parts = defaultdict(list)
        for offset, weight in self.kernel.terms():
            within = all(self.periodic) or self._at(ones, offset) > 0
            sent = {name: self._at(values, offset) for name, values in source.items()}
            for key, term in function(sent, target).items():
                # Where there is no edge, the function may be singular. If it is not, a weight of 0 has a
                # slope.
                counts = within if self.kernel.static else within & ((weight != 0) | jnp.isfinite(term))
                parts[key].append(jnp.where(counts, term, 0) * weight)
        return {key: _add_in_pairs(terms) for key, terms in parts.items()}

    def _at(self, values: jax.Array, offset: Offset) -> jax.Array:
        return kernels.shifted(values, offset, self.periodic)


class _ByTerms(_GridSum):
    """One shifted value for each weight. Equal static weights share a multiplication."""

    def __init__(self, operator: Offsets, setting: Setting) -> None:
        super().__init__(operator, setting)
        self.terms = self.kernel.terms()

    def __call__(self, emitted: jax.Array) -> jax.Array:
        if not self.kernel.static:
            return _add_in_pairs([self._at(emitted, offset) * weight for offset, weight in self.terms])
        alike = defaultdict(list)
        for offset, weight in self.terms:
            alike[weight].append(self._at(emitted, offset))
        sums = [_add_in_pairs(values) * weight for weight, values in alike.items()]
        return _add_in_pairs(sums) if sums else jnp.zeros_like(emitted)


class _EvenSum(_GridSum):
    """A box of equal weights. Nothing is added and taken away again, which would lose digits."""

    def __init__(self, operator: Offsets, setting: Setting, window: Window) -> None:
        super().__init__(operator, setting)
        self.window = window

    def _weighted(self, around: jax.Array, own: jax.Array) -> jax.Array:
        total = self.window.weight * around
        return total + self.window.centre * own if self.window.centre else total


class _ByWindow(_EvenSum):
    """On a line, by prefix and suffix sums."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        (before,), (after,) = self.window.before, self.window.after
        pattern = kernels.Window(max(before, after), self.periodic[0], before > 0, after > 0)
        return self._weighted(kernels.neighbour_sum(emitted, pattern), emitted)


class _ByAxes(_EvenSum):
    """One axis after another, which costs the sum of the sides."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        box, parts = emitted, []
        for axis, (before, after) in enumerate(zip(self.window.before, self.window.after)):
            offsets = np.outer([*range(-before, 0), *range(1, after + 1)], np.arange(emitted.ndim) == axis)
            if len(offsets):
                parts.append(_add_in_pairs([self._at(box, tuple(offset)) for offset in offsets.tolist()]))
                box = box + parts[-1]
        return self._weighted(_add_in_pairs(parts), emitted)


class _Wide(_GridSum):
    """By Fourier transforms or directly: see `kernels.Correlation`."""

    def __call__(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, self.pattern, self.weights)

    def of_rare(self, emitted: jax.Array) -> jax.Array:
        return kernels.neighbour_sum(emitted, replace(self.pattern, direct=True), self.weights)


def _add_in_pairs(terms: list[jax.Array]) -> jax.Array:
    """Their sum, as a tree whose additions need not wait for each other."""
    if len(terms) == 1:
        return terms[0]
    half = 1 << (len(terms) - 1).bit_length() - 1
    return _add_in_pairs(terms[:half]) + _add_in_pairs(terms[half:])
