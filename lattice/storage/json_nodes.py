"""Systems and records as JSON that refers to the variables of a file, and back. See docs/storage.md."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import jax
import numpy as np

from lattice.core.cells import Cells
from lattice.core.component import Component
from lattice.core.result import Result
from lattice.storage import stored_classes
from lattice.storage.named_arrays import Axes, Labelled
from lattice.storage.netcdf import Reader

Node = bool | int | float | str | Sequence[object] | Mapping[str, object] | None

_UNSAID = ("inputs", "topology")  # as in the names of parameters


def encode(value: object, place: tuple[str, ...], arrays: Labelled, axes: Axes) -> Node:
    """The node of a value. Its arrays are added to `arrays`, and named after their place."""

    def child(key: object, item: object, axes: Axes = axes) -> Node:
        unsaid = isinstance(value, Component) and key in _UNSAID and stored_classes.is_builtin(type(value))
        return encode(item, place if unsaid else (*place, str(key)), arrays, axes)

    if isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, str):
        return {"array": arrays.add(place, np.asanyarray(value), axes)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, slice):
        return {"slice": [None if end is None else int(end) for end in (value.start, value.stop, value.step)]}
    if isinstance(value, Cells):
        choice = value.choice
        if isinstance(choice, np.ndarray) and (choice.size <= 16 or choice.dtype.kind == "U"):
            return {"cells": choice.tolist()}
        return {"cells": encode(choice, place, arrays, axes)}
    if isinstance(value, Component) or (isinstance(value, Result) and stored_classes.is_builtin(type(value))):
        fields, special = stored_classes.fields_of(value), {}
        if isinstance(value, Result) and "times" in fields:
            onsets = arrays.along((*place, "onset"), len(fields["times"]))
            special = dict.fromkeys(("times", "cells"), onsets)
        kind = (
            "result"
            if isinstance(value, Result)
            else "part"
            if stored_classes.is_builtin(type(value))
            else "own"
        )
        nodes = {key: child(key, item, special.get(key, axes)) for key, item in fields.items()}
        return {kind: stored_classes.name_of(type(value)), "fields": nodes}
    if isinstance(value, Mapping):
        return {"dict": [[child("key", key), child(key, item)] for key, item in value.items()]}
    if isinstance(value, tuple | list) and type(value) in (tuple, list):
        nodes_in_order = [child(index, item) for index, item in enumerate(value)]
        return nodes_in_order if isinstance(value, tuple) else {"list": nodes_in_order}
    children = jax.tree.leaves_with_path(value, is_leaf=lambda item: item is not value)
    if axes.attrs and all(path for path, _ in children):  # a user's own container in a record
        named = {jax.tree_util.keystr(path, simple=True): item for path, item in children}
        return encode(named, place, arrays, axes)
    return {"missing": "function" if callable(value) else "object"}


def decode(node: object, file: Reader, place: tuple[str, ...], given: object = None) -> Any:
    """The value of a node. What no file can hold is taken from the same place in `given`."""

    def child(key: object, node: object) -> object:
        return decode(node, file, (*place, str(key)), _part_of(given, key))

    match node:
        case None | bool() | int() | float() | str():
            return node
        case list():
            return tuple(child(index, item) for index, item in enumerate(node))
        case {"list": items}:
            return [child(index, item) for index, item in enumerate(items)]
        case {"dict": pairs}:
            return {(key := child("key", pair[0])): child(key, pair[1]) for pair in pairs}
        case {"array": name}:
            values = file.array(name, lazy=name in file.description["mapped"])
            return values if values.ndim else values[()]
        case {"slice": ends}:
            return slice(*ends)
        case {"cells": choice}:
            choice = decode(choice, file, place)
            return Cells(choice if isinstance(choice, slice) else np.array(choice))
        case {"fields": fields} as part:
            cls = _class_of(cast(Mapping[str, str], part), place, given)
            return stored_classes.build(cls, {key: child(key, item) for key, item in fields.items()})
        case {"missing": what}:
            if given is None:
                raise ValueError(_ask_for(what, place))
            return given
    raise ValueError(f"{_name(place)} is stored in a way that this version does not know")


def _class_of(node: Mapping[str, str], place: tuple[str, ...], given: object) -> type:
    if "own" not in node:
        kind = "part" if "part" in node else "result"
        if (known := stored_classes.class_named(kind, name := node[kind])) is None:
            raise ValueError(f'{_name(place)} is a "{name}", which this version does not have; upgrade it')
        return known
    cls = given if isinstance(given, type) else type(given)
    if not issubclass(cls, Component):
        raise ValueError(_ask_for(f'class "{node["own"]}"', place))
    if cls.__name__ != node["own"]:
        raise ValueError(f"{_name(place)} was {node['own']}, now {cls.__name__}")
    return cls


def _part_of(given: object, key: object) -> object:
    if isinstance(given, type):
        return getattr(given, str(key), None)
    if isinstance(given, Component):
        given = stored_classes.fields_of(given)
    if isinstance(given, tuple | list):
        given = dict(enumerate(given))
    return given.get(key) if isinstance(given, Mapping) else None


def _name(place: tuple[str, ...]) -> str:
    return ".".join(part for part in place if part != "inputs") or "the system"


def _ask_for(what: str, place: tuple[str, ...]) -> str:
    needed = "model" if place[:1] == ("model",) else "network"
    return (
        f"{_name(place)} is your own {what}, and a file holds no code; pass the {needed} again, as in "
        f"lt.load(path, system={needed}), or read the arrays alone with xarray.open_dataset"
    )
