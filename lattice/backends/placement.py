"""The choice between the host and an accelerator. docs/cuda.md states the rule.

Every call that loops does its work inside a `Placement`, which makes the device of its choice JAX's default.
So `platform.on_cpu()` tells the device in use, JAX keeps its traces apart by it, and the results are not
committed to it. Arrays that an earlier call left on the other device follow by themselves.
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from math import inf
from typing import NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxprs_in_params, take_current_trace
from jax.interpreters import ad, mlir
from jax.sharding import Mesh

from lattice.backends.step_work import survey_step
from lattice.core import checks, platform
from lattice.core.arrays import Tree
from lattice.core.protocol import Setting
from lattice.core.system import System
from lattice.tracing.jaxprs import AnyJaxpr
from lattice.tracing.primitives import define_batching

BACKENDS = ("auto", "xla", "fused")

# The operations in a step, up to which the host is the faster. It is an estimate: the launches of a step
# take a GPU about 10 microseconds, in which `fused` does so many. See also simulation/pace.py.
HOST_WORK = 500_000

# While it is set, a function is traced only to find its loops. It is a part of the key of JAX's caches.
_surveying = jax.make_user_context(default_value=False)

Members = Callable[[System, Setting], float]


class Placement(contextlib.ExitStack):
    """The device of one call. It holds from the choice until the block ends.

    Args:
        backend: What the user asked for.
        arguments: The user's pytrees, whose arrays may be committed to a device or transformed.
        mesh: The user's `devices=`.
        members: How many copies of the system take each step together, as tangents do.
    """

    def __init__(
        self,
        backend: str = "auto",
        arguments: object = None,
        mesh: Mesh | None = None,
        members: Members = lambda system, setting: 1,
    ) -> None:
        super().__init__()
        self.backend, self.arguments, self.mesh, self.members = backend, arguments, mesh, members
        self.device = platform.current_device()
        self._is_settled = False

    @property
    def kind(self) -> str:
        """What results call the device: "cpu" or "gpu"."""
        return platform.kind_of(self.device)

    def choose_for_run(self, system: System, setting: Setting) -> None:
        """Choose for the loop of a checked system, before any array is made for it."""
        if self._is_settled:
            return
        self._is_settled = True
        if is_surveying():
            self._announce(system, setting)
        elif bound := self._follow_user():
            self._refuse_fused(bound)
        elif not self._is_open():
            self._refuse_fused("JAX was started without one; add it, as in JAX_PLATFORMS=cuda,cpu")
        elif self.backend != "xla":
            work = self._announce(system, setting) if _runs_at_once() else inf
            if work == inf:
                self._refuse_fused(_UNDER_TRANSFORMATION)
            elif self.backend == "fused" or work <= HOST_WORK:
                self._move_to(platform.host_device())

    def choose_for_batches(
        self, function: Callable[..., object], system: System, points: Mapping[str, np.ndarray], size: float
    ) -> None:
        """Choose for `function(system, point)` at all these points, of which `size` at most run at once."""
        if self._follow_user() or not self._is_open():
            return
        try:
            with _surveying(True), jax.default_device(platform.host_device()), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                traced = jax.make_jaxpr(lambda *both: _arrays_in(function(*both)))(
                    system, {name: values[0] for name, values in points.items()}
                )
        except Exception:  # the trace for the work itself meets it again, and explains it
            self._move_to(platform.host_device())
            return
        self.arguments, loops = traced.consts, list(_loops_in(traced))
        backends, members = {loop.backend for loop in loops}, min(size, *map(len, points.values()))
        if self._follow_user() or not loops:
            return
        is_small = members * max(loop.work for loop in loops) <= HOST_WORK
        if "fused" in backends or (is_small and "xla" not in backends):
            self._move_to(platform.host_device())

    def choose_for_search(self) -> None:
        """Choose for an iteration that returns to Python after each small step: the host, if it is free."""
        if not self._follow_user() and self._is_open():
            self._move_to(platform.host_device())

    def again(self) -> contextlib.AbstractContextManager[object]:
        """A later block on the same device."""
        return (
            contextlib.nullcontext()
            if self.device == platform.current_device()
            else jax.default_device(self.device)
        )

    def gathered(self, tree: Tree) -> Tree:
        """Without arrays that are committed elsewhere, which would draw the work away from `devices=`."""
        if self.mesh is None or self.mesh.size > 1 or _committed_to(tree) in (None, self.device):
            return tree
        return jax.tree.map(lambda x: jax.device_put(x, self.device) if _is_committed(x) else x, tree)

    def _is_open(self) -> bool:
        """Whether there is a choice."""
        return not platform.is_cpu(self.device) and platform.host_device() is not None

    def _follow_user(self) -> str | None:
        """Take the device that the user chose, if any, and say how that was done."""
        if isinstance(self.mesh, Mesh):  # and not the abstract one of a user's program
            device, cause = self.mesh.local_devices[0], "devices= names"
        elif device := _committed_to(self.arguments):
            cause = "some of the arrays are committed to"
        elif device := platform.chosen_device():
            cause = "jax.default_device or JAX_DEFAULT_DEVICE names"
        else:
            return None
        if platform.kind_of(device) != self.kind or (self.mesh is not None and self.mesh.size == 1):
            self._move_to(device)
        self.device = device
        return f"{cause} {device}"

    def _move_to(self, device: jax.Device) -> None:
        self.device = device
        self.enter_context(self.again())

    def _refuse_fused(self, cause: str) -> None:
        if self.backend == "fused" and not platform.is_cpu(self.device):
            raise ValueError(f'backend="fused" runs on the CPU only, but {cause}. Or use backend="auto".')

    def _announce(self, system: System, setting: Setting) -> float:
        """The work of a step, with all members of a `vmap`. It is infinite if the loop cannot be moved."""
        with jax.default_device(platform.host_device()):
            work, captured = survey_step(system, setting, HOST_WORK)
        loop = _Loop(work * self.members(system, setting), checks.one_of("backend", self.backend, BACKENDS))
        leaves = jax.tree.leaves((self.arguments, system, setting, captured))
        total = _loop_p.bind(*_arrays_in(leaves), loop=loop)
        return inf if checks.is_traced(total) else float(total)


_UNDER_TRANSFORMATION = (
    "under jit or a derivative, or with arrays committed to an accelerator, a run cannot leave the device of "
    'its caller. Call the transformed function inside `with jax.default_device("cpu"):`'
)


@contextlib.contextmanager
def for_batches(
    function: Callable[..., object],
    system: System,
    points: Mapping[str, np.ndarray],
    size: int | None = None,
    mesh: Mesh | None = None,
) -> Iterator[Placement]:
    """A block in which to make and run `Batches` with these arguments."""
    with Placement(arguments=system, mesh=mesh) as placement:
        placement.choose_for_batches(
            function, system, points, inf if size is None else checks.whole("batch", size, 1)
        )
        yield placement


@contextlib.contextmanager
def for_search() -> Iterator[None]:
    """A block, or a decorator, for Newton's method and the like."""
    with Placement() as placement:
        placement.choose_for_search()
        yield


