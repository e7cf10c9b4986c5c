"""Running this torchdg, or the release, in a process of its own."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from experiments.context import Context

ROOT = Path(__file__).parents[2]


def versions(context: Context) -> dict[str, Path]:
    """The folder that holds each `torchdg` package to be measured."""
    return {"ours": ROOT} | ({"release": context.release.resolve()} if context.release else {})


def environment(version: Path, cache: str) -> dict[str, str]:
    caches = dict.fromkeys(("TORCHDG_CACHE", "TORCHINDUCTOR_CACHE_DIR", "XDG_CACHE_HOME"), cache)
    return os.environ | caches | {"PYTHONPATH": str(version)}


@contextmanager
def empty_cache() -> Iterator[None]:
    """For this process, so that a set-up time includes the build."""
    with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, TORCHDG_CACHE=cache):
        yield


def python(version: Path, cache: str, *arguments: str) -> str:
    """What it prints. The cache is also its working folder."""
    line, variables = [sys.executable, *arguments], environment(version, cache)
    return subprocess.run(line, env=variables, cwd=cache, check=True, capture_output=True, text=True).stdout


def timer(interpreter: Path | str, version: Path, cache: str, name: str, job: str) -> str:
    """What a program of this folder prints. It imports these experiments, but that version's torchdg."""
    if not (link := Path(cache, "experiments")).exists():
        link.symlink_to(ROOT / "experiments")
    line, variables = [interpreter, "-m", f"experiments.benchmarks.{name}", job], environment(version, cache)
    return subprocess.run(line, env=variables, cwd=cache, check=True, stdout=subprocess.PIPE, text=True).stdout


def command(version: Path, cache: str, line: str) -> str:
    return python(version, cache, "-m", "torchdg", *line.split())
