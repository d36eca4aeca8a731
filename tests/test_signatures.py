"""The public names are a promise. Run this module to write signatures.txt anew after adding to them."""

import dataclasses
import inspect
from pathlib import Path

import lattice as lt
from lattice.core.result import Result

PINNED = Path(__file__).with_name("signatures.txt")
MODULES = {"lt": lt, "lt.analysis": lt.analysis, "lt.plot": lt.plot}


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(inspect.Signature(bare))


def members(name, cls):
    fields = [field.name for field in dataclasses.fields(cls)] if issubclass(cls, Result) else []
    own = {key for base in cls.__mro__ if base.__module__.startswith("lattice.") for key in vars(base)}
    for key in sorted(key for key in {*own, *fields} if not key.startswith("_")):
        value = inspect.getattr_static(cls, key, None)
        if inspect.isfunction(value):
            yield f"{name}.{key}{signature(value)}"
        elif key in fields or isinstance(value, property):
            yield f"{name}.{key}"


def surface():
    for prefix, module in MODULES.items():
        for key in sorted(module.__all__):
            name, value = f"{prefix}.{key}", getattr(module, key)
            made = inspect.isclass(value) and issubclass(value, Result | Exception)
            yield name + (signature(value) if callable(value) and not made else "")
            if inspect.isclass(value) and not issubclass(value, Result):
                yield from members(name, value)
    results = [cls for cls in Result.__subclasses__() if cls.__module__.startswith("lattice.")]
    for cls in sorted([*results, type(lt.grid(2)).__base__], key=lambda cls: cls.__name__):
        yield from members(cls.__name__, cls)


def test_the_public_signatures_are_as_pinned():
    assert list(surface()) == PINNED.read_text(encoding="utf-8").splitlines()


def test_every_public_name_has_a_docstring_for_the_reference():
    """`make docs` checks the rest: that each line of signatures.txt is in the built site."""
    values = [getattr(module, name) for module in MODULES.values() for name in module.__all__]
    # A dataclass without a docstring gets its signature as one.
    assert [
        v for v in values if callable(v) and (not v.__doc__ or v.__doc__.startswith(f"{v.__name__}("))
    ] == []


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", encoding="utf-8")
