"""Calls from within a user's `jax.shard_map` or `jax.set_mesh`.

There the type of an array says how it lies on the devices, and each operation needs types that agree. Neither
a model's equations nor the loops around them know of that. So a call takes those marks off its arguments,
runs as it does anywhere, and marks its results.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator, Mapping
from math import prod
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, ManualAxisType, NamedSharding, PartitionSpec

from lattice.backends.devices import resolve_devices, to_host
from lattice.core import checks
from lattice.core.arrays import Tree
from lattice.core.protocol import anatomy
from lattice.core.system import System
from lattice.inputs.stimuli import Stimulus

Answer = TypeVar("Answer")
Arguments = Mapping[str, object]  # of a public function, by name
Axes = frozenset[str]


class _Attempt(enum.Enum):
    LEAVING = enum.auto()
    STAYING = enum.auto()


_attempt: contextvars.ContextVar[_Attempt | None] = contextvars.ContextVar("mesh", default=None)


class _BoundToMeshError(ValueError):
    """A user's code reads an array on the mesh from outside, where no mark can be taken off."""


def surrounds(arguments: Arguments) -> bool:
    """Whether a call with these arguments must go through `call`."""
    mesh = _mesh_of(arguments)
    if mesh.empty or _attempt.get() is _Attempt.STAYING:
        return False
    has_devices = not isinstance(arguments.get("devices"), AbstractMesh | None)
    return has_devices or bool(mesh.explicit_axes or _varying(arguments)) or not _is_traced(arguments)


def call(function: Callable[..., Answer], arguments: Arguments) -> Answer:
    """Take off one kind of mark, and call the public function again."""
    mesh, devices = _mesh_of(arguments), arguments.get("devices")
    if traced := _is_traced(arguments):
        if not isinstance(devices, AbstractMesh | None):
            return function(**{**arguments, "devices": _as_mesh(devices, mesh)})
        if axes := _varying(arguments):
            return _on_each_device(function, arguments, axes)
        if mesh.manual_axes:  # JAX cannot differentiate a `shard_map` in which the other axes change type
            return _within_mesh(function, arguments)
    try:
        with _attempting(_Attempt.LEAVING):
            return (
                _with_automatic_axes(function, arguments, mesh) if traced else _directly(function, arguments)
            )
    except ValueError as error:
        # Within a trace, JAX meets such an array first, and its error has no class of its own.
        if not isinstance(error, _BoundToMeshError) and "AbstractMesh(" not in str(error):
            raise
        if devices is not None:
            raise ValueError(
                "devices= cannot split a run whose functions read, from outside, a JAX array on the mesh of "
                "jax.set_mesh; make that a NumPy array or a parameter, or leave devices out"
            ) from error
    return _within_mesh(function, arguments)


def check_captured(system: System, captured: object) -> None:
    """Check the arrays that a user's code reads from outside. Their marks cannot be taken off."""
    stimuli = [part for _, part in anatomy(system).parts if isinstance(part, Stimulus)]
    for kind in [*map(jax.typeof, _arrays(captured)), *(each._traced.result for each in stimuli)]:
        if kind.manual_axis_type.varying:
            raise ValueError(
                "a function of the system or of a recorder reads an array from outside that differs between "
                "the devices of jax.shard_map; make it a parameter, such as the amplitude of a Stimulus, or "
                "pass check_vma=False"
            )
        mesh = kind.sharding.mesh
        if _attempt.get() is _Attempt.LEAVING and not mesh.empty and mesh != jax.sharding.get_abstract_mesh():
            raise _BoundToMeshError


@contextlib.contextmanager
def _attempting(attempt: _Attempt) -> Iterator[None]:
    token = _attempt.set(attempt)
    try:
        yield
    finally:
        _attempt.reset(token)


def _within_mesh(function: Callable[..., Answer], arguments: Arguments) -> Answer:
    """Each device of the mesh does all the work. Types then agree by themselves."""
    with _attempting(_Attempt.STAYING):
        return function(**_map(_whole, arguments))


def _whole(array: jax.Array) -> jax.Array:
    sharding = jax.typeof(array).sharding
    return jax.reshard(array, PartitionSpec()) if any(sharding.spec) else array


def _arrays(tree: object) -> list[jax.Array]:
    return [leaf for leaf in _flatten(tree)[0] if isinstance(leaf, jax.Array)]


def _flatten(tree: object) -> tuple[list[object], jax.tree_util.PyTreeDef]:
    """Arguments are not checked yet, and JAX cannot sort a dict whose keys are of several types."""
    return jax.tree.flatten(
        tree, is_leaf=lambda node: isinstance(node, dict) and not all(isinstance(key, str) for key in node)
    )


def _map(function: Callable[[jax.Array], object], tree: Tree, kind: type[jax.Array] = jax.Array) -> Tree:
    leaves, structure = _flatten(tree)
    return structure.unflatten([function(leaf) if isinstance(leaf, kind) else leaf for leaf in leaves])


def _is_traced(arguments: Arguments) -> bool:
    """Also where only a function in the system reads what JAX transforms."""
    outermost = get_opaque_trace_state() == _OUTERMOST
    return not outermost or checks.is_traced(_arrays(arguments))


