"""Write the reference from the `__all__` lists, the results that calls return, and their docstrings.

It reads the imported package, because components get their signatures only as they become dataclasses.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator
from pathlib import Path

import docstrings
import pages
from docstrings import Docstring, inline, link

import lattice as lt
from lattice.core.result import Result
from lattice.topologies.base import Topology

MODULES = {"lt": lt, "lt.analysis": lt.analysis, "lt.plot": lt.plot}

# The pages of the reference: a title, and the packages whose public names stand on it.
TOPICS = {
    "Models": ("equations", "models"),
    "Networks and inputs": ("inputs",),
    "Topologies": ("topologies",),
    "Runs": ("simulation", "storage"),
    "Recorders": ("recorders",),
    "Lyapunov analysis": ("analysis.lyapunov",),
    "Sweeps": ("analysis.sweeps",),
    "Fixed points and orbits": ("analysis.dynamics",),
    "Time series": ("analysis.series",),
    "Fitting": ("fitting",),
    "Reading files": ("io",),
    "Plots": ("plot",),
}
HEADINGS = {"Args": "Arguments", "Attributes": "Fields", "Raises": "Raises", "Warns": "Warns"}


def write(docs: Path) -> list[str]:
    """Write the pages and list them in api.md. Return what is wrong with the docstrings."""
    reference = Reference()
    left = dict(reference.names)
    (docs / "reference").mkdir()
    files = []
    for title, packages in TOPICS.items():
        prefixes = tuple(f"lattice.{package}." for package in packages)
        values = [value for value in left if value.__module__.startswith(prefixes)]
        files.append(f"reference/{title.lower().replace(' ', '-')}.md")
        entries = [reference.entry(value) for value in values]
        (docs / files[-1]).write_text("\n\n".join([f"# Reference: {title}", *entries]), encoding="utf-8")
        rows = [reference.row(value, left.pop(value)) for value in values]
        table = "\n".join(["| Name | What it is |", "|---|---|", *rows])
        pages.append(docs / "api.md", f"## [{title}]({files[-1]})\n\n{table}")
    pages.append(docs / "api.md", "## Version\n\n:::{py:data} lt.__version__\nThe version, as text.\n:::")
    pages.append(docs / "api.md", pages.toctree(files))
    return reference.faults + [f"{name} has no page: add its package to TOPICS" for name in left.values()]


class Reference:
    """The public classes and functions under the names that a user writes, and the Markdown of each."""

    def __init__(self) -> None:
        self.names: dict[Callable, str] = {}
        self.faults: list[str] = []
        for prefix, module in MODULES.items():
            for key in sorted(module.__all__, key=str.lower):
                if callable(value := getattr(module, key)):
                    self.names[value] = f"{prefix}.{key}"
        for returned in sorted([Topology, *Result.__subclasses__()], key=lambda cls: cls.__name__):
            self.names.setdefault(returned, returned.__name__)

        # How a docstring may name each. A short name that two share goes to the first: the analysis, not its
        # plot.
        self.targets: dict[str, str] = {}
        for value, name in self.names.items():
            for spelling in (name, name.removeprefix("lt."), value.__name__):
                self.targets.setdefault(spelling, name)
                for member in _members(value):
                    self.targets.setdefault(f"{spelling}.{member}", self._home(value, member))

    def row(self, value: Callable, name: str) -> str:
        summary = inline(docstrings.parse(value.__doc__).summary, {}).replace("|", r"\|")
        return f"| {link(name, name)} | {summary} |"

    def entry(self, value: Callable) -> str:
        name = self.names[value]
        if not inspect.isclass(value):
            return self._function("function", name, value, self._read(name, value.__doc__))
        doc = self._read(name, _own_docstring(value))
        made_by_users = name.startswith("lt.") and not issubclass(value, Result | Exception)
        arguments = list(inspect.signature(value).parameters) if made_by_users else []
        fields = doc.lists["Attributes"]
        if made_by_users:
            doc.lists["Args"] |= fields
            self._check_names(name, doc.lists["Args"], arguments)
            described = _inherited_arguments(value) | doc.lists["Args"]
            doc.lists["Args"] = {key: described[key] for key in arguments if key in described}
            fields.clear()
        elif issubclass(value, Result):
            actual = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
            self._check_names(name, fields, [*actual, *_members(value)])
            self.faults += [
                f"{name} does not describe its field {key}" for key in actual if key not in fields
            ]
        targets = self._targets_but([value.__name__, *arguments, *fields])
        body = [*self._body(doc, targets, _variables(value)), *self._members(value)]
        return _directive(5, "class", name + (_signature(value) if made_by_users else ""), body)

    def _function(self, kind: str, name: str, function: Callable, doc: Docstring) -> str:
        signature = inspect.signature(function)
        self._check_names(name, doc.lists["Args"], list(signature.parameters))
        kinds = getattr(signature.return_annotation, "__mro__", ())
        returned = next((f" -> {self.names[cls]}" for cls in kinds if cls in self.names), "")
        body = self._body(doc, self._targets_but([function.__name__, *signature.parameters]), [])
        return _directive(4, kind, name + _signature(function) + returned, body)

    def _members(self, cls: type) -> Iterator[str]:
        """The entries of its methods and properties, and links to those that a public base describes."""
        name, inherited = self.names[cls], []
        for key in _members(cls):
            member = inspect.getattr_static(cls, key)
            if (home := self._home(cls, key)) != f"{name}.{key}":
                inherited.append(link(key, home))
                continue
            doc = self._read(home, _member_docstring(cls, key))
            if inspect.isfunction(member):
                yield self._function("method", key, member, doc)
            else:
                yield _directive(4, "property", key, self._body(doc, self._targets_but([key]), []))
        bases = [self.names[base] for base in cls.__mro__[1:] if base in self.names]
        if inherited:
            yield f"See its base {link(bases[0], bases[0])} for {', '.join(inherited)}."

    def _home(self, cls: type, key: str) -> str:
        """The entry of a member: under the furthest public class that describes it in the same words."""
        text = _member_docstring(cls, key)
        owners = [base for base in cls.__mro__ if base in self.names and key in _members(base)]
        return next(
            f"{self.names[base]}.{key}" for base in owners[::-1] if _member_docstring(base, key) == text
        )

    def _body(self, doc: Docstring, targets: dict[str, str], remarks: list[str]) -> list[str]:
        body = [*docstrings.blocks(doc.prose, targets), *remarks]
        for title, entries in doc.lists.items():
            if entries:
                items = (f"`{key}`\n: {inline(text, targets)}" for key, text in entries.items())
                body += [_rubric(HEADINGS[title]), *items]
        if doc.returns:
            body += [_rubric("Returns"), *docstrings.blocks(doc.returns, targets)]
        if doc.example:
            body += [_rubric("Example"), f"```python\n{doc.example}\n```"]
        return body

    def _targets_but(self, local: list[str]) -> dict[str, str]:
        """An argument such as `period` does not mean the function of that name."""
        return {spelling: name for spelling, name in self.targets.items() if spelling not in local}

    def _read(self, name: str, text: str | None) -> Docstring:
        doc = docstrings.parse(text)
        self.faults += [f"{name} {fault}" for fault in doc.faults]
        return doc

    def _check_names(self, name: str, described: dict[str, str], actual: list[str]) -> None:
        self.faults += [
            f"{name} describes {key}, which it does not have" for key in described if key not in actual
        ]


def _members(value: Callable) -> list[str]:
    """The public methods and properties that a class has from this package."""
    bases = [base for base in getattr(value, "__mro__", ()) if base.__module__.startswith("lattice.")]
    keys = dict.fromkeys(key for base in bases for key in vars(base) if not key.startswith("_"))
    found = {key: inspect.getattr_static(value, key) for key in keys}
    computed = property | functools.cached_property
    return [
        key for key, member in found.items() if inspect.isfunction(member) or isinstance(member, computed)
    ]


def _own_docstring(cls: type) -> str | None:
    """None in place of the signature that a dataclass gives itself as a docstring."""
    return None if (cls.__doc__ or "").startswith(f"{cls.__name__}(") else cls.__doc__


def _member_docstring(cls: type, key: str) -> str | None:
    texts = (vars(base)[key].__doc__ for base in cls.__mro__ if key in vars(base) and key in _members(base))
    return next(filter(None, texts), None)


def _inherited_arguments(cls: type) -> dict[str, str]:
    described: dict[str, str] = {}
    for base in cls.__mro__[:0:-1]:
        lists = docstrings.parse(base.__doc__).lists
        described |= lists["Attributes"] | lists["Args"]
    return described


def _variables(cls: type) -> list[str]:
    names = inspect.getattr_static(cls, "variables", ())
    return (
        [f"Variables: {', '.join(f'`{name}`' for name in names)}."]
        if names and isinstance(names, tuple)
        else []
    )


def _signature(function: Callable) -> str:
    """Without annotations: aliases such as `Parameter` would unfold into long unions."""
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters if p.name != "self"]))


def _directive(depth: int, kind: str, signature: str, body: list[str]) -> str:
    """An entry of Sphinx. One that holds others needs the greater depth."""
    return "\n\n".join([f"{':' * depth}{{py:{kind}}} {signature}", *body, ":" * depth])


def _rubric(title: str) -> str:
    return f"```{{rubric}} {title}\n```"
