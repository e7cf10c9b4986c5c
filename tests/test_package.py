import ast

import pytest

import torchdg
from tests.helpers import ROOT

# A module may import from its own layer and those before it. Imports inside functions are exempt: they are
# conveniences such as `Solution.save`, or keep start-up short.
LAYERS = [
    ["errors", "limits", "files"],
    ["equations"],
    ["discretization"],
    ["problems"],
    ["priors", "catalog"],
    ["stepping"],
    ["studies.norms"],
    ["solution", "solver"],
    ["io"],
    ["studies"],
    ["cli", "__main__"],
]


def layer(module):
    ranks = {name: rank for rank, names in enumerate(LAYERS) for name in names}
    inside = module.removeprefix("torchdg.")
    return ranks.get(inside, ranks.get(inside.split(".")[0], -1))


def imports(path, everywhere):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    for node in ast.walk(tree) if everywhere else tree.body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from ([node.module] if isinstance(node, ast.ImportFrom) else (alias.name for alias in node.names))


def test_imports_point_one_way():
    for path in (ROOT / "torchdg").rglob("*.py"):
        own = layer(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert not [name for name in imports(path, False) if name.startswith("torchdg.") and layer(name) > own], path
        assert not [name for name in imports(path, True) if name.startswith(("lightning", "experiments"))], path


def test_experiments_and_examples_use_the_public_api_only():
    for path in [*(ROOT / "experiments").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]:
        assert not [name for name in imports(path, True) if name.startswith(("torchdg.", "lightning_modules."))], path


@pytest.mark.parametrize("name", torchdg.__all__)
def test_every_export_has_a_docstring_and_is_in_the_reference(name):
    assert getattr(torchdg, name).__doc__ and f"`{name}" in (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
