"""Regular lattices, on which each cell hears the cells at the same offsets."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import field
from math import prod
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from lattice.core import checks
from lattice.core.arrays import Array, Shape
from lattice.core.component import STATIC, TABLE, brief, with_fields
from lattice.core.correlation import Kernel
from lattice.core.operators import Lagged, Offsets, Wiring
from lattice.topologies.base import Topology
from lattice.topologies.boundaries import Boundary, Ends, Mask, as_written, ends_of, fixed_values
from lattice.topologies.graph import check_memory
from lattice.topologies.neighbourhoods import check_neighbourhood, neighbourhood


class Grid(Topology):
    """Made by `grid`, `chain` and `ring`. `kernel` holds the weights, if they were given as an array."""

    sides: tuple[int, ...] = field(metadata=STATIC)
    _ends: Ends = field(metadata=STATIC)
    directed: bool = False
    _neighbourhood: str = "nearest"
    _radius: float = field(default=1.0, metadata=STATIC)
    _mask: Mask | None = field(default=None, metadata=STATIC)
    kernel: Array | None = field(default=None, metadata=TABLE)
    _sums: str = "auto"
    # The offsets of the kernel that are edges, once each edge has a delay. Until then, those that are not 0.
    _support: Mask | None = field(default=None, metadata=STATIC)

    def _check(self) -> None:
        checks.one_of("sums", self._sums, ("auto", "direct"))
        check_neighbourhood(self._neighbourhood, self._radius, len(self.sides))
        if self.kernel is not None:
            sides = np.shape(self.kernel)
            if len(sides) != len(self.sides):
                raise ValueError(f"kernel must have {len(self.sides)} axes like its grid, got shape {sides}")
            if not all(side % 2 for side in sides):
                raise ValueError(
                    f"kernel must have odd sides, so that it has a centre, got shape {sides}; pad it with "
                    "zeros"
                )
            if self._support is not None and not self._fits(self._support.inside):
                raise ValueError(
                    "this kernel has weights where the grid has no edges, and so no delays for them; replace "
                    "delay= in the same call, with one for each of the `edges` of a grid with the new kernel"
                )

    def _fits(self, support: np.ndarray) -> bool:
        if self.kernel is None or np.shape(self.kernel) != support.shape:
            return False
        return checks.is_traced(self.kernel) or not np.asarray(self.kernel)[~support].any()

    @property
    def _edges_are_known(self) -> bool:
        return self._support is not None or not checks.is_traced(self.kernel)

    def _with_edges_fixed(self, fixed: bool) -> Self:
        if not fixed:
            return self if self._support is None else with_fields(self, _support=None)
        if self.kernel is None or self._support is not None or checks.is_traced(self.kernel):
            return self
        support = np.asarray(self.kernel) != 0
        return with_fields(self, _support=Mask(support, support.shape)) if support.any() else self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sides

    @property
    def periodic(self) -> bool:
        """Whether all axes are."""
        return all(lower == "periodic" for lower, _ in self._ends)

    @property
    def mask(self) -> np.ndarray | None:
        """The cells that take part, or None for all."""
        return None if self._mask is None else self._mask.inside

    @property
    def n_edges(self) -> int:
        return int(self._edge_counts().sum())

    @property
    def edges(self) -> np.ndarray:
        if any(values is not None for ends in self._operator().fixed for values in ends):
            warnings.warn(
                "The fixed values of a boundary are no cells, so `edges` and lt.graph leave them out, as if "
                'it were "no-flux". To keep them, give the coupling the grid itself.',
                stacklevel=2,
            )
        return self._pairs()

    def _pairs(self) -> np.ndarray:
        count = self.n_edges
        check_memory(count + self.n)  # the numbers of the cells take as much as one edge each
        cells = np.arange(self.n).reshape(self.shape)
        if self.mask is not None:
            cells[~self.mask] = -1
        pairs, end = np.empty((count, 2), int), 0
        for sources in self._shifted(cells, beyond=-1):
            inside = (sources >= 0) & (cells >= 0)
            start, end = end, end + int(np.count_nonzero(inside))
            pairs[start:end, 0] = sources[inside]
            pairs[start:end, 1] = cells[inside]
        return pairs

    @property
    def weights(self) -> np.ndarray | None:
        """One for each row of `edges`, or None if the kernel has a name and its weights are 1."""
        kernel = self._known_kernel()
        values = kernel.weights if self._support is None else self.kernel
        weights = np.asarray(values)[tuple((kernel.offsets + kernel.reach).T)]
        if self.kernel is None and np.all(weights == 1):
            return None
        counts = self._edge_counts()
        check_memory(counts.sum())
        return np.repeat(weights, counts.astype(int))

    def _known_kernel(self) -> Kernel:
        """A kernel whose zeros are no edges: its present values, unless the edges are fixed."""
        if self._support is not None:
            return Kernel(self._support.inside.astype(float), static=True)
        if checks.is_traced(self.kernel):
            raise TypeError("the edges of a grid are not known while its kernel is traced by JAX")
        return Kernel(np.asarray(self._operator().kernel.weights), static=True)

    def _edge_counts(self) -> np.ndarray:
        """The number of edges at each offset."""
        if self.mask is not None:
            return np.array(
                [np.count_nonzero(self.mask & there) for there in self._shifted(self.mask, False)]
            )
        lost = np.abs(self._known_kernel().offsets) * np.logical_not(self._operator().periodic)
        return np.array([prod(row) for row in np.maximum(self.sides - lost, 0).tolist()], object)

    def _shifted(self, values: np.ndarray, beyond: int) -> Iterator[np.ndarray]:
        """What each cell finds at each offset."""
        kernel = self._known_kernel()
        for axis, wraps in enumerate(self._operator().periodic):
            widths = [(reach * (other == axis),) * 2 for other, reach in enumerate(kernel.reach)]
            values = (
                np.pad(values, widths, "wrap") if wraps else np.pad(values, widths, constant_values=beyond)
            )
        for start in kernel.offsets + kernel.reach:
            yield values[tuple(map(slice, start, start + self.sides))]

    def _operator(self) -> Offsets:
        if self.kernel is None:
            weights = neighbourhood(self._neighbourhood, self._radius, len(self.sides), self.directed)
            kernel = Kernel(weights, static=True)
        else:
            kernel = Kernel(self.kernel, static=False)
        periodic = tuple(lower == "periodic" for lower, _ in self._ends)
        fixed = tuple((fixed_values(lower), fixed_values(upper)) for lower, upper in self._ends)
        return Offsets(self.sides, kernel, periodic, fixed, self.mask, self._sums == "direct")

    def _lagged(self, lags: jax.Array, points: int) -> Lagged:
        if self.kernel is None:
            return Lagged(Wiring(self.n, self._pairs()), self.weights, lags, points)
        numbers = np.arange(1.0, np.size(self.kernel) + 1).reshape(np.shape(self.kernel))
        full = with_fields(self, kernel=numbers)
        weights = jnp.ravel(self.kernel)[np.asarray(full.weights, int) - 1]
        if self._support is not None:
            # A traced kernel cannot be refused, so a weight that has no delay makes the run NaN.
            strays = jnp.any(jnp.where(self._support.inside, 0, self.kernel) != 0)
            return Lagged(Wiring(self.n, self._pairs()), weights, jnp.where(strays, jnp.nan, lags), points)
        # The grid was built with a traced kernel, whose zeros are known only at run time. So all are wired.
        present = weights != 0
        spread = lags[jnp.clip(jnp.cumsum(present) - 1, 0, len(lags) - 1)]
        spread = jnp.where(present.sum() == len(lags), spread, jnp.nan)
        return Lagged(Wiring(self.n, full._pairs()), weights, spread, points, present)

    def _options(self) -> dict[str, object]:
        """The keyword arguments of `grid` that are not at their defaults."""
        name = None if self._neighbourhood == "nearest" else self._neighbourhood
        options = {
            "kernel": name if self.kernel is None else self.kernel,
            "radius": None
            if self._radius == 1
            else int(self._radius)
            if self._radius % 1 == 0
            else self._radius,
            "mask": self.mask,
            "sums": None if self._sums == "auto" else self._sums,
        }
        return {name: value for name, value in options.items() if value is not None}

    def __repr__(self) -> str:
        options = "".join(f", {name}={brief(value)}" for name, value in self._options().items())
        if self.directed:
            return f"{'ring' if self.periodic else 'chain'}({self.n}, directed=True{options})"
        return f"grid({self.sides}, boundary={as_written(self._ends)!r}{options})"


def grid(
    shape: int | Sequence[int],
    boundary: Boundary = "periodic",
    *,
    kernel: str | ArrayLike | None = None,
    radius: float | None = None,
    mask: ArrayLike | None = None,
    sums: str = "auto",
) -> Topology:
    """A lattice of one, two or three dimensions. By default each cell hears its nearest neighbours.

    Args:
        shape: The length of each side.
        boundary: "periodic" joins opposite edges, so every cell has two inputs per axis: on a side of 2 both
            are the other cell, and on a side of 1 both are the cell itself. With "no-flux", cells at an edge
            have fewer inputs. A number, or a dict of them by variable, is the fixed value of the cells beyond
            the edge. A tuple has one boundary for each axis, which may be a pair for its two ends.
        kernel: An array with odd sides that weights the cell at each offset from its centre, as in
            `scipy.ndimage.correlate`. It is a parameter, such as "gap.kernel". Or a name: "moore" for the 8
            cells around (26 in three dimensions), "9-point" for the weights with which `Electrical` gives
            the 9-point Laplacian, or "hexagonal" for 6 neighbours.
        radius: A cell hears all others within this Euclidean distance, or with "moore" within this many
            steps along each axis.
        mask: True at the cells that take part. The others neither send nor receive, and recorders leave them
            out of their statistics.
        sums: With "auto", an array of more than 49 unequal weights is applied by Fourier transform, whose
            rounding is relative to the largest value on the grid. With "direct" it is summed term by term,
            which is slower, and keeps the digits of small values such as those ahead of a front.

    Example:
        lt.grid((256, 256), boundary=("periodic", 0.0), kernel="9-point")
    """
    given = np.atleast_1d(np.asarray(shape, object))
    if not 1 <= len(given) <= 3:
        raise ValueError(f"the shape of a grid must have 1, 2 or 3 sides, got {shape}")
    sides = tuple(checks.whole("each side of a grid's shape", side, 1) for side in given)
    return _checked_grid(sides, boundary, False, kernel, radius, mask, sums)


def chain(n: int, directed: bool = False, *, radius: int = 1) -> Topology:
    """`n` cells in a line with open ends, each of which hears `radius` cells on either side.

    If `directed`, cell i feeds cells i + 1 to i + `radius` only.
    """
    n, radius = checks.whole("n", n, 1), checks.whole("radius", radius, 1)
    if radius > (most := max(n - 1, 1)):
        raise ValueError(f"radius must be at most {most} in a chain of {n} cells, got {radius}")
    return _checked_grid((n,), "no-flux", bool(directed), radius=radius)


def ring(n: int, directed: bool = False, *, radius: int = 1) -> Topology:
    """`n` cells in a circle, each of which hears `radius` cells on either side.

    If `directed`, cell i feeds cells i + 1 to i + `radius` only.
    """
    n, radius = checks.whole("n", n, 1), checks.whole("radius", radius, 1)
    if radius > (most := max(n - 1 if directed else (n - 1) // 2, 1)):
        raise ValueError(
            f"radius must be at most {most} in a ring of {n} cells, got {radius}, with which a cell would "
            f"hear another twice, or itself; for every other cell once, use lt.all_to_all({n})"
        )
    return _checked_grid((n,), "periodic", bool(directed), radius=radius)


def _checked_grid(
    sides: Shape,
    boundary: Boundary,
    directed: bool,
    kernel: str | ArrayLike | None = None,
    radius: float | None = None,
    mask: ArrayLike | None = None,
    sums: str = "auto",
) -> Grid:
    name, weights = (kernel, None) if isinstance(kernel, str) else ("nearest", kernel)
    if weights is not None and radius is not None:
        raise ValueError("a kernel of weights sets its own reach, so leave radius out")
    if checks.is_traced(radius):
        raise TypeError("radius sets the size of the computation, so it cannot be traced by jit or vmap")
    return Grid(
        sides,
        ends_of(boundary, len(sides)),
        directed,
        name,
        1.0 if radius is None else checks.single("radius", radius),
        None if mask is None else Mask(mask, sides),
        None if weights is None else checks.finite("kernel", weights),
        sums,
    )


def grid_fields(topology: Grid) -> dict[str, object]:
    """What a file holds of a grid. Format 1 has only the first three fields."""
    fields: dict[str, object] = {
        "shape": topology.sides,
        "periodic": topology.periodic,
        "directed": topology.directed,
    }
    if (support := topology._support) and not np.array_equal(
        support.inside, np.asarray(topology.kernel) != 0
    ):
        fields["support"] = support.inside
    if (boundary := as_written(topology._ends)) not in ("periodic", "no-flux"):
        return fields | {"boundary": boundary} | topology._options()
    return fields | topology._options()


def grid_from_fields(
    shape: Shape,
    periodic: bool,
    directed: bool,
    boundary: Boundary | None = None,
    kernel: str | ArrayLike | None = None,
    radius: float | None = None,
    mask: ArrayLike | None = None,
    sums: str = "auto",
    support: ArrayLike | None = None,
) -> Grid:
    """Undo `grid_fields`."""
    if boundary is None:
        boundary = "periodic" if periodic else "no-flux"
    made = _checked_grid(shape, boundary, directed, kernel, radius, mask, sums)
    return made if support is None else with_fields(made, _support=Mask(support, np.shape(support)))