def _mesh_of(arguments: Arguments) -> AbstractMesh:
    """The current mesh. Without one, arrays may still have explicit axes."""
    if not (mesh := jax.sharding.get_abstract_mesh()).empty:
        return mesh
    meshes = (jax.typeof(array).sharding.mesh for array in _arrays(arguments))
    return next((own for own in meshes if own.explicit_axes), mesh)


def _directly(function: Callable[..., Answer], arguments: Arguments) -> Answer:
    """Leave the mesh. If an argument is split over it, the run is split over the same devices."""
    shardings = (array.sharding for array in _arrays(arguments) if not array.is_fully_replicated)
    mesh = next((each.mesh for each in shardings if isinstance(each, NamedSharding)), None)
    with jax.set_mesh(None):
        plain = dict(_map(lambda x: x if jax.typeof(x).sharding.mesh.empty else to_host(x), arguments))
        if mesh is not None and _may_split(arguments):
            plain["devices"] = list(mesh.devices.flat)
        return function(**plain)


def _may_split(arguments: Arguments) -> bool:
    return "devices" in arguments and arguments["devices"] is None and arguments["backend"] != "fused"


def _as_mesh(devices: object, mesh: AbstractMesh) -> AbstractMesh | None:
    """What `devices=` means within a program, whose devices are those of its mesh."""
    if mesh.manual_axes:
        raise ValueError(
            f"devices={devices!r} cannot be used inside jax.shard_map, where each device runs on its own; "
            "leave devices out"
        )
    chosen = resolve_devices(devices)
    if chosen is None or chosen.size != mesh.size:
        raise ValueError(
            f"devices={devices!r} must be the {mesh.size} devices of the mesh from jax.set_mesh when JAX "
            f"transforms the run; pass devices={mesh.size}, or leave it out"
        )
    return _automatic(mesh) if mesh.size > 1 else None


def _automatic(mesh: AbstractMesh) -> AbstractMesh:
    return mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))


def _with_automatic_axes(function: Callable[..., Answer], arguments: Arguments, mesh: AbstractMesh) -> Answer:
    """As `jax.sharding.auto_axes`, but a result lies as the argument of its shape does, or else is whole."""
    automatic = _automatic(mesh)
    specs = {x.shape: spec for x in _arrays(arguments) if any(spec := jax.typeof(x).sharding.spec)}
    with jax.sharding.use_abstract_mesh(automatic):
        plain = dict(_map(lambda x: jax.reshard(x, PartitionSpec()), arguments))
        if _may_split(arguments) and any(1 < _parts(spec, mesh) == mesh.size for spec in specs.values()):
            plain["devices"] = automatic
        answer = function(**plain)
    with jax.sharding.use_abstract_mesh(mesh):
        return _map(lambda x: jax.reshard(x, specs.get(x.shape, PartitionSpec())), answer)


def _parts(spec: PartitionSpec, mesh: AbstractMesh) -> int:
    return prod(mesh.shape[axis] for axis in jax.tree.leaves(tuple(spec)))


def _varying(tree: object) -> Axes:
    """The axes of a `shard_map` along which any array differs between devices."""
    return frozenset().union(*(jax.typeof(array).manual_axis_type.varying for array in _arrays(tree)))


def _on_each_device(function: Callable[..., Answer], arguments: Arguments, axes: Axes) -> Answer:
    """A run is the work of one device alone, so all of it may count as differing along these axes."""
    answer = function(**_map(functools.partial(_unmarked, axes=axes), arguments, jax.core.Tracer))
    mesh = jax.sharding.get_abstract_mesh()
    return _map(lambda x: _mark.bind(x, axes=axes | _varying(x), mesh=mesh), answer, jax.core.Tracer)


def _unmarked(array: jax.Array, axes: Axes) -> jax.Array:
    # The gradient by a number that devices share is a sum over them, which is the transpose of this cast.
    if missing := axes - _varying(array):
        array = jax.lax.pcast(array, tuple(sorted(missing, key=str)), to="varying")
    return _mark.bind(array, axes=frozenset(), mesh=jax.sharding.get_abstract_mesh())


def _marked_type(kind: ShapedArray, *, axes: Axes, mesh: AbstractMesh) -> ShapedArray:
    sharding = NamedSharding(mesh, kind.sharding.spec) if kind.sharding.mesh.empty else kind.sharding
    return kind.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=axes))


def _transposed(
    cotangent: jax.Array, array: ad.UndefinedPrimal, *, axes: Axes, mesh: AbstractMesh
) -> list[jax.Array]:
    return [_mark.bind(cotangent, axes=array.aval.manual_axis_type.varying, mesh=mesh)]


with jax.core.eval_context():
    _OUTERMOST = get_opaque_trace_state()

_mark = Primitive("mark_as_varying")  # the identity, with another type
_mark.def_impl(lambda array, *, axes, mesh: jnp.asarray(array))
_mark.def_abstract_eval(_marked_type)
ad.deflinear2(_mark, _transposed)
batching.defvectorized(_mark)
mlir.register_lowering(_mark, lambda context, array, *, axes, mesh: [array])
