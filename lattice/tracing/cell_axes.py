"""Whether an operation keeps the cells apart, whatever it does along other axes.

`jnp.polyval` is a loop, `jnp.select` a stack and `jnp.interp` a search in a table, yet in none of them does a
cell see another. To tell that, the axes of the cells are followed through each operation. In an array of any
shape they are known by their *stride*: so many elements in C order belong to one cell before the next begins.
"""

from collections.abc import Sequence
from math import prod

from jax.extend.core import JaxprEqn, Var, jaxprs_in_params

from lattice.tracing.flat_trace import ELEMENTWISE, WRAPPERS, shape_of
from lattice.tracing.jaxprs import AnyJaxpr, expanded

Strides = list[int | None]  # for each of several values. None if it does not follow a cell's own state
Axes = list[int]

# The parameter that names the axes along which an operation works.
_ALONG = {"concatenate": "dimension", "sort": "dimension", "rev": "dimensions", "split": "axis"}
_ALONG |= dict.fromkeys(("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"), "axis")
_DROPPING = {"squeeze": "dimensions", "unstack": "axis", "argmax": "axes", "argmin": "axes"}
_DROPPING |= {f"reduce_{kind}": "axes" for kind in ("sum", "prod", "max", "min", "and", "or", "xor")}


class Mixes(Exception):
    """In the operation, cells read each other."""


class Unreadable(Mixes):
    """They may, and if they do, it cannot be told where. The argument is the operation's name."""


def strides_after(equation: JaxprEqn, strides: Strides, cells: int) -> Strides:
    """The strides of an operation's results, from those of its inputs. Raises `Mixes` if they have none."""
    name, params = equation.primitive.name, equation.params
    if all(stride is None for stride in strides):
        return [None] * len(equation.outvars)
    if name == "optimization_barrier" or (name == "reshape" and params["dimensions"] is None):
        return strides[: len(equation.outvars)]
    if name in WRAPPERS:
        return _through(next(iter(jaxprs_in_params(params))), strides, cells)
    if (operations := expanded(equation)) is not None:
        return _through(operations, strides, cells)
    if name in ("scan", "while", "cond"):
        try:
            return {"scan": _scan, "while": _while, "cond": _cond}[name](equation, strides, cells)
        except Mixes as mixing:
            raise Unreadable(name) from mixing
    found = [
        _axes_after(equation, position, _axes(shape_of(equation.invars[position]), stride, cells))
        for position, stride in enumerate(strides)
        if stride is not None
    ]
    return [_agreed([_stride(shape_of(x), axes, cells) for axes in found]) for x in equation.outvars]


def _axes(shape: Sequence[int], stride: int, cells: int) -> Axes:
    """The axes of the cells, but for those of length 1."""
    axes = [i for i, side in enumerate(shape) if side > 1 and stride <= prod(shape[i + 1 :]) < stride * cells]
    if _stride(shape, axes, cells) != stride:
        raise Mixes
    return axes


def _stride(shape: Sequence[int], axes: Axes, cells: int) -> int:
    """The inverse. The axes must be whole, in order, and beside each other."""
    whole = axes and prod(shape[axis] for axis in axes) == prod(shape[axes[0] : axes[-1] + 1]) == cells
    if not whole or axes != sorted(axes):
        raise Mixes
    return prod(shape[axes[-1] + 1 :])


def _agreed(strides: Sequence[int | None]) -> int | None:
    if len(known := set(strides) - {None}) > 1:
        raise Mixes
    return next(iter(known), None)


def _axes_after(equation: JaxprEqn, position: int, axes: Axes) -> Axes:
    """Where these axes of one input lie in the results. Whether they keep their length is checked later."""
    name, params = equation.primitive.name, equation.params
    before = shape_of(equation.invars[position])
    if name in ELEMENTWISE or name in ("slice", "dynamic_slice"):
        return axes
    if name in _ALONG:
        return _apart_from(params[_ALONG[name]], axes)
    if name in _DROPPING:
        return _among(_others(len(before), _listed(params[_DROPPING[name]])), axes)
    match name:
        case "broadcast_in_dim":
            return [params["broadcast_dimensions"][axis] for axis in axes]
        case "transpose":
            return _among(params["permutation"], axes)
        case "stack":
            return [axis + (axis >= params["axis"]) for axis in axes]
        case "pad":
            return _apart_from([i for i, widths in enumerate(params["padding_config"]) if any(widths)], axes)
        case "dynamic_update_slice":
            update, whole = shape_of(equation.invars[1]), shape_of(equation.outvars[0])
            return _apart_from([i for i, side in enumerate(update) if side != whole[i]], axes)
        case "dot_general":
            return _in_product(equation, position, axes)
        case "gather":
            return _in_gather(equation, position, axes)
        case "fft":
            return _apart_from(range(len(before) - len(params["fft_lengths"]), len(before)), axes)
    if name.startswith("scatter"):
        return _in_scatter(equation, position, axes)
    if name == "conv_general_dilated" or name.startswith("reduce_window"):
        raise Mixes
    raise Unreadable(name)


