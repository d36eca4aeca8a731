"""A system and its run as plain data, which the package and the reference read, and which prints as code."""

import dataclasses

import numpy as np


class Part:
    """A call by name and keywords: of a name in `lattice`, or else of one in own_parts.py."""

    def __init__(self, name, /, **arguments):
        self.name, self.arguments = name, {key: x for key, x in arguments.items() if x is not None}

    def __getitem__(self, key):
        return self.arguments[key]

    def __contains__(self, key):
        return key in self.arguments

    def get(self, key, default=None):
        return self.arguments.get(key, default)

    def but(self, **arguments):
        """A copy with other arguments. None leaves one out."""
        return Part(self.name, **self.arguments | arguments)

    def __repr__(self):
        return f"Part({', '.join([repr(self.name), *(f'{k}={code(x)}' for k, x in self.arguments.items())])})"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Case:
    """One system with one set of values, and how to run it."""

    model: Part
    shape: tuple
    state: dict
    steps: int  # even, so that both halves run one compiled program
    inputs: dict = dataclasses.field(default_factory=dict)
    record: dict = dataclasses.field(default_factory=dict)
    populations: dict | None = None
    transient: int = 0
    dt: float | None = None  # None for a map
    integrator: str | None = None
    dtype: str = "float64"
    seed: int = 0
    backend: str = "xla"  # for the properties that need only one
    fuses: bool = True  # whether its equations can run on "fused"
    optimised: bool = False  # whether XLA's optimiser is on
    choice: int = 0  # the seed of what a property chooses, such as the parameter to sweep

    def but(self, **fields):
        return dataclasses.replace(self, **fields)

    @property
    def couplings(self):
        return {name: part for name, part in self.inputs.items() if "topology" in part}

    def with_inputs(self, change):
        """A copy with `change(part)` for each input. None drops it, with whatever names its variables."""
        inputs = {name: new for name, part in self.inputs.items() if (new := change(part)) is not None}
        lost = tuple(f"{name}." for name in self.inputs.keys() - inputs.keys())

        def kept(named):
            return {
                name: part
                for name, part in named.items()
                if not any(str(part.get(key)).startswith(lost) for key in ("into", "variable"))
            }

        state = {name: values for name, values in self.state.items() if not name.startswith(lost)}
        rest = self.but(inputs=inputs, state=state, record=kept(self.record))
        orphans = [part for name, part in inputs.items() if name not in kept(inputs)]
        return rest.with_inputs(lambda part: None if part in orphans else part) if orphans else rest

    def value(self, path):
        """An argument by the name that it has as a parameter, such as "a.weights", or None."""
        name, key = path.split(".")
        part = self.model if name == "model" else self.inputs[name]
        return part["topology"].get(key) if key not in part and "topology" in part else part.get(key)

    def with_values(self, values):
        """A copy with other values of such arguments."""
        parts = {"model": self.model, **self.inputs}
        for path, value in values.items():
            name, key = path.split(".")
            part = parts[name]
            own = key in part or "topology" not in part
            parts[name] = part.but(
                **{key: value} if own else {"topology": part["topology"].but(**{key: value})}
            )
        return self.but(model=parts.pop("model"), inputs=parts)

    def __repr__(self):
        lines = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if isinstance(value, dict) and len(code(value)) > 90:
                lines += [f"{field.name}={{", *(f"    {k!r}: {code(x)}," for k, x in value.items()), "},"]
            elif value not in (field.default, {}):
                lines.append(f"{field.name}={code(value)},")
        return "\n    ".join(["Case(", *lines]) + "\n)"


def code(value):
    """Python that gives the value back, to the last bit."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key!r}: {code(x)}" for key, x in value.items()) + "}"
    if not isinstance(value, np.ndarray):
        return repr(value)
    numbers = value.astype(str).astype(float) if value.dtype == np.float32 else value
    kind = "" if value.dtype == float else f", {value.dtype.name!r}"
    return f"np.array({numbers.tolist()}{kind})" if value.size else f"np.zeros({value.shape}{kind})"


def on_edges(part, sources, targets):
    """The values of `Part("by_edge", values=...)`, which do not depend on the order of the edges."""
    values = np.asarray(part["values"], float)
    return values[(2 * np.asarray(sources) + targets) % len(values)]
