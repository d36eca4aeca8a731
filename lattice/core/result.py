"""The base of results: small frozen dataclasses that pass through `jit` and `vmap`."""

import dataclasses
from typing import ClassVar, dataclass_transform

import jax

from lattice.core.component import brief


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
class Result:
    """Fields are leaves, unless declared with `field(metadata={"static": True})`."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)  # type: ignore[call-overload]
        jax.tree_util.register_dataclass(cls)

    def __repr__(self) -> str:
        names = [field.name for field in dataclasses.fields(self) if not field.name.startswith("_")]
        return f"{type(self).__name__}({', '.join(f'{n}={brief(getattr(self, n))}' for n in names)})"
