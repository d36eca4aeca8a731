"""The package uses nothing that the installed JAX has deprecated or marked for deletion."""

import ast
import pkgutil
import warnings
from pathlib import Path

import lattice_kernels

import lattice as lt

FOLDERS = [Path(package.__file__).parent for package in (lt, lattice_kernels)]
SOURCES = {
    path.relative_to(folder.parent).as_posix(): ast.parse(path.read_bytes())
    for folder in FOLDERS
    for path in folder.rglob("*.py")
}
# JAX's source marks these for deletion, but they give no warning.
SHIMS = {"primitive_batchers", "axis_primitive_batchers", "map_jaxpr", "jaxpr"}
# Here `.jaxpr` is an attribute of the package's own classes, or of `jax.stages.Traced`.
OTHER_MEANINGS = {
    "lattice/analysis/sweeps/batches.py": {"self.jaxpr", "program.jaxpr"},
    "lattice/backends/closed_loop.py": {"self.jaxpr"},
    "lattice/backends/fused_adjoint.py": {"code.jaxpr"},
    "lattice/backends/fused_derivatives.py": {"code.jaxpr"},
    "lattice/simulation/slices.py": {"self.jaxpr", "traced.jaxpr"},
    "lattice/tracing/jaxprs.py": {"traced.jaxpr"},  # only on the versions that need it
}


def names_from_jax(tree):
    """The full name of all that a file imports from JAX, or reads from what it has imported."""
    imported = {}
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported |= {alias.asname or alias.name: alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            imported |= {alias.asname or alias.name: f"{node.module}.{alias.name}" for alias in node.names}
    names = set(imported.values())
    for node in ast.walk(tree):
        parts = []
        while isinstance(node, ast.Attribute):
            node, parts = node.value, [node.attr, *parts]
        if isinstance(node, ast.Name) and node.id in imported:
            names.add(".".join([imported[node.id], *parts]))
    return {name for name in names if name.split(".")[0] in ("jax", "jaxlib")}


def test_every_name_from_jax_is_public_and_not_deprecated():
    names = set().union(*map(names_from_jax, SOURCES.values()))
    assert {"jax.numpy.where", "jax.interpreters.ad.Zero"} <= names
    assert [name for name in names if "._" in name.replace(".__", "")] == []
    with warnings.catch_warnings(action="error"):
        for name in names:
            pkgutil.resolve_name(name)


def test_no_shim_of_jax_is_used():
    used = [
        f"{file}: {ast.unparse(node)}"
        for file, tree in SOURCES.items()
        for node in ast.walk(tree)
        if isinstance(node, ast.Attribute)
        and node.attr in SHIMS
        and ast.unparse(node) not in OTHER_MEANINGS.get(file, ())
    ]
    assert used == [], "see lattice/tracing/jaxprs.py and primitives.py"
