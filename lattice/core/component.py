"""The base of models, inputs, topologies and recorders: a frozen dataclass that is also a pytree."""

import dataclasses
import functools
import inspect
import numbers
import re
from collections.abc import Iterator
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np

from lattice.core import captures, checks

# Metadata for `dataclasses.field`.
STATIC = {"role": "static"}  # structure: changing it recompiles
TABLE = {"role": "table"}  # a parameter whose shape is not that of the cells
PART = {"role": "part"}  # a component, or a dict of them

_STRUCTURAL = re.compile(
    r"(typing\.|collections\.abc\.)?((str|bool|int|tuple)\b(?! \| float)|Callable|Literal)"
)


def roles(cls: Any) -> dict[str, str]:
    """The role of each field: "cellwise", "table", "part" or "static"."""
    return _roles(cls)


@functools.cache
def _roles(cls: type) -> dict[str, str]:
    def role(field: dataclasses.Field) -> str:
        annotation = field.type.__name__ if isinstance(field.type, type) else str(field.type)
        return field.metadata.get("role", "static" if _STRUCTURAL.match(annotation) else "cellwise")

    return {field.name: role(field) for field in dataclasses.fields(cls)}


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Component:
    """Annotated attributes are parameters, and the leaves of the pytree.

    Those annotated `str`, `bool`, `int` or `Callable` are structure instead.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        inherited = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        for name in {field.name for field in inherited} - inspect.get_annotations(cls).keys():
            # A dataclass would keep the inherited default without a word.
            if isinstance(vars(cls).get(name), numbers.Real | np.ndarray):
                raise TypeError(f"{cls.__name__}: to change the default, write `{name}: float = ...`")
        own_init = "__init__" in vars(cls)
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False, init=not own_init)  # type: ignore[call-overload]
        if not own_init:
            cls.__init__ = _checked(cls.__init__)  # type: ignore[method-assign]
        leaves = [name for name, role in roles(cls).items() if role != "static"]
        static = [name for name in roles(cls) if name not in leaves]

        own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] not in ("lattice", "abc")]
        methods = [getattr(v, "fget", v) for base in own for k, v in vars(base).items() if k[:2] != "__"]
        if cls in own and not all(field.init for field in dataclasses.fields(cls)):
            raise TypeError(f"{cls.__name__}: a derived value would go stale in replace; make it a @property")

        def flatten(self: Self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
            structure = [getattr(self, name) for name in static]
            return children, (*structure, captures.key_of(methods + structure))

        def unflatten(structure: tuple[Any, ...], children: Any) -> Any:
            # JAX rebuilds with tracers and placeholders, so this skips the checks of the constructor.
            self = object.__new__(cls)
            vars(self).update(zip(leaves + static, (*children, *structure)))
            return self

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def _check(self) -> None:
        """Refuse values outside the domain. Runs after construction and after `replace`."""

    def _set(self, **values: Any) -> None:
        """Set fields of an instance that is still being built."""
        vars(self).update(values)

    def _with(self, **values: Any) -> Self:
        """A copy with other values in some fields, unchecked."""
        copy = object.__new__(type(self))
        copy._set(**(vars(self) | values))
        return copy

    def _numbers(self, *wanted: str) -> Iterator[tuple[str, Any]]:
        """The name and value of each parameter that is set."""
        for name, role in roles(type(self)).items():
            if role in (wanted or ("cellwise", "table")) and getattr(self, name) is not None:
                yield name, getattr(self, name)

    def _cast(self, dtype: Any) -> Self:
        """A copy whose per-cell parameters have the type of the state."""
        return self._with(**{name: jax.numpy.asarray(v, dtype) for name, v in self._numbers("cellwise")})

    def __repr__(self) -> str:
        fields = (f"{name}={brief(getattr(self, name))}" for name in roles(type(self)))
        return f"{type(self).__name__}({', '.join(fields)})"


def brief(value: Any) -> str:
    """A repr that gives an array's shape in place of its contents."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(value)
    if value.ndim or checks.is_traced(value):
        return f"<{value.dtype}[{', '.join(map(str, value.shape))}]>"
    return f"{value.item():.6g}" if value.dtype.kind == "f" else repr(value.item())


def _checked(init: Any) -> Any:
    @functools.wraps(init)
    def checked(self: Component, *args: Any, **given: Any) -> None:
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
