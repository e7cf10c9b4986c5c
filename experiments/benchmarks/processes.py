"""Running this torchdg, or the release, in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

from experiments.context import Context

ROOT = Path(__file__).parents[2]


def versions(context: Context) -> dict[str, Path]:
    """The folder that holds each `torchdg` package to be measured."""
    return {"ours": ROOT} | ({"release": context.release.resolve()} if context.release else {})


def environment(version: Path, cache: str) -> dict[str, str]:
    caches = dict.fromkeys(("TORCHDG_CACHE", "TORCHINDUCTOR_CACHE_DIR"), cache)
    return os.environ | caches | {"PYTHONPATH": str(version)}


def python(version: Path, cache: str, *arguments: str) -> str:
    """What it prints. The cache is also its working folder."""
    line, variables = [sys.executable, *arguments], environment(version, cache)
    return subprocess.run(line, env=variables, cwd=cache, check=True, capture_output=True, text=True).stdout


def command(version: Path, cache: str, line: str) -> str:
    return python(version, cache, "-m", "torchdg", *line.split())
