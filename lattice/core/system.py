"""What users see of a system. What the package sees of it is in protocol.py."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Self, cast

from lattice.core import checks
from lattice.core.arrays import Parameter, Shape, Values
from lattice.core.component import Component, parameters_of
from lattice.core.protocol import Anatomy


class System(Component, ABC):
    """An immutable pytree whose leaves are its parameters, with a pure step from state to state."""

    @abstractmethod
    def _anatomy(self) -> Anatomy:
        """See `protocol.anatomy`."""

    @property
    def shape(self) -> Shape:
        """The shape of the cells: the topology's, or else that of the per-cell parameters."""
        return self._anatomy().shape_with({})

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by its full name."""
        return {
            prefix + name: value
            for prefix, part in self._anatomy().parts
            for name, value in parameters_of(part).items()
        }

    def replace(self, values: Mapping[str, Values] | None = None, /, **named: Values) -> Self:
        """A copy with other parameter values. Running it does not compile again.

        A name is either full, as in `replace({"gap.g": 0.1})`, or bare where that is unique, as in
        `replace(sigma=-0.3)`.
        """
        changes: dict[str, dict[str, Parameter]] = {}
        for name, value in [*(values or {}).items(), *named.items()]:
            prefix, bare = self._anatomy().locate(name)
            if bare in changes.setdefault(prefix, {}):
                raise ValueError(f'parameter "{prefix}{bare}" is given twice')
            changes[prefix][bare] = checks.finite(f'parameter "{name}"', value)
        system = self._anatomy().assemble(changes)
        for prefix, part in system._anatomy().parts:
            if prefix in changes:
                part._check()
        system._anatomy().shape_with({})
        return cast(Self, system)
