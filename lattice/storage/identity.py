"""What defines a call, as named texts that are the same in every process, and how two calls differ."""

import dataclasses
import functools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.typing import DTypeLike

from lattice.backends.sums.xla_sums import stepper_of
from lattice.core.arrays import Count, Parameter, State, Tree
from lattice.core.cells import Cells
from lattice.core.component import Component, has_own_code
from lattice.core.precision import widest
from lattice.core.protocol import Setting, anatomy
from lattice.core.system import System
from lattice.equations import user_code
from lattice.equations.model import Model
from lattice.inputs.coupling import Coupling
from lattice.inputs.spike_trains import Poisson, SpikeTimes
from lattice.storage import fingerprints, probes, stored_classes
from lattice.tracing.digests import digest

Place = tuple[str, ...]
EQUATIONS, START = "the equations", "the start or the levels"
_RETIRED = (("backend",),)  # some files have these, which are no part of an identity
_UNSAID = ("system", "setting", "inputs", "trace")  # parts of a place that users do not write


class Fact(NamedTuple):
    """One thing about a call."""

    place: Place
    text: str
    default: bool = False  # so a file from before its field existed means the same
    probe: probes.Probe | None = None  # gives the test values, if the text is a fingerprint
    binding: bool = True  # if not, it may differ from that in a file
    corrected: bool = False  # an earlier version may have got its test values wrong
    untested: bool = False  # an earlier version's test values say nothing


@dataclasses.dataclass(frozen=True)
class UserCode:
    """In an identity: code by its trace, and by its test values once a version has changed."""

    traced: ClosedJaxpr
    probe: probes.Probe | None = None
    optional: bool = False  # a file may lack it


@dataclasses.dataclass(frozen=True)
class Choice:
    """In an identity: a number that the package chose, and that a resumed call takes from the file."""

    value: int


class Added(NamedTuple):
    """In an identity: a plain value that files of version 0.2.0 lack."""

    value: object


def facts_of(identity: Mapping[str, object], traced: bool = True, derivatives: bool = False) -> list[Fact]:
    """Flatten a call. If `traced`, a system with code of the user's is traced, in the call's `Setting`.

    With `derivatives`, the user's own rules for them count too.
    """
    facts = list(_facts((), identity))
    setting = next((value for value in identity.values() if isinstance(value, Setting)), None)
    lengths = [identity.get(name) for name in ("transient", "steps")]
    steps = sum(length for length in lengths if isinstance(length, int))
    for name, system in identity.items():
        if isinstance(system, System) and anatomy(system).mask is not None:
            facts = [fact._replace(corrected=True) if fact.place[0] == "Measure" else fact for fact in facts]
        if traced and isinstance(system, System) and is_users(system):
            step = fingerprints.of_jaxpr(traced_step(system, setting), derivatives)
            probe, corrected = equations_probe(system, setting, steps), user_code.has_narrow_inputs(system)
            untested = (setting is None and _has_short_delays(system)) or has_retimed_spikes(system, setting)
            facts.append(Fact((name, EQUATIONS), step, probe=probe, corrected=corrected, untested=untested))
            rest = fingerprints.of_jaxpr(_traced_rest(system, setting))
            facts.append(Fact((name, START), rest, probe=_rest_probe(system, setting)))
    return facts


def is_users(system: System) -> bool:
    """Whether any part has code of the user's."""
    return any(has_own_code(part) for _, part in anatomy(system).parts)


def _has_short_delays(system: System) -> bool:
    """Whether a flow has a delay under the step of `_plain`, which gave NaN up to version 0.2.0."""
    delays = [part.delay for _, part in anatomy(system).parts if isinstance(part, Coupling)]
    return anatomy(system).continuous and any(np.any(delay < 1) for delay in delays if delay is not None)


def has_retimed_spikes(system: System, setting: Setting | None) -> bool:
    """Whether a synapse of a source gave other test values up to version 0.2.0, though the code is the same.

    That is one with a `tau` under the step of `_plain`, or with spikes of both signs.
    """
    sources = [part for _, part in anatomy(system).parts if isinstance(part, Poisson | SpikeTimes)]
    dt = 1.0 if setting is None else setting.dt

    def has_both_signs(source: Poisson | SpikeTimes) -> bool:
        weights = source.weights if isinstance(source, SpikeTimes) else None
        return weights is not None and bool(np.any(weights < 0) and np.any(weights > 0))

    return anatomy(system).continuous and any(
        source.tau is not None and (np.any(source.tau < dt) or has_both_signs(source)) for source in sources
    )


def name_of(place: Place) -> str:
    """A place as a user would write it."""
    return ".".join(part for part in place if part not in _UNSAID) or place[-1]


