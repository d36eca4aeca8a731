"""How long a traced program takes on the cores or the GPU at hand, and how many copies of it fill them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, prod
from typing import NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.sharding import Mesh
from lattice_kernels import usable_cores

from lattice.backends import devices
from lattice.core import platform
from lattice.simulation import pace
from lattice.tracing.cost import cost_of

# An operation on fewer elements than fill a core's vector pipeline, or a GPU, is no quicker for that.
_CORE_ELEMENTS, _GPU_ELEMENTS = 32, 2**16
_THREAD_ELEMENTS = 2**15  # so many of one system are worth a thread of their own
_LANES = 8  # the systems that a thread takes side by side
# A tiny system needs that to fill its vectors. A small graph only gains, which is not worth a very long
# batch.
_TINY, _SMALL, _LANES_SECONDS = 64, 4096, 16

# These touch only a part of an array, such as a buffer of samples: the result, or the last argument so named.
_READS = {"dynamic_slice", "slice", "gather", "take"}
_WRITES = {"dynamic_update_slice": 1, "scatter": 2, "scatter-add": 2}
_FREE = {"optimization_barrier", "fence", "reshape", "squeeze", "stop_gradient", "sharding_constraint"}


class Operation(NamedTuple):
    """An equation that holds no others. A whole fused loop is one."""

    cost: float  # for each element, in additions
    elements: int
    repeats: int
    fused: bool


def operations_of(equations: Sequence[JaxprEqn], repeats: int = 1) -> Iterator[Operation]:
    """All that some equations do. A loop whose length is not known counts once, and so does each branch."""
    for equation in equations:
        name, stated = equation.primitive.name, dict(equation.params.get("attributes", ()))
        if inner := list(jaxprs_in_params(equation.params)):
            for jaxpr in inner:
                yield from operations_of(jaxpr.eqns, repeats * equation.params.get("length", 1))
        elif "operations" in stated:
            yield Operation(float(stated["operations"]), _largest(equation.outvars[:1]), repeats, True)
        elif name not in _FREE:
            yield Operation(cost_of(name), _largest(_touched(equation)), repeats, False)


def _touched(equation: JaxprEqn) -> Sequence[Var | Literal]:
    if (name := equation.primitive.name) in _WRITES:
        return [equation.invars[_WRITES[name]]]
    return equation.outvars if name in _READS else [*equation.outvars, *equation.invars]


def _largest(variables: Sequence[Var | Literal]) -> int:
    return max((prod(getattr(variable.aval, "shape", ())) for variable in variables), default=1)


@dataclass(frozen=True)
class Processor:
    """One device, at the rates of `pace`.

    Attributes:
        cores: Those of a CPU, or None for a GPU.
    """

    cores: int | None

    @classmethod
    def of(cls, mesh: Mesh | None = None) -> "Processor":
        """The current device, or one of a mesh. All processes get the same answer, and so cut work alike."""
        local = [platform.current_device()] if mesh is None else mesh.local_devices
        if not platform.is_cpu(local[0]):
            return cls(None)
        return cls(min(devices.poll(max(1, usable_cores() // len(local)), mesh)))

    def seconds(self, operations: Sequence[Operation], members: int = 1, batched: bool = False) -> float:
        """The time for a batch of `members`. If `batched`, the operations are those of all, else of one."""
        return sum(self._once(each, members, batched) * each.repeats for each in operations)

    def filled_by(self, jaxpr: Jaxpr) -> int:
        """The least batch of a function that leaves nothing idle in its main loop."""
        operations = list(operations_of(jaxpr.eqns))
        main = max(
            operations,
            key=lambda each: (each.fused, each.repeats > 1, each.cost * each.elements * each.repeats),
            default=None,
        )
        width = max(main.elements, 1) if main else 1
        if self.cores is None:
            return ceil(_GPU_ELEMENTS / width)
        lanes = self.cores * _LANES
        if width <= _TINY or (width <= _SMALL and self.seconds(operations, lanes) < _LANES_SECONDS):
            return lanes
        return ceil(self.cores / max(1, width // _THREAD_ELEMENTS))

    def _once(self, operation: Operation, members: int, batched: bool) -> float:
        elements = operation.elements * (1 if batched else members)
        if self.cores is None:
            return max(operation.cost * elements, _GPU_ELEMENTS) * pace.GPU_SECONDS
        threads = min(self.cores, max(members if operation.fused else 1, elements // _THREAD_ELEMENTS))
        work = operation.cost * max(elements / threads, _CORE_ELEMENTS)
        return 2 * work * (pace.FUSED_SECONDS if operation.fused else pace.XLA_SECONDS)  # on one of two cores
