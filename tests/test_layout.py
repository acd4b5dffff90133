"""Imports point one way through the package's folders, and only the solver has an optimiser."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import elkit

PACKAGE = Path(elkit.__file__).parent
# Each may import only from those before it. Modules that are not listed are shared by all.
LAYERS = (
    *("_runtime", "_tracing", "_tails", "_model", "_solver", "_choice", "_data", "_functions"),
    *("_profiles", "_reports", "_results", "_estimators", "_verification", "_plots", "_studies"),
    "_cli",
)
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
}


def imported(module):
    """Every module that one imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


IMPORTS = {module: set(imported(module)) for module in MODULES}


def folder(module):
    return [*module.split("."), ""][1]


def test_there_is_no_import_cycle():
    graph = {module: names & MODULES.keys() for module, names in IMPORTS.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_folder_imports_only_from_those_below_it(layer):
    above = {f"elkit.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    own = [names for module, names in IMPORTS.items() if folder(module) == layer]
    assert own
    assert not {".".join(name.split(".")[:2]) for names in own for name in names} & above


def test_only_the_solver_optimises():
    def users(library):
        return {
            folder(m) for m, names in IMPORTS.items() if any(n.startswith(library) for n in names)
        }

    assert users("jaxopt") == {"_solver"}
    # The closed forms are solved by other means on purpose, as they check the solver.
    assert users("scipy.optimize") <= {"_verification", "distributions"}


def test_every_public_name_can_be_imported():
    assert all(getattr(elkit, name) is not None for name in elkit.__all__)
