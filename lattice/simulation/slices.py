"""A traced program that would run for long, as many short ones. Between two, Python hears Ctrl-C.

A `scan` is cut into blocks of iterations, and the calls and `while_loop`s around it are opened to reach it.
The operations and their order stay as they are. Anything else runs whole, such as a branch or a kernel's
call.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, cast

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var
from jax.interpreters.partial_eval import dce_jaxpr
from jax.sharding import Mesh, PartitionSpec
from jax.tree_util import PyTreeDef

from lattice.backends.devices import AXIS, to_host
from lattice.core import checks, platform
from lattice.core.arrays import Array
from lattice.simulation.estimate import Processor, operations_of
from lattice.tracing.compile_cache import Answer, Jit
from lattice.tracing.jaxprs import AnyJaxpr, bare, constants_of, evaluate

SLICE_SECONDS = 1.0
WHOLE_SECONDS = 4.0  # what takes less is not worth the further compilations

_CALLS = {"jit", "closed_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}

Arrays = Sequence[Array]
Report = Callable[[float], object]  # takes the estimated seconds of a slice that has ended


class Stage(Protocol):
    """A function from arrays to arrays that runs in slices."""

    def __call__(self, arguments: Arrays, report: Report) -> Arrays: ...


@dataclass(frozen=True)
class Slicer:
    """Cuts programs for one processor.

    Attributes:
        processor: Estimates the time.
        members: The size of the batch that the programs are of.
        mesh: If given, each of its devices runs the program. An array that has one more axis than the program
            expects is split along that, and any other is shared. All results have that axis.
    """

    processor: Processor
    members: int = 1
    mesh: Mesh | None = None

    def cut(self, closed: ClosedJaxpr) -> "Sliced":
        return Sliced(self, pruned(closed), closed.consts)

    def seconds(self, equations: Sequence[JaxprEqn]) -> float:
        return self.processor.seconds(list(operations_of(equations)), self.members, batched=True)

    def compile(
        self, function: Callable[..., Arrays], ranks: Sequence[int], donated: Sequence[int] = ()
    ) -> Callable[..., Arrays]:
        """`jax.jit` of a function of arrays that have so many axes."""
        if self.mesh is not None:
            function = functools.partial(_on_each_device, self.mesh, function, ranks)
        return jax.jit(function, donate_argnums=donated)


class SlicedJit(Jit[Answer]):
    """A bounded `jit` whose long calls run in slices, unless they are being transformed."""

    def __call__(self, /, *arguments: object, **named: object) -> Answer:
        jitted, leaves = self._find(*self._split(arguments, named))
        if checks.is_transformed(leaves):
            return jitted(*leaves)
        known, key = _cuts.setdefault(jitted, {}), (platform.current_device(), *map(jax.typeof, leaves))
        if key not in known:
            traced, slicer = jitted.trace(*leaves), Slicer(Processor.of())
            is_long = slicer.seconds(traced.jaxpr.eqns) > WHOLE_SECONDS
            known[key] = (slicer.cut(traced.jaxpr), jax.tree.structure(traced.out_info)) if is_long else None
        if (cut := known[key]) is None:
            return jitted(*leaves)
        sliced, structure = cut
        return jax.tree.unflatten(structure, sliced(cast(Arrays, leaves), lambda seconds: None))


_cuts: weakref.WeakKeyDictionary[object, dict[Hashable, tuple["Sliced", PyTreeDef] | None]]
_cuts = weakref.WeakKeyDictionary()


def pruned(jaxpr: AnyJaxpr) -> Jaxpr:
    """Without what no result needs, which XLA drops too. Its constants become its first arguments."""
    return dce_jaxpr(_without_constants(jaxpr), [True] * len(jaxpr.outvars), instantiate=True)[0]


def _on_each_device(
    mesh: Mesh, function: Callable[..., Arrays], ranks: Sequence[int], *arguments: jax.Array
) -> Arrays:
    split = [array.ndim > rank for array, rank in zip(arguments, ranks)]

    def local(*shares: jax.Array) -> Arrays:
        results = function(*(share[0] if own else share for share, own in zip(shares, split)))
        return [jnp.expand_dims(result, 0) for result in results]

    specs = tuple(PartitionSpec(AXIS) if own else PartitionSpec() for own in split)
    return jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(AXIS), check_vma=False)(
        *arguments
    )


class _Part(NamedTuple):
    """Some equations of a jaxpr."""

    stage: Stage
    inputs: Sequence[Var | Literal]
    outputs: Sequence[Var | Literal]
    needed: set[Var]  # by all that follows


class Sliced:
    """A jaxpr as a sequence of parts: the long equations that can be cut, and the others in groups.

    Args:
        slicer: Decides where to cut.
        jaxpr: One without constants.
        constants: Its first arguments.

    Attributes:
        seconds: The estimate for all.
    """

    def __init__(self, slicer: Slicer, jaxpr: Jaxpr, constants: Arrays = ()) -> None:
        self.slicer, self.jaxpr, self.constants = slicer, jaxpr, constants
        self.seconds = slicer.seconds(jaxpr.eqns)
        *groups, last = self._groups()
        assert isinstance(last, list)
        # The last part hands on all results, so that they have one form even if some are arguments.
        self.parts = [self._whole(last, jaxpr.outvars, set())]
        for group in reversed(groups):
            needed = set(_variables(self.parts[0].inputs)) | self.parts[0].needed
            if isinstance(group, list):
                outputs = [made for equation in group for made in equation.outvars if made in needed]
                self.parts.insert(0, self._whole(group, outputs, needed))
            else:
                self.parts.insert(0, _Part(self._opened(group), group.invars, group.outvars, needed))

    def __call__(self, arguments: Arrays, report: Report) -> Arrays:
        known: dict[Var | Literal, Array] = dict(zip(self.jaxpr.invars, [*self.constants, *arguments]))
        for stage, inputs, outputs, needed in self.parts:
            results = stage([x.val if isinstance(x, Literal) else known[x] for x in inputs], report)
            if stage is not self.parts[-1].stage:
                known = {name: x for name, x in (*known.items(), *zip(outputs, results)) if name in needed}
        return results

    def _groups(self) -> Iterator[list[JaxprEqn] | JaxprEqn]:
        """An equation by itself is to be opened. The last group is a list, which may be empty."""
        equations = self.jaxpr.eqns
        if not all(isinstance(made.aval, ShapedArray) for each in equations for made in each.outvars):
            yield list(equations)  # a mutable array cannot leave the program that made it
            return
        group: list[JaxprEqn] = []
        gathered = 0.0
        for equation in equations:
            seconds = self.slicer.seconds([equation])
            opens = seconds > WHOLE_SECONDS and equation.primitive.name in {"scan", "while", *_CALLS}
            if group and (opens or gathered > SLICE_SECONDS):
                yield group
                group, gathered = [], 0.0
            if opens:
                yield equation
            else:
                group, gathered = [*group, equation], gathered + seconds
        yield group

    def _whole(self, group: list[JaxprEqn], outputs: Sequence[Var | Literal], needed: set[Var]) -> _Part:
        made = {variable for equation in group for variable in equation.outvars}
        read = _variables([*(x for equation in group for x in equation.invars), *outputs])
        inputs = [variable for variable in read if variable not in made]
        jaxpr = self.jaxpr.replace(invars=inputs, outvars=list(outputs), eqns=group)
        run = self.slicer.compile(functools.partial(jax.core.eval_jaxpr, jaxpr, ()), _ranks(inputs))
        return _Part(_Slice(run, self.slicer.seconds(group)), inputs, outputs, needed)

    def _opened(self, equation: JaxprEqn) -> Stage:
        if equation.primitive.name == "scan":
            return _Scan(self.slicer, equation)
        if equation.primitive.name == "while":
            return _While(self.slicer, equation)
        inner = equation.params["jaxpr" if "jaxpr" in equation.params else "call_jaxpr"]
        return Sliced(self.slicer, _without_constants(inner), constants_of(inner))


class _Slice(NamedTuple):
    """One compiled call."""

    run: Callable[..., Arrays]
    seconds: float

    def __call__(self, arguments: Arrays, report: Report) -> Arrays:
        results = jax.block_until_ready(self.run(*arguments))
        report(self.seconds)
        return results


class _Scan:
    """A loop as blocks of its iterations.

    A block takes and returns what is held: the number of finished iterations, the carry, and the stacked
    outputs. It also takes the constants of the loop and its stacked inputs.
    """

    def __init__(self, slicer: Slicer, equation: JaxprEqn) -> None:
        self.slicer, self.equation, self.body = slicer, equation, equation.params["jaxpr"]
        self.length, self.unroll = equation.params["length"], equation.params["unroll"]
        # Versions of JAX count the kinds of arguments in different ways, but a stack always has one more
        # axis.
        self.carried = _alike(equation.outvars, self.body.outvars)
        self.fixed = _alike(equation.invars, self.body.invars) - self.carried
        self.begin = slicer.compile(self._first_held, _ranks(equation.outvars[: self.carried]))
        count = self._block_length()
        blocks, rest = divmod(self.length, count)
        self.blocks = [(self._block(count), blocks), *([(self._block(rest), 1)] if rest else [])]

    def __call__(self, arguments: Arrays, report: Report) -> Arrays:
        end = self.fixed + self.carried
        held, given = self.begin(*arguments[self.fixed : end]), [*arguments[: self.fixed], *arguments[end:]]
        if self.slicer.mesh is None:
            given = jax.device_put(given)  # or else each block would copy NumPy's arrays again
        for block, times in self.blocks:
            for _ in range(times):
                held = block([*held, *given], report)
        return held[1:]

    def _block_length(self) -> int:
        """A divisor of the length is best, as a shorter block at the end is compiled apart."""
        most = max(1, int(SLICE_SECONDS / self.slicer.seconds(self.body.eqns)))
        unit = self.unroll if 0 < self.unroll <= most else 1
        options = range(most // unit * unit, most // 3, -unit)[:100_000]
        return next((count for count in options if self.length % count == 0), options[0])

    def _first_held(self, *carry: jax.Array) -> Arrays:
        """Copies, since the blocks overwrite them."""
        stacks = [jnp.zeros_like(_shape_of(made)) for made in self.equation.outvars[self.carried :]]
        return [jnp.zeros((), int), *(_strong(jnp.copy(x)) for x in carry), *stacks]

    def _block(self, count: int) -> Stage:
        inputs, outputs = self.equation.invars, self.equation.outvars
        given = [*inputs[: self.fixed], *inputs[self.fixed + self.carried :]]
        advance = functools.partial(self._advance, count)
        if (seconds := count * self.slicer.seconds(self.body.eqns)) > WHOLE_SECONDS:
            shapes = map(_shape_of, [*outputs, *given])
            return self.slicer.cut(jax.make_jaxpr(advance)(0, *shapes))
        ranks = [0, *_ranks([*outputs, *given])]
        return _Slice(self.slicer.compile(advance, ranks, donated=range(1 + len(outputs))), seconds)

    def _advance(self, count: int, done: jax.Array, *arrays: jax.Array) -> Arrays:
        held, given = arrays[: len(self.equation.outvars)], arrays[len(self.equation.outvars) :]
        carry, stacks, constants = list(held[: self.carried]), held[self.carried :], given[: self.fixed]
        reverse = self.equation.params["reverse"]
        first = self.length - done - count if reverse else done
        rows = [jax.lax.dynamic_slice_in_dim(x, first, count) for x in given[self.fixed :]]

        def iterate(carry: list[jax.Array], row: Arrays) -> tuple[list[jax.Array], Arrays]:
            results = evaluate(self.body, *constants, *carry, *row)
            return [_strong(x) for x in results[: self.carried]], results[self.carried :]

        if count == 1:  # without a loop around it, a long body can be cut in its turn
            after, outputs = iterate(carry, [x[0] for x in rows])
            outputs = [jnp.expand_dims(x, 0) for x in outputs]
        else:
            after, outputs = jax.lax.scan(iterate, carry, rows, count, reverse, self.unroll)
        written = [jax.lax.dynamic_update_slice_in_dim(x, new, first, 0) for x, new in zip(stacks, outputs)]
        return [done + count, *after, *written]


class _While:
    """A loop whose iterations are long. Under `vmap` or on several devices, some members may end earlier."""

    def __init__(self, slicer: Slicer, equation: JaxprEqn) -> None:
        self.test, self.body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        self.of_test = equation.params["cond_nconsts"]
        self.fixed = self.of_test + equation.params["body_nconsts"]
        self.goes_on = slicer.compile(self._goes_on, _ranks(equation.invars))
        self.iterate = slicer.cut(jax.make_jaxpr(self._iterate)(*map(_shape_of, equation.invars)))

    def __call__(self, arguments: Arrays, report: Report) -> Arrays:
        constants, carry = arguments[: self.fixed], arguments[self.fixed :]
        while to_host(self.goes_on(*constants, *carry))[0].any():
            carry = self.iterate([*constants, *carry], report)
        return carry

    def _goes_on(self, *arrays: jax.Array) -> Arrays:
        read = *arrays[: self.of_test], *arrays[self.fixed :]
        return evaluate(self.test, *read)

    def _iterate(self, *arrays: jax.Array) -> Arrays:
        [running] = self._goes_on(*arrays)
        after = evaluate(self.body, *arrays[self.of_test :])
        return [
            jnp.where(jnp.expand_dims(running, range(jnp.ndim(running), old.ndim)), new, old)
            for new, old in zip(after, arrays[self.fixed :])
        ]


def _without_constants(jaxpr: AnyJaxpr) -> Jaxpr:
    return bare(jaxpr).replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def _shape_of(atom: Var | Literal) -> jax.ShapeDtypeStruct:
    assert isinstance(atom.aval, ShapedArray)
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)


def _ranks(atoms: Sequence[Var | Literal]) -> list[int]:
    return [_shape_of(atom).ndim for atom in atoms]


def _alike(outer: Sequence[Var | Literal], inner: Sequence[Var | Literal]) -> int:
    return sum(a == b for a, b in zip(_ranks(outer), _ranks(inner), strict=True))


def _strong(array: jax.Array) -> jax.Array:
    """A weak type would change from one block to the next, which would then compile anew."""
    kind = jax.typeof(array)
    return jnp.asarray(array, kind.dtype) if kind.weak_type else array
