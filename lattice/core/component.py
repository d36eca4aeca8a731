"""The base of models, inputs, topologies and recorders: a frozen dataclass that is also a pytree."""

import contextlib
import dataclasses
import functools
import inspect
import itertools
import numbers
import operator
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FunctionType
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import numpy as np

from lattice.core import checks
from lattice.core.arrays import Parameter
from lattice.tracing import revisions

# Metadata for `dataclasses.field`.
STATIC = {"role": "static"}  # structure: changing it recompiles
TABLE = {"role": "table"}  # a parameter whose shape is not that of the cells
GIVES_WAY = {"gives way": True}  # a subclass may use its name for something else, as if it were not there
PART = {"role": "part"}  # a component, or a dict of them

_SETTLED = "code is settled"  # an attribute that no field can be named like
_attributes: dict[type, dict[str, Any]] = {}  # of each class of the user's, as they were last seen
_STRUCTURAL = re.compile(
    r"(typing\.|collections\.abc\.)?((str|bool|int|tuple)\b(?! \| float)|Callable|Literal)"
)


def roles(cls: type) -> dict[str, str]:
    """The role of each field: "cellwise", "table", "part" or "static"."""
    _mend_after_pickle(cls)
    return _roles(cls)


@functools.cache
def _roles(cls: type) -> dict[str, str]:
    def role(field: dataclasses.Field) -> str:
        annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
        return field.metadata.get("role", "static" if _STRUCTURAL.match(annotation) else "cellwise")

    return {field.name: role(field) for field in dataclasses.fields(cls)}


@functools.cache
def _leaves_and_structure(cls: type) -> tuple[list[str], list[str]]:
    leaves = [name for name, role in roles(cls).items() if role != "static"]
    return leaves, [name for name in roles(cls) if name not in leaves]


def _mend_after_pickle(cls: type) -> None:
    """Let a class travel by cloudpickle, as Dask and joblib send those of `__main__`.

    That makes an empty class, or takes the one that the process has already, and then sets each attribute. A
    metaclass would see it happen, but would conflict with that of a user's other base, such as a `Protocol`.
    """
    for base in filter(_attributes.__contains__, cls.__mro__):
        before, now = _attributes[base], dict(vars(base))
        if len(before) == len(now) and all(map(operator.is_, before.values(), now.values())):
            continue
        for name, value in now.items():
            if _is_copy_of_method(value, before.get(name)):  # it reads the globals as they were pickled
                setattr(base, name, before[name])
        fields = now["__dataclass_fields__"].values()
        for field, slot in itertools.product(fields, ("default", "default_factory")):
            if isinstance(getattr(field, slot), type(dataclasses.MISSING)):
                setattr(field, slot, dataclasses.MISSING)  # a subclass would take its copy for a default
        _roles.cache_clear()
        _leaves_and_structure.cache_clear()
        _attributes[base] = dict(vars(base))


def _is_copy_of_method(new: object, old: object) -> bool:
    """Whether `old` was written in a module of this process, and `new` is its code with other globals."""
    new, old = (getattr(each, "fget", None) or getattr(each, "func", each) for each in (new, old))
    new, old = (getattr(each, "__wrapped__", each) for each in (new, old))
    return (
        isinstance(new, FunctionType)
        and isinstance(old, FunctionType)
        and new.__code__ == old.__code__
        and new.__globals__ is not old.__globals__
        and old.__globals__ is getattr(sys.modules.get(old.__module__), "__dict__", None)
    )


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Component:
    """Annotated attributes are parameters, and the leaves of the pytree.

    Those annotated `str`, `bool`, `int` or `Callable` are structure instead. Any public attribute here could
    collide with a user's parameter, so what works on components is a function of this module.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        _mend_after_pickle(cls)  # its bases
        with _without_fields_that_give_way(cls):
            cls._make_dataclass()
        if is_users(cls):
            _attributes[cls] = dict(vars(cls))
        _register(cls)

    @classmethod
    def _make_dataclass(cls) -> None:
        inherited = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        for name in {field.name for field in inherited} - inspect.get_annotations(cls).keys():
            # A dataclass would keep the inherited default without a word.
            if isinstance(vars(cls).get(name), numbers.Real | np.ndarray | str):
                kind = "str" if isinstance(vars(cls)[name], str) else "float"
                raise TypeError(f"{cls.__name__}: to change the default, write `{name}: {kind} = ...`")
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=not own_init)  # type: ignore[call-overload]
        if not own_init:
            cls.__init__ = _checked(cls.__init__)  # type: ignore[method-assign]
        if is_users(cls) and not all(field.init for field in dataclasses.fields(cls)):
            raise TypeError(f"{cls.__name__}: a derived value would go stale in replace; make it a @property")

    def _check(self) -> None:
        """Refuse values outside the domain. Runs after construction and after `replace`."""

    @property
    def _calls_user_code(self) -> bool:
        """Whether it holds a user's function that each new trace calls."""
        return bool(functions_of(self))

    def _set(self, **values: object) -> None:
        """Set fields of an instance that is still being built."""
        vars(self).update(values)

    def __repr__(self) -> str:
        fields = (f"{name}={brief(getattr(self, name))}" for name in roles(type(self)))
        return f"{type(self).__name__}({', '.join(fields)})"


