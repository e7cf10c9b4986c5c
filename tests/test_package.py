import ast
import graphlib
import inspect
from dataclasses import fields

import pytest

import torchdg
from tests.helpers import ROOT
from torchdg.timestepping.settings import Settings

# A module may import from its own layer and those before it.
LAYERS = [
    ["errors", "version", "stencil", "_utils"],
    ["codegen", "writers"],
    ["equations"],
    ["dg"],
    ["steady"],
    ["problems"],
    ["priors"],
    ["timestepping"],
    ["ensembles"],
    ["solution", "solver"],
    ["readers"],
    ["models"],
    ["catalog", "studies"],
    ["cli", "__main__", "__init__"],
]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names}
MODULES = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "torchdg").rglob("*.py")}


def imports(path):
    """Every one: in functions too, and those for type checking."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


def test_imports_point_one_way():
    for module, path in MODULES.items():
        for name in imports(path):
            assert not name.startswith(("lightning", "experiments")), module
            assert name != "torchdg", f"{module} imports the package's exports"
            assert name not in MODULES or RANKS[name.split(".")[1]] <= RANKS[module.split(".")[1]], (module, name)


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(path)) & MODULES.keys() for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_a_study_has_the_solvers_options_and_defaults():
    keywords = inspect.signature(torchdg.Solver).parameters.values()
    assert {field.name: field.default for field in fields(Settings)} == {k.name: k.default for k in list(keywords)[1:]}


def test_experiments_and_examples_use_the_public_api_only():
    for path in [*(ROOT / "experiments").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]:
        assert not [name for name in imports(path) if name.startswith(("torchdg.", "lightning_modules."))], path


@pytest.mark.parametrize("name", torchdg.__all__)
def test_every_export_has_a_docstring_and_is_in_the_reference(name):
    assert getattr(torchdg, name).__doc__ and f"`{name}" in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
