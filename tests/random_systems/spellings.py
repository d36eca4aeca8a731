"""Other ways to write the same system. Each returns the new case, or None if it has nothing to rewrite."""

from math import prod

import numpy as np

from tests.random_systems.catalogue import MODELS
from tests.random_systems.parts import Part
from tests.random_systems.reference.wiring import wiring_of


def rewritten(case, applies, change):
    if any(map(applies, case.inputs.values())):
        return case.with_inputs(lambda part: change(part) if applies(part) else part)
    return None


def grid_as_graph(case):
    """Also rings, chains and all to all. A graph has no fixed boundary and no mask for the statistics."""

    def applies(part):
        regular = "topology" in part and part["topology"].name in ("grid", "chain", "ring", "all_to_all")
        return regular and len((wiring := wiring_of(part["topology"])).sources) and not wiring.fixed

    def change(part):
        sources, targets, weights, _, mask = wiring_of(part["topology"])
        edges = list(zip(sources.tolist(), targets.tolist()))
        g = part["g"] if mask is None else mask.reshape(case.shape) * np.asarray(part["g"])
        return part.but(topology=Part("graph", source=edges, weights=weights, shape=case.shape), g=g)

    if any("mask" in part["topology"] for part in case.couplings.values()):
        case = case.but(record={name: part for name, part in case.record.items() if part.name == "Trace"})
    return rewritten(case, applies, change)


def delay_as_array(case):
    def change(part):
        return part.but(delay=Part("by_edge", values=[part["delay"]]))

    return rewritten(case, lambda part: isinstance(part.get("delay"), float), change)


def spike_list_as_two(case):
    """In a flow, the spikes of one step enter a synapse at their mean time, so those stay in one list."""

    def half(part, which):
        by_step = case.dt and "tau" in part
        numbers = np.floor(np.round(part["times"] / case.dt, 9)) if by_step else np.arange(len(part["times"]))
        kept = np.unique(numbers, return_inverse=True)[1] % 2 == which
        return part.but(
            **{key: np.asarray(part[key])[kept] for key in ("times", "targets", "weights") if key in part}
        )

    lists = {name: part for name, part in case.inputs.items() if len(part.get("times", ())) > 1}
    halves = {name + "2" * which: half(part, which) for name, part in lists.items() for which in (0, 1)}
    return case.but(inputs=case.inputs | halves) if lists else None


def added_input_of_strength_0(case):
    first = next(iter(case.state))
    idle = [
        Part("Constant", amplitude=0.0, into=f"model.{next(iter(case.model.arguments))}"),
        Part("WhiteNoise", sigma=0.0, into=first),
        Part("Poisson", rate=0.5 / (case.dt or 1), g=0.0, into=first),
        Part("SpikeTimes", times=np.arange(case.steps) * 1.3 * (case.dt or 1), g=0.0, into=first),
    ]
    for part in list(case.couplings.values())[:1]:
        wired = {"topology": part["topology"], "g": 0.0}
        level = sum(MODELS[case.model.name].start[first]) / 2
        idle += [Part("Saturating", **wired), Part("Additive", **wired, delay=2.5 * (case.dt or 1))]
        idle += [Part("OnSpike", **wired, into=first, level=level)]
    return case.but(inputs=case.inputs | {"idle": idle[case.choice % len(idle)]})


def last_cell_alone(case):
    """The cells of a case without couplings or noise, and the last of them as a system of its own."""
    n = prod(case.shape)

    def last(value):
        return float(np.broadcast_to(value, case.shape).flat[-1])

    def of_last(part):
        shared = ("into", "function", "times", "weights", "interpolate", "count", "dt", "values")
        own = {key: last(x) for key, x in part.arguments.items() if key not in shared}
        if np.ndim(part.get("values")) > 1:
            own["values"] = np.reshape(part["values"], (-1, n))[:, -1]
        return part.but(**own)

    def for_all(part):
        apart = not any(key in part for key in ("topology", "sigma", "rate"))
        return part.but(cells=None, targets=None) if apart else None

    copies = case.with_inputs(for_all).but(record={}, populations=None)
    state = {name: last(values) for name, values in copies.state.items()}
    return copies, copies.with_inputs(of_last).but(model=of_last(case.model), shape=(), state=state)