Part = TypeVar("Part", bound=Component)


def with_fields(part: Part, /, **values: object) -> Part:
    """A copy with other values in some fields, unchecked."""
    copy = object.__new__(type(part))
    copy._set(**(vars(part) | values))
    return copy


def parameters_of(part: Component, *wanted: str) -> dict[str, Parameter]:
    """The parameters that are set: those of the `wanted` roles, or else all."""
    names = (name for name, role in roles(type(part)).items() if role in (wanted or ("cellwise", "table")))
    return {name: value for name in names if (value := getattr(part, name)) is not None}


def cast(part: Part, dtype: np.dtype) -> Part:
    """A copy whose per-cell parameters have the type of the state."""
    values = parameters_of(part, "cellwise")
    return with_fields(part, **{name: jax.numpy.asarray(value, dtype) for name, value in values.items()})


def functions_of(part: Component) -> tuple[object, ...]:
    """The functions that a component holds in its fields."""
    values = (getattr(part, name) for name, role in roles(type(part)).items() if role == "static")
    return tuple(filter(callable, values))


def has_own_code(part: Component) -> bool:
    """Whether a component is of a user's class, holds a user's function, or wraps a component that does."""
    inner = (getattr(part, name) for name, role in roles(type(part)).items() if role == "part")
    wrapped = (value for value in inner if isinstance(value, Component))
    return is_users(type(part)) or bool(functions_of(part)) or any(map(has_own_code, wrapped))


def inherits(cls: type, name: str) -> bool:
    """Whether a class has the package's field of this name, which has not given way."""
    field = getattr(cls, "__dataclass_fields__", {}).get(name)
    return field is not None and "gives way" in field.metadata


@contextlib.contextmanager
def _without_fields_that_give_way(cls: type) -> Iterator[None]:
    """Hide the inherited fields that a user's class has taken the names of, while it becomes a dataclass."""
    taken = {
        name
        for base in cls.__mro__
        if is_users(base)
        for name in (*vars(base), *inspect.get_annotations(base))
    }
    bases = [base for base in cls.__mro__[1:] if "__dataclass_fields__" in vars(base)]
    before = {base: base.__dataclass_fields__ for base in bases}  # type: ignore[attr-defined]
    try:
        for base, fields in before.items():
            kept = {
                name: field for name, field in fields.items() if not (name in taken and inherits(base, name))
            }
            base.__dataclass_fields__ = kept  # type: ignore[attr-defined]
        yield
    finally:
        for base, fields in before.items():
            base.__dataclass_fields__ = fields  # type: ignore[attr-defined]


def is_users(cls: type) -> bool:
    """Whether a class is defined outside this package."""
    return cls.__module__.partition(".")[0] != "lattice"


def _register(cls: type) -> None:
    """Make a class a pytree. Its structure ends in the revision of its code: see tracing/revisions.py."""

    def flatten(part: Component) -> tuple[list[tuple[object, object]], tuple[object, ...]]:
        _mend_after_pickle(cls)
        leaves, static = _leaves_and_structure(cls)
        revision, functions = 0, functions_of(part)
        if functions or is_users(cls):
            revision = revisions.SETTLED if _SETTLED in vars(part) else revisions.current(cls, functions)
        children = [(jax.tree_util.GetAttrKey(name), getattr(part, name)) for name in leaves]
        return children, (*(getattr(part, name) for name in static), revision)  # type: ignore[return-value]

    def unflatten(structure: tuple[object, ...], children: Iterable[object]) -> Component:
        # JAX rebuilds with tracers and placeholders, so this skips the checks of the constructor.
        part: Component = object.__new__(cls)
        leaves, static = _leaves_and_structure(cls)
        vars(part).update(zip(leaves + static, (*children, *structure)))
        if structure[-1] == revisions.SETTLED:
            vars(part)[_SETTLED] = True
        return part

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)


def brief(value: object) -> str:
    """A repr that gives an array's shape in place of its contents."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    if value.ndim or checks.is_traced(value):
        return f"<{value.dtype}[{', '.join(map(str, value.shape))}]>"
    return f"{value.item():.6g}" if value.dtype.kind == "f" else repr(value.item())


def _checked(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def checked(self: Component, *args: object, **given: object) -> None:
        known = roles(type(self))
        for name in given:
            if name not in known:
                hint = f" (write `{name}: float = ...` in the class)" * hasattr(type(self), name)
                raise ValueError(f"{type(self).__name__}: {checks.unknown('parameter', name, known)}{hint}")
        init(self, *args, **given)
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if (
                known[field.name] == "static"
                and not field.metadata
                and isinstance(value, np.ndarray)
                and value.ndim
            ):
                raise TypeError(f'"{field.name}" is structure, so it cannot be an array; annotate it `float`')
            optional = value is None and (field.default is None or "None" in str(field.type))
            if known[field.name] in ("cellwise", "table") and not optional:
                self._set(**{field.name: checks.finite(f'parameter "{field.name}"', value)})
        self._check()

    return checked