def differences(stored: Iterable[tuple[Sequence[str], str]], facts: list[Fact]) -> list[str]:
    """How the (place, text) pairs of a file differ from these facts, in words."""
    old, new = {tuple(place): text for place, text in stored}, {fact.place: fact for fact in facts}
    changed: dict[Place, str] = {}
    for place in new | old:
        if place in _RETIRED or (place in new and not new[place].binding):
            continue
        was, now = old.get(place, "absent"), new[place].text if place in new else "absent"
        if was == now or not fingerprints.comparable(was, now) or (place not in old and new[place].default):
            continue
        if not any(place[:n] in changed for n in range(len(place))):
            name = name_of(place)
            is_code = fingerprints.is_fingerprint(was) and fingerprints.is_fingerprint(now)
            changed[place] = f"the code of {name} changed" if is_code else f"{name} was {was}, now {now}"
    # Other parameters give another random start and other constants, so name the causes before the effects.
    return sorted(changed.values(), key=lambda text: "<" in text or text.startswith("the code"))


def _facts(place: Place, value: object) -> Iterator[Fact]:
    if isinstance(value, UserCode):
        yield Fact(place, fingerprints.of_jaxpr(value.traced), value.optional, value.probe)
    elif isinstance(value, Added):
        yield Fact(place, str(_text(value.value)), True)
    elif isinstance(value, Choice):
        yield Fact(place, str(value.value), binding=False)
    elif isinstance(value, System):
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
    fields = dict(stored_classes.fields_of(value))
    if isinstance(value, SpikeTimes) and not len(value.times):
        fields["targets"] = None  # as in the files of version 0.2.0. Without spikes they mean nothing
    for name, item in fields.items():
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


def _text(value: object) -> str | None:
    """A plain value as text, alike for Python's, NumPy's and JAX's numbers. None for any other."""
    if isinstance(value, Jaxpr | ClosedJaxpr):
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
        texts = [text for item in value if (text := _text(item)) is not None]
        if len(texts) == len(value):
            text = f"[{', '.join(texts)}]"
            return text if len(text) < 200 else f"<{len(texts)} items {digest(np.array(text))[:16]}>"
    return None


def _plain(system: System, setting: Setting | None) -> tuple[System, Setting]:
    """A system in the simplest setting that runs all of its code: one device, and Euler's method."""
    if setting is None:
        shape = system.shape
        system = system if shape else anatomy(system).cell  # its inputs may need cells that it lacks
        return anatomy(system).sized_for(1.0), Setting(1.0, np.uint32(0), shape, widest(), "euler")
    return anatomy(system).sized_for(setting.dt), Setting(
        setting.dt, setting.seed, setting.shape, setting.dtype, setting.integrator and "euler"
    )


def traced_step(system: System, setting: Setting | None) -> ClosedJaxpr:
    """The jaxpr of one step on one device, for any values of the parameters."""
    system, plain = _plain(system, setting)

    def step(system: System, dt: Parameter, seed: Count, state: State, count: jax.Array) -> object:
        return stepper_of(system, dataclasses.replace(plain, dt=dt, seed=seed)).step(state, count)

    state = {x.name: _blank(x.shape, plain.dtype) for x in anatomy(system).layout(plain.shape)}
    return jax.make_jaxpr(step)(_blanks(system), _blank(()), _blank((), np.uint32), state, _blank((), int))


def equations_probe(
    system: System, setting: Setting | None, steps: int, horizon: int = 10**6
) -> probes.Probe:
    """The test values of the equations, at steps spread evenly up to `steps` and by ratios to `horizon`."""
    system, plain = _plain(system, setting)
    plain = dataclasses.replace(plain, dtype=widest())
    shapes = {variable.name: variable.shape for variable in anatomy(system).layout(plain.shape)}
    points = np.arange(probes.POINTS)
    counts = np.where(
        points // 4 % 2, np.rint(horizon ** (points / len(points))), points / len(points) * steps
    )

    def respond(point: jax.Array) -> object:
        stepper, state = stepper_of(user_code.settle(system), plain), probes.state_at(point, shapes)
        count = jnp.asarray(counts.astype(widest(int)))[point]
        # Not the step itself, which would hide a slow change in its sum, and may be improved by an upgrade.
        return stepper.rule(state, count), stepper.cell._jumps(state)

    return probes.at_points(respond)


def _rest(cell: Model, draw: jax.Array) -> object:
    start = dict(cell.initial(lambda low, high: jnp.asarray(low + (high - low) * draw)))
    return start, cell.spike_level(), cell.burst_levels()


def _traced_rest(system: System, setting: Setting | None) -> ClosedJaxpr:
    cell, draw = _blanks(anatomy(system).cell), _blank((setting or system).shape)
    return jax.make_jaxpr(lambda cell, draw: _rest(cell, draw))(cell, draw)  # afresh, not from JAX's cache


def _rest_probe(system: System, setting: Setting | None) -> probes.Probe:
    def respond(point: jax.Array) -> object:
        draw = jnp.full((setting or system).shape, point / probes.POINTS, widest())
        return _rest(user_code.settle(anatomy(system).cell), draw)

    return probes.at_points(respond)


def _blank(shape: tuple[int, ...], dtype: DTypeLike = float) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype))


def _blanks(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: _blank(np.shape(leaf)), tree)
