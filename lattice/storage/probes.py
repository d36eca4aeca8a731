"""Test values: what code gives for fixed inputs, by which it is compared across versions.

No tolerance is absolute, so units do not matter. What rounding can do, by cancellation or through chaos, is
measured instead: the code runs again with small errors put in.
"""

import enum
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal, Var

from lattice.core.arrays import Shape, State, Tree
from lattice.core.precision import widest
from lattice.tracing.jaxprs import bare, evaluate

Readings = Mapping[str, np.ndarray]
Probe = Callable[[int], Readings]  # takes the size of the errors to put in, in roundings: 0 for none

POINTS = 96
_NUDGES = (8, -12, 20, -28)
_MARGIN = 30  # how much more than those nudges another version's rounding may do
_SCALES = np.array([*10.0 ** np.arange(-24, -1, 2), 0.03, 0.1, 0.3, 1, 2, 3, 10, 30, 100, 1e3, 1e4])


class Verdict(enum.IntEnum):
    """What a comparison shows. Of several, the highest counts."""

    SAME = enum.auto()
    UNCLEAR = enum.auto()  # the values differ, but rounding may have done that
    CHANGED = enum.auto()


class Stored(TypedDict):
    """Test values as JSON."""

    dtype: str
    values: dict[str, list[object]]


def record(probe: Probe) -> Stored:
    """What a file keeps of a probe."""
    return {"dtype": widest().name, "values": {name: values.tolist() for name, values in probe(0).items()}}


def compare_with_record(stored: Stored, probe: Probe, single: bool = False) -> Verdict:
    """Whether code gives the values that `record` took. `single` says that float32 had a part in those."""
    readings = {name: np.array(values) for name, values in stored["values"].items()}
    if stored["dtype"] == widest().name and not single:
        return compare(readings, probe)
    # The smallest test states underflow in float32, so a difference proves nothing.
    return Verdict.SAME if compare(readings, probe, single=True) is Verdict.SAME else Verdict.UNCLEAR


def compare(stored: Readings, probe: Probe, single: bool = False) -> Verdict:
    """Whether code gives the stored values. `single` says that float32 had a part in either."""
    now = probe(0)
    if {k: np.shape(v) for k, v in stored.items()} != {k: np.shape(v) for k, v in now.items()}:
        return Verdict.CHANGED
    tolerance = 1e-4 if single or widest() == np.float32 else 1e-9
    misses = {name: _distance(stored[name], values, tolerance) for name, values in now.items()}
    if not any(miss.any() for miss in misses.values()):
        return Verdict.SAME
    nudged = [probe(nudge) for nudge in _NUDGES]
    for name, miss in misses.items():
        scatter = np.max([_distance(other[name], now[name], 0) for other in nudged], axis=0)
        if now[name].dtype.kind not in "fc":  # a count or a label may hold still by chance
            scatter = scatter.max(initial=0)
        if (miss > _MARGIN * scatter).any():
            return Verdict.CHANGED
    return Verdict.UNCLEAR


def _distance(a: np.ndarray, b: np.ndarray, tolerance: float) -> np.ndarray:
    """Zero within a relative tolerance, and infinite between values that cannot be subtracted."""
    if "U" in (a.dtype.kind, b.dtype.kind):
        return np.where(a.astype(str) == b.astype(str), 0, np.inf)
    a, b = a.astype(complex), b.astype(complex)
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(abs(a - b), nan=np.inf, posinf=np.inf)
        return np.where(np.isclose(a, b, rtol=tolerance, atol=0, equal_nan=True), 0, gap)


def nudged(tree: Tree, roundings: int, single: bool = False) -> Tree:
    """Some numbers, with a relative error of so many roundings: of float32 if `single`, else their own."""

    def nudge(leaf: jax.Array) -> jax.Array:
        if not jnp.issubdtype(dtype := jnp.result_type(leaf), jnp.floating):
            return leaf
        return leaf * (1 + roundings * float(jnp.finfo(np.float32 if single else dtype).eps))

    return jax.tree.map(nudge, tree) if roundings else tree


def state_at(point: jax.Array, shapes: Mapping[str, Shape]) -> State:
    """The test state of this number. One in four is zero, where a constant shows however small it is.

    In the others, the variables have one size, or each its own, from 1e-24 to 1e4.
    """
    state = {}
    for index, (name, shape) in enumerate(sorted(shapes.items())):
        size = jnp.asarray(_SCALES)[(point + (point % 4 == 3) * index * (point // 4)) % len(_SCALES)]
        state[name] = (point % 4 > 0) * size * (2 * _pattern(shape, point + POINTS * index) - 1)
    return state


def _pattern(shape: Shape, salt: jax.Array | int) -> jax.Array:
    """Scattered numbers between 0 and 1, from arithmetic that is exact on every machine."""
    index = jnp.arange(np.prod(shape, dtype=int), dtype=np.uint32).reshape(shape)
    mixed = (index + jnp.asarray(salt, np.uint32) * np.uint32(7919)) % 10007
    return ((mixed * mixed + 6007 * mixed) % 10007 + 0.5).astype(widest()) / 10007


def at_points(function: Callable[[jax.Array], object]) -> Probe:
    """The probe of a function in JAX that takes the number of a test point, and returns any pytree."""
    return functools.partial(_read, function)


def _read(function: Callable[[jax.Array], object], roundings: int) -> Readings:
    points = np.arange(POINTS, dtype=np.int32)
    traced = jax.make_jaxpr(lambda point: function(point))(points[0])  # afresh, and not from JAX's cache

    def summaries(point: jax.Array) -> list[jax.Array]:
        return [_summary(output) for output in _evaluate(traced, point, roundings)]

    found = jax.jit(lambda points: jax.lax.map(summaries, points))(points)
    return {str(index): np.asarray(values) for index, values in enumerate(found)}


def _summary(output: jax.Array) -> jax.Array:
    """Two weighted means. That of the logarithms hears small entries beside large ones."""
    values = (jnp.real(output) + jnp.imag(output) if jnp.iscomplexobj(output) else output).astype(widest())
    weights, values = 1 + _pattern(values.shape, 0), jnp.where(jnp.isfinite(values), values, 0)
    logarithms = jnp.log(jnp.where(values == 0, 1, abs(values)))
    return jnp.stack([(weights * values).sum(), (weights * logarithms).sum()]) / max(values.size, 1)


def _evaluate(traced: ClosedJaxpr, point: jax.Array, roundings: int) -> list[jax.Array]:
    """Run a jaxpr, with errors of up to so many roundings in the result of each operation."""
    if not roundings:
        return [jnp.asarray(x) for x in evaluate(traced, point)]
    jaxpr = bare(traced)
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*traced.consts, point]))
    shares = itertools.cycle(np.random.default_rng(abs(roundings)).uniform(-1, 1, 101))

    def read(var: Var | Literal) -> jax.Array:
        return jnp.asarray(var.val, var.aval.dtype) if isinstance(var, Literal) else known[var]  # type: ignore[attr-defined]

    for equation in jaxpr.eqns:
        inputs = list(dict.fromkeys(var for var in equation.invars if isinstance(var, Var)))
        alone = type(jaxpr)([], inputs, equation.outvars, [equation], equation.effects, jaxpr.debug_info)
        results = jax.core.eval_jaxpr(alone, [], *map(read, inputs))
        known.update(zip(equation.outvars, nudged(results, round(roundings * next(shares)))))
    return [jnp.asarray(read(var)) for var in jaxpr.outvars]