def is_surveying() -> bool:
    """Whether the present trace will never run, so that it needs no kernel."""
    return _surveying.value


def _runs_at_once() -> bool:
    """Whether no transformation but `vmap` is at work.

    What `jit` compiles runs where its caller does, and so does the way back of a gradient. The arguments
    cannot tell, since a recorder's function may close over what is differentiated.
    """
    with take_current_trace() as trace:
        while hasattr(trace, "axis_data"):  # that of a vmap
            trace = trace.parent_trace
    return not (hasattr(trace, "parent_trace") or checks.is_transformed(()))


def _arrays_in(tree: object) -> list[jax.Array]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]


def _is_committed(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) and leaf.committed


def _committed_to(tree: object) -> jax.Device | None:
    """A device that the user has put some of these arrays on."""
    for leaf in filter(_is_committed, jax.tree.leaves(tree)):
        return min(leaf.sharding.addressable_devices, key=lambda device: device.id)
    return None


class _Loop(NamedTuple):
    """What a loop asks for."""

    work: float  # of one step
    backend: str


# An operation that stands for a loop, and so learns what JAX does to it. `vmap` multiplies its work, a trace
# keeps it for `_loops_in` to find, and if it is run at once it gives the work.
_loop_p = Primitive("loop_to_place")


def _loops_in(jaxpr: AnyJaxpr) -> Iterator[_Loop]:
    for equation in jaxpr.eqns:
        if equation.primitive is _loop_p:
            yield equation.params["loop"]
        for inner in jaxprs_in_params(equation.params):
            yield from _loops_in(inner)


def _at_once(*arrays: jax.Array, loop: _Loop) -> np.ndarray:
    """The arrays are those within the tracers of `vmap`, so only here can their devices be seen."""
    device = _committed_to(arrays)
    return np.asarray(loop.work if device is None else 0 if platform.is_cpu(device) else inf, np.float32)


def _batched(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], *, loop: _Loop
) -> tuple[jax.Array, None]:
    size = next(array.shape[axis] for array, axis in zip(arrays, axes) if axis is not None)
    return _loop_p.bind(*arrays, loop=loop._replace(work=size * loop.work)), None


def _differentiated(arrays: Sequence[jax.Array], _: object, *, loop: _Loop) -> tuple[jax.Array, ad.Zero]:
    return _loop_p.bind(*arrays, loop=loop), ad.Zero(_WORK)


_WORK = ShapedArray((), np.dtype(np.float32))
_loop_p.def_impl(_at_once)
_loop_p.def_abstract_eval(lambda *_, loop: _WORK)
mlir.register_lowering(_loop_p, mlir.lower_fun(lambda *_, loop: np.float32(inf), multiple_results=False))
define_batching(_loop_p, _batched)
ad.primitive_jvps[_loop_p] = _differentiated
