"""Runs each page's `python` and `sh` blocks in order, as written. A `console` block is too long to run here."""

import re
import shlex
from pathlib import Path

import pytest

import lightning_modules.__main__ as training
from tests.helpers import ROOT
from torchdg.cli.arguments import build_parser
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
        ("no-formula.md", "python", "outfall.py"),
        ("channels.md", "yaml", "river/case.yaml"),
        ("shores.md", "yaml", "bay/case.yaml"),
    ],
)
def test_a_listing_is_the_example_file(page, language, example):
    assert (language, (ROOT / "examples" / example).read_text()) in blocks(ROOT / "docs" / page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_to_its_heading(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings], name


def test_every_flag_is_in_the_reference():
    commands = build_parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for command in commands for flag in re.findall(r"--[a-z-]+", command.format_help())}
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [flag for flag in flags if f"`{flag}" not in reference]