def _listed(axes: int | Sequence[int]) -> Sequence[int]:
    return axes if isinstance(axes, Sequence) else [axes]


def _others(rank: int, axes: Sequence[int]) -> Axes:
    return [axis for axis in range(rank) if axis not in axes]


def _apart_from(touched: int | Sequence[int], axes: Axes) -> Axes:
    if not set(axes).isdisjoint(_listed(touched)):
        raise Mixes
    return axes


def _among(kept: Sequence[int | None], axes: Axes) -> Axes:
    """The places of the axes in a list of those that are kept."""
    if not set(axes) <= set(kept):
        raise Mixes
    return [kept.index(axis) for axis in axes]


def _in_product(equation: JaxprEqn, position: int, axes: Axes) -> Axes:
    summed, shared = equation.params["dimension_numbers"]
    free = [_others(len(shape_of(x)), (*summed[i], *shared[i])) for i, x in enumerate(equation.invars)]
    return _among([*shared[position], *[None] * (position * len(free[0])), *free[position]], axes)


def _in_gather(equation: JaxprEqn, position: int, axes: Axes) -> Axes:
    numbers = equation.params["dimension_numbers"]
    by_index = _others(len(shape_of(equation.outvars[0])), numbers.offset_dims)
    if position == 1:
        return [by_index[axis] for axis in _among(range(len(by_index)), axes)]
    rank = len(shape_of(equation.invars[0]))
    sliced = _others(rank, (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims))
    places = [*numbers.offset_dims, *(by_index[axis] for axis in numbers.start_indices_batching_dims)]
    return [places[i] for i in _among([*sliced, *numbers.operand_batching_dims], axes)]


def _in_scatter(equation: JaxprEqn, position: int, axes: Axes) -> Axes:
    numbers, whole = equation.params["dimension_numbers"], shape_of(equation.outvars[0])
    window = _others(len(whole), (*numbers.inserted_window_dims, *numbers.operand_batching_dims))
    if position == 0:  # which stays in its place
        return axes
    if position == 1:
        raise Unreadable(equation.primitive.name)
    return [window[i] for i in _among(numbers.update_window_dims, axes)]


def _through(jaxpr: AnyJaxpr, strides: Strides, cells: int) -> Strides:
    known = dict(zip(jaxpr.invars, strides))

    def read(atoms: Sequence[object]) -> Strides:
        return [known.get(atom) if isinstance(atom, Var) else None for atom in atoms]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, strides_after(equation, read(equation.invars), cells)))
    return read(jaxpr.outvars)


def _looped(body: AnyJaxpr, strides: Strides, carry: slice, cells: int) -> Strides:
    """The results of a loop's body, whose first ones come back to it as these of its inputs."""
    strides = list(strides)
    while True:
        results = _through(body, strides, cells)
        carried = [_agreed(both) for both in zip(strides[carry], results)]
        if carried == strides[carry]:
            return carried + results[len(carried) :]
        strides[carry] = carried


def _scan(equation: JaxprEqn, strides: Strides, cells: int) -> Strides:
    # The versions of JAX describe the arguments differently. Those that are scanned have one more axis.
    body = equation.params["jaxpr"]
    scanned = [i for i, (x, y) in enumerate(zip(equation.invars, body.invars)) if shape_of(x) != shape_of(y)]
    for position in scanned:
        if (stride := strides[position]) is not None:
            _apart_from(0, _axes(shape_of(equation.invars[position]), stride, cells))
    carried = sum(shape_of(x) == shape_of(y) for x, y in zip(equation.outvars, body.outvars))
    end = len(strides) - len(scanned)
    return _looped(body, strides, slice(end - carried, end), cells)


def _while(equation: JaxprEqn, strides: Strides, cells: int) -> Strides:
    params = equation.params
    for_test, for_body = strides[: params["cond_nconsts"]], strides[params["cond_nconsts"] :]
    carry = slice(params["body_nconsts"], None)
    results = _looped(params["body_jaxpr"], for_body, carry, cells)
    # Under `vmap` each cell has its own test, on which all that it carries then depends.
    if _through(params["cond_jaxpr"], for_test + results, cells) != [None]:
        tested = _axes(shape_of(params["cond_jaxpr"].outvars[0]), 1, cells)
        for_body[carry] = [_stride(shape_of(x), tested, cells) for x in equation.outvars]
        results = _looped(params["body_jaxpr"], for_body, carry, cells)
    return results


def _cond(equation: JaxprEqn, strides: Strides, cells: int) -> Strides:
    branches = [_through(branch, strides[1:], cells) for branch in equation.params["branches"]]
    return [_agreed(each) for each in zip(*branches)]
