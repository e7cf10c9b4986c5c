"""MkDocs hooks: the pages that live outside docs/, the files that pages link to, and the commands' own help."""

import os
import re
import subprocess
import sys
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
OUTSIDE = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}
_LINK_UP = re.compile(r"\]\(\.\./([^)#]+)")
_DOI = re.compile(r"(?<![>\w])doi:(10\.[^\s<]*\w)")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for source, name in OUTSIDE.items():
        text = re.sub(r"\]\((?!http|#)", "](../", (ROOT / source).read_text(encoding="utf-8"))
        files.append(File.generated(config, name, content=text.replace("](../docs/", "](")))
    linked = {path for page in files.documentation_pages() for path in _LINK_UP.findall(page.content_string)}
    for path in linked - OUTSIDE.keys():
        files.append(File.generated(config, _in_site(path), abs_src_path=str(ROOT / path)))
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    markdown = _LINK_UP.sub(lambda link: f"]({_in_site(link[1])}", markdown)
    return re.sub(r"<!-- help: (.*) -->", lambda command: _help(command[1]), markdown)


def on_page_content(html: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    return _DOI.sub(r'<a href="https://doi.org/\1">\g<0></a>', html)


def _in_site(path: str) -> str:
    """A source file is served as text, so that a browser shows it."""
    return OUTSIDE.get(path, f"source/{path}.txt")


def _help(command: str) -> str:
    arguments = [sys.executable, "-m", *command.split(), "--help"]
    text = subprocess.run(arguments, capture_output=True, text=True, check=True, env=os.environ | {"COLUMNS": "90"})
    return f"```text\n{text.stdout}```"
