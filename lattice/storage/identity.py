"""What defines a call, as named texts that are the same in every process, and how two calls differ."""

import dataclasses
import functools
import numbers
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from lattice.backends.xla_sums import stepper_of
from lattice.core.cells import Cells
from lattice.core.component import Component, has_own_code
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.storage import fingerprints, stored_classes
from lattice.tracing.digests import digest, is_jaxpr

Place = tuple[str, ...]
_UNSAID = ("system", "setting", "inputs")  # parts of a place that users do not write


class Fact(NamedTuple):
    """One thing about a call."""

    place: Place
    text: str
    default: bool = False  # so a file from before its field existed means the same


def facts_of(identity: Mapping[str, Any], traced: bool = True) -> list[Fact]:
    """Flatten a call. If `traced`, a system with code of the user's is traced, in the call's `Setting`."""
    facts = list(_facts((), identity))
    setting = next((value for value in identity.values() if isinstance(value, Setting)), None)
    for name, system in identity.items():
        if traced and isinstance(system, System) and any(has_own_code(p) for _, p in anatomy(system).parts):
            facts.append(Fact((name, "the equations"), fingerprints.of_jaxpr(traced_step(system, setting))))
            facts.append(
                Fact((name, "the start or the levels"), fingerprints.of_jaxpr(_traced_rest(system, setting)))
            )
    return facts


def differences(stored: Any, facts: list[Fact]) -> list[str]:
    """How the (place, text) pairs of a file differ from these facts, in words."""
    old, new = {tuple(place): text for place, text in stored}, {fact.place: fact for fact in facts}
    changed: dict[Place, str] = {}
    for place in new | old:
        was, now = old.get(place, "absent"), new[place].text if place in new else "absent"
        if was == now or not fingerprints.comparable(was, now) or (place not in old and new[place].default):
            continue
        if not any(place[:n] in changed for n in range(len(place))):
            name = ".".join(part for part in place if part not in _UNSAID) or place[-1]
            is_code = fingerprints.is_fingerprint(was) and fingerprints.is_fingerprint(now)
            changed[place] = f"the code of {name} changed" if is_code else f"{name} was {was}, now {now}"
    # Other parameters give another random start and other constants, so name the causes before the effects.
    return sorted(changed.values(), key=lambda text: "<" in text or text.startswith("the code"))


def _facts(place: Place, value: Any) -> Iterator[Fact]:
    if isinstance(value, System):
        yield from _facts_of_parts((*place, "model") if anatomy(value).cell is value else place, value)
    elif isinstance(value, Setting):
        for name in ("dt", "seed", "shape", "dtype", "integrator"):
            yield from _facts((*place, name), getattr(value, name))
    elif isinstance(value, Mapping):
        for key, item in value.items():
            yield from _facts((*place, str(key)), item)
    elif (text := _text(value)) is not None:
        yield Fact(place, text)
    elif dataclasses.is_dataclass(value):
        yield from _facts_of_parts(place, value)
    elif isinstance(value, tuple | list):
        yield from _facts(place, dict(zip(getattr(value, "_fields", range(len(value))), value)))
    elif isinstance(value, functools.partial):
        yield from _facts(place, {"function": value.func, "with": value.args, **value.keywords})
    elif callable(value):
        yield Fact(place, fingerprints.of_function(value))
    else:
        raise TypeError(f"a checkpoint cannot tell whether {'.'.join(place)} changed: it is {value!r}")


def _facts_of_parts(place: Place, value: Any) -> Iterator[Fact]:
    yield Fact(place, stored_classes.name_of(type(value)))
    defaults = {field.name.lstrip("_"): field.default for field in dataclasses.fields(value)}
    for name, item in stored_classes.fields_of(value).items():
        here = (*place, name)
        if isinstance(item, Component):
            yield from _facts_of_parts(here, item)
        elif (text := _text(item)) is not None:
            yield Fact(here, text, name in defaults and text == _text(defaults[name]))
        elif isinstance(item, Mapping) and all(isinstance(part, Component) for part in item.values()):
            yield from _facts(here, item)
        elif isinstance(value, Component) and (callable(item) or not stored_classes.is_builtin(type(value))):
            yield Fact(here, "your own")  # tracing tells what it does
        else:
            yield from _facts(here, item)


def _text(value: Any) -> str | None:
    """A plain value as text, alike for Python's, NumPy's and JAX's numbers. None for any other."""
    if is_jaxpr(value):
        return fingerprints.of_jaxpr(value)
    if isinstance(value, Cells):
        return _text(value.choice)
    if isinstance(value, np.dtype) or (isinstance(value, type) and issubclass(value, np.generic)):
        return np.dtype(value).name
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(value)
        if array.size > 8 and array.dtype.kind != "O":
            return f"<{array.dtype}{list(array.shape)} {digest(array)[:16]}>"
        return _text(array.tolist())
    if isinstance(value, str):
        return repr(str(value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if value is None or isinstance(value, numbers.Number | bytes | slice | range):
        return repr(value)
    if isinstance(value, tuple | list) and not hasattr(value, "_fields"):
        texts: list[Any] = [_text(item) for item in value]
        if None not in texts:
            text = f"[{', '.join(texts)}]"
            return text if len(text) < 200 else f"<{len(texts)} items {digest(np.array(text))[:16]}>"
    return None


def traced_step(system: System, setting: Setting | None) -> Any:
    """The jaxpr of one step on one device, for any values of the parameters."""
    if setting is None:
        setting = Setting(1.0, np.uint32(0), system.shape, widest(), "euler")
        system = system if setting.shape else anatomy(system).cell  # its inputs may need cells that it lacks
    shape, dtype, scheme = setting.shape, setting.dtype, setting.integrator and "euler"

    def step(system: System, dt: Any, seed: Any, state: Any, count: Any) -> Any:
        return stepper_of(system, Setting(dt, seed, shape, dtype, scheme)).step(state, count)

    state = dict.fromkeys(anatomy(system).variables, _blank(shape, dtype))
    return jax.make_jaxpr(step)(_blanks(system), _blank(()), _blank((), np.uint32), state, _blank((), int))


def _traced_rest(system: System, setting: Setting | None) -> Any:
    def rest(cell: Any, draw: Any) -> Any:
        start = dict(cell.initial(lambda low, high: low + (high - low) * draw))
        return start, cell.spike_level(), cell.burst_levels()

    return jax.make_jaxpr(rest)(_blanks(anatomy(system).cell), _blank((setting or system).shape))


def _blank(shape: tuple[int, ...], dtype: Any = float) -> Any:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _blanks(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: _blank(np.shape(leaf)), tree)
