import ast
import graphlib
import inspect
import re
import shutil
from dataclasses import fields
from pathlib import Path

import pytest

import torchdg
from tests.helpers import ROOT, python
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


@pytest.mark.slow
def test_imports_point_one_way():
    for module, path in MODULES.items():
        for name in imports(path):
            assert not name.startswith(("lightning", "experiments")), module
            # A Prior takes a problem's name, and asks the lazy export `get_problem` for it.
            assert name != "torchdg" or module == "torchdg.priors.prior", f"{module} imports the package's exports"
            assert name not in MODULES or RANKS[name.split(".")[1]] <= RANKS[module.split(".")[1]], (module, name)


@pytest.mark.slow
def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(path)) & MODULES.keys() for module, path in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == MODULES.keys()


def test_a_study_has_the_solvers_options_and_defaults():
    keywords = inspect.signature(torchdg.Solver).parameters.values()
    assert {field.name: field.default for field in fields(Settings)} == {k.name: k.default for k in list(keywords)[1:]}


def test_experiments_and_examples_use_the_public_api_only():
    for path in [*(ROOT / "experiments").rglob("*.py"), *(ROOT / "examples").rglob("*.py")]:
        assert not [name for name in imports(path) if name.startswith(("torchdg.", "lightning_modules."))], path


def test_the_core_has_no_word_about_water():
    words = (
        r"(?<![a-z])(water|wet|dry|shore|terrain|river|bed|depth|manning|flood|rain|lake|froude|discharge)s?(?![a-z])"
    )
    for module, path in MODULES.items():
        if module.split(".")[1] in ("dg", "timestepping", "ensembles", "solution", "solver", "stencil"):
            assert not re.findall(words, path.read_text(encoding="utf-8").lower()), module


WITHOUT_WATER = """
import pathlib, sys, torchdg
from torchdg.cli.main import main

assert pathlib.Path(torchdg.__file__).parent.parent == pathlib.Path.cwd()
air = torchdg.get_problem("warm-bubble")
track = torchdg.Track(["speed", "rho"], gauges=[[500, 350]], maps=True, thresholds=0.01)
solution = torchdg.Solver(air, cells=6, degree=1).solve(air.parameters.sample(2), times=[0.5, 1.0], track=track)
assert solution.ok.all() and (solution.peaks.peak["speed"] > 1e-3).all()
for name in ("air.nc", "air.csv"):
    solution.save(name)
for name in ("air.png", "air.gif"):
    solution.plot(name)
for name in ("maps.npz", "maps.png"):
    solution.peaks.save_maps(name)
assert main("gains atmosphere --samples 2 --degrees 0 --cells 4 --final-time 0.1".split()) == 0
assert not [name for name in sys.modules if "shallow_water" in name]
"""


@pytest.mark.slow
def test_an_euler_problem_solves_tracks_saves_and_plots_with_shallow_water_removed():
    shutil.copytree(ROOT / "torchdg", "torchdg", ignore=shutil.ignore_patterns("shallow_water", "__pycache__"))
    result = python("-c", WITHOUT_WATER)
    assert result.returncode == 0, result.stderr
    assert len([*Path().glob("air.*"), *Path().glob("maps.*")]) == 6
