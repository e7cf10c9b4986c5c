"""Runs each page's `python` and `sh` blocks in order, as written. A `console` block is too long to run here.

`make docs` checks the links.
"""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest
import torch

import lightning_modules
import lightning_modules.__main__ as training
import torchdg
from tests.helpers import ROOT
from torchdg.cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [p for p in PAGES if {"python", "sh"} & dict(blocks(p)).keys()], ids=lambda p: p.name)
@pytest.mark.slow
def test_the_code_runs(page):
    Path("examples").symlink_to(ROOT / "examples")
    names = {"__name__": "__main__"}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
        elif language == "sh":
            for line in code.replace("\\\n", "").splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert {"torchdg": main, "torchdg-train": training.main}[program](arguments) == 0, line


@pytest.mark.parametrize(
    ("page", "language", "example"),
    [
        ("own-problem.md", "python", "nozzle.py"),
        ("tutorial.md", "python", "own_prior.py"),
        ("no-formula.md", "python", "outfall.py"),
        ("diffusion.md", "python", "boundary_layer.py"),
        ("channels.md", "yaml", "river/case.yaml"),
        ("terrain.md", "yaml", "bay/case.yaml"),
    ],
)
def test_a_listing_is_the_example_file(page, language, example):
    assert (language, (ROOT / "examples" / example).read_text()) in blocks(ROOT / "docs" / page)


EXPORTS = {name: getattr(package, name) for package in (torchdg, lightning_modules) for name in package.__all__}
MADE_BY_THE_SOLVER = ("Solution", "Stencil", "Status", "NumericalFlux", "RiemannProblem")
METHODS = {
    "Solver": "solve needs_steady_state",
    "Solution": "evaluate history fields volume_balance error save save_gauges plot",
    "ParameterBox": "sample centre contains",
    "Point": "replace",
    "GaussianField": "gradient fit",
    "MHD": "state",
    "NavierStokes": "state",
    "Equation": "flux",
    "Boundary": "data ghost_state viscous_flux",
    "NumericalFlux": "__call__",
    "Limiter": "__call__",
    "Stencil": "neighbours values",
}
DOCUMENTED = EXPORTS | {
    f"{c}.{name}": getattr(EXPORTS[c], name) for c, names in METHODS.items() for name in names.split()
}


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_docstring_gives_every_argument_and_the_result(name):
    thing, reference = DOCUMENTED[name], (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert thing.__doc__ and re.search(rf"(?m)^::: \w+\.{name.split('.')[0]}$", reference)
    if name in MADE_BY_THE_SOLVER or (isinstance(thing, type) and issubclass(thing, Exception)):
        return
    signature, text = inspect.signature(thing), inspect.getdoc(thing)
    arguments = re.findall(r"(?m)^    \**(\w+): ", text.partition("Args:\n")[2].partition("\n\n")[0])
    assert arguments == [argument for argument in signature.parameters if argument != "self"]
    assert isinstance(thing, type) or signature.return_annotation is None or "Returns:" in text


@pytest.mark.parametrize("name", [name for name, thing in EXPORTS.items() if ">>>" in thing.__doc__])
def test_the_example_in_a_docstring_runs(name):
    names = {"torch": torch, "torchdg": torchdg, "__name__": __name__}
    test = doctest.DocTestParser().get_doctest(EXPORTS[name].__doc__, names, name, None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed


def test_every_doi_in_the_code_is_in_the_bibliography():
    sources = (path for package in ("torchdg", "lightning_modules") for path in (ROOT / package).rglob("*.py"))
    cited = {doi for path in sources for doi in re.findall(r"doi:(\S*\w)", path.read_text(encoding="utf-8"))}
    listed = re.findall(r"\[doi:(\S+?)\]", (ROOT / "docs" / "bibliography.md").read_text(encoding="utf-8"))
    assert cited and cited <= set(listed)
