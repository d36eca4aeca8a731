"""Call a compiled body for many steps at a time, through `jax.ffi`."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from lattice_kernels.build import register
from lattice_kernels.errors import CannotFuse
from lattice_kernels.operations import TYPES
from lattice_kernels.program import Program
from lattice_kernels.source import Source
from lattice_kernels.sums.exchange import Fanout, Sparse

Arrays = Sequence[jax.Array]
_RARITY = 256  # as in templates/call.h


@dataclass(frozen=True, eq=False)
class Tap:
    """Copy member `index` of the carry out of the loop: after `wait` steps, then every `every` steps.

    `cells` are flat indices in rising order, or None for all. A past cannot be tapped. If `every` is 1, the
    copies may be followed by `spare` rows, which the caller must fill.
    """

    index: int
    every: int
    wait: int | np.integer | np.ndarray | jax.Array
    cells: np.ndarray | None = None
    spare: int = 0


class Loop:
    """A body compiled to C++. It works under `jit` and `vmap`, but has no derivative.

    Args:
        body: `(carry, step) -> (carry, summands)`. All arrays have one shape, and the first of the carry
            has the type of the arithmetic. Each summand is added up over the cells at every step.
            Members of the carry with one more axis are pasts: see pasts.py.
        carry: Arrays of the right shape and types.
        step: A step count of the right type.

    Raises:
        CannotFuse: If the body holds an unsupported operation, or no compiler works.
    """

    def __init__(
        self, body: Callable[[Arrays, jax.Array], tuple[Arrays, Arrays]], carry: Arrays, step: jax.Array
    ) -> None:
        self._program = Program.from_jaxpr(jax.make_jaxpr(body)(list(carry), step))
        self._source = Source(self._program)
        if prod(self._program.cells) >= 2**30:
            raise CannotFuse("it takes fewer than 2**30 cells")
        text = self._source.text()
        self._digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        self._target = register(text, TYPES[str(self._program.carry[0].dtype)])

    @property
    def bytes_per_step(self) -> int:
        """The memory that each step of a call takes for the values that XLA prepares."""
        return sum(8 * prod(value.shape) for value in self._program.given if value.timed)

    @property
    def work_per_step(self) -> float:
        """Roughly the operations of a step. Fewer cells than a few vectors hold are no quicker."""
        return self._operations * max(prod(self._program.cells), 32)

    @property
    def _operations(self) -> float:
        """For one cell in one step."""
        source, cells = self._source, prod(self._program.cells)
        edges = 0.0
        for pattern, _ in source.tables:
            listed = pattern.sources if isinstance(pattern, Sparse) else [0]
            walked = len(pattern.targets) / _RARITY if isinstance(pattern, Fanout) else len(listed)
            edges += walked * len(source.phases.exchanges)
        return source.operations + 15 * (edges + source.series.edges) / cells + source.pair_operations * cells

    def __call__(
        self, carry: Arrays, first: jax.Array, steps: int, taps: Sequence[Tap] = ()
    ) -> tuple[Arrays, jax.Array, Arrays]:
        """Take `steps` steps, numbered from `first`.

        Returns:
            The carry, the sums with shape (steps, summands), and for each tap its copies with shape
            (ceil(steps / every), cells). A last copy that was not due is zero.
        """
        program, cells = self._program, self._program.cells
        settings = [steps, *self._extents(), len(taps)]
        places = [i for i in range(len(carry)) if i not in program.pasts]
        pasts, carry = [carry[i] for i in program.pasts], [carry[i] for i in places]
        counts = first + jnp.arange(steps + bool(self._source.previews), dtype=first.dtype)
        operands: list[ArrayLike] = [*carry, *self._given(counts), *pasts]
        for pattern, weights in self._source.tables:
            factors = program.evaluate(weights, first)[0] if weights else np.zeros(1, carry[0].dtype)
            lists = pattern if isinstance(pattern, Sparse) else Sparse(np.zeros(1), np.zeros(1))
            if isinstance(pattern, Fanout):  # a kernel takes its targets in place of the sources
                lists = Sparse(pattern.offsets, pattern.targets)
            operands += [lists.offsets.astype(np.int32), lists.sources.astype(np.int32), factors]
        operands += self._source.series.operands(first)
        summands = len(program.results) - len(carry)
        results = [jax.ShapeDtypeStruct(cells, array.dtype) for array in carry]
        results.append(jax.ShapeDtypeStruct((steps, summands), jax.dtypes.canonicalize_dtype(float)))
        results += [jax.ShapeDtypeStruct(past.shape, past.dtype) for past in pasts]
        for tap in taps:
            index = places.index(tap.index)
            count = prod(cells) if tap.cells is None else len(tap.cells)
            settings += [index, min(tap.every, steps + 1), count, tap.cells is not None]
            chosen = np.zeros(1) if tap.cells is None else tap.cells
            operands += [jnp.minimum(tap.wait, steps + 1).astype(np.int32), chosen.astype(np.int32)]
            results.append(
                jax.ShapeDtypeStruct((-(-steps // tap.every) + tap.spare, count), carry[index].dtype)
            )
        call = jax.ffi.ffi_call(self._target, results, vmap_method="expand_dims")
        # The kernel ignores both attributes. They tell a reader of the jaxpr its cost per cell, and its code.
        operations = float(steps * self._operations)
        outputs = call(np.array(settings, np.int32), *operands, operations=operations, source=self._digest)
        totals, arrays = outputs[len(carry)], [*outputs[: len(carry)], *outputs[len(carry) + 1 :]]
        after = dict(zip([*places, *program.pasts], arrays))
        return [after[i] for i in sorted(after)], totals, arrays[len(after) :]

    def _extents(self) -> tuple[int, ...]:
        """The shape in three axes, leading ones first."""
        cells = self._program.cells
        return (1, 1, 1, *cells)[-3:] if len(cells) <= 3 else (1, 1, prod(cells))

    def _given(self, steps: jax.Array) -> list[jax.Array]:
        """The fields, feeds, uniforms and streams, and then for each step the row that it reads of each feed.

        Those that change have one entry per step, except for tapes.
        """
        program, feeds = self._program, self._source.groups["feeds"]
        given = [value for name, group in self._source.groups.items() if name != "carry" for value in group]
        wanted = [value.inputs[0] if value.is_taped else value for value in given]
        mask = f"int{8 * program.carry[0].dtype.itemsize}"  # as wide as the numbers that it chooses among

        def at(step: jax.Array, index: jax.Array) -> list[jax.Array]:
            arrays = map(jnp.asarray, program.evaluate(wanted, step))
            spread = (
                jnp.broadcast_to(a, program.cells) if a.size > 1 and not value.is_taped else a
                for a, value in zip(arrays, given)
            )
            rows = [program.evaluate(v.inputs[1:], step)[0] if v.is_taped else index for v in feeds]
            return [*(a.astype(mask) if a.dtype == bool else a for a in spread), jnp.array(rows, jnp.int32)]

        axes = [0 if value.timed else None for value in wanted]
        *arrays, rows = jax.vmap(at, out_axes=[*axes, 0])(steps, jnp.arange(len(steps), dtype=jnp.int32))
        return [*arrays, rows] if feeds else arrays
