"""Finding a problem, or a network, by its name or file."""

import hashlib
import importlib.util
import os
import pkgutil
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torch import nn

from torchdg._utils.files import PathLike, check_readable
from torchdg._utils.limits import MAX_CASE_BYTES
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.problems.checks import check_definition, check_problem

# By name, each one's class under `torchdg.models`. A model is imported only when one of its problems is asked for.
BUILT_IN = {
    "advection": "advection.SteadyAdvection",
    "shallow-water-subcritical": "shallow_water.problems.SubcriticalFlow",
    "shallow-water-subcritical-compact": "shallow_water.problems.CompactSubcriticalFlow",
    "shallow-water-supercritical": "shallow_water.problems.SupercriticalFlow",
    "shallow-water-transcritical": "shallow_water.problems.TranscriticalFlow",
    "euler-poisson-polytropic": "euler_poisson.PolytropicStar",
    "euler-poisson-temperature": "euler_poisson.TemperatureStar",
    "shallow-water-2d": "shallow_water.problems.SteadyVortex",
    "shallow-water-mound": "shallow_water.problems.FlowPastMound",
    "atmosphere": "euler.Atmosphere",
    "warm-bubble": "euler.WarmBubble",
    "tokamak": "mhd.tokamak.Tokamak",
    "tokamak-d-shaped": "mhd.tokamak.DShapedTokamak",
}


def get_problem(name: PathLike) -> Problem:
    """Find a problem, and check its physics if it comes from a Python file.

    Args:
        name: A name from `torchdg list`, the class `Name` as `file.py:Name`, or the path of a YAML case.

    Returns:
        A new instance of the problem.

    Raises:
        InputError: If there is no such problem, or its file has a mistake. The message gives the line.

    Examples:
        >>> torchdg.get_problem("advection").parameters.names
        ('alpha', 'beta', 'u0')
    """
    return find_problem(name, check_problem)


def find_problem(name: PathLike, check: Callable[[Problem], None] = check_definition) -> Problem:
    """A problem from a Python file gets the `check`, whose errors then name the file's line."""
    text = os.fspath(name)
    if text in BUILT_IN:
        return pkgutil.resolve_name(f"torchdg.models.{BUILT_IN[text]}")()
    if text.lower().endswith((".yaml", ".yml")):
        from torchdg.models.shallow_water.cases import load_case  # SciPy is slow to import

        return load_case(text)
    if runs_code(text):
        file, _, attribute = text.rpartition(":") if not text.endswith(".py") else (text, "", "")
        return _from_python_file(check_readable(file, "problem file", MAX_CASE_BYTES), attribute, check)
    raise InputError(f"{unknown_name('problem', text, BUILT_IN)}; or give file.py:Name, or a YAML case")


def runs_code(name: str) -> bool:
    """Whether `get_problem(name)` may execute a Python file."""
    return name.endswith(".py") or ".py:" in name


def get_network(name: str) -> nn.Module:
    """From `file.py:name`, which is a module, or a class or a function that makes one with no arguments."""
    file, _, attribute = name.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(f"a network is named as file.py:name, not {name!r:.60}")
    with _running(check_readable(file, "network file", MAX_CASE_BYTES)) as names:
        if not callable(found := names.get(attribute)):
            raise InputError(f"{file} defines no network {attribute!r}")
        network: nn.Module = found if isinstance(found, nn.Module) else found()
    return network


def _from_python_file(path: Path, attribute: str, check: Callable[[Problem], None]) -> Problem:
    with _running(path) as names:
        problems = {name: value for name, value in names.items() if _is_problem(value)}
        if attribute not in problems:
            if not problems:
                raise InputError(f"{path} defines no subclass of torchdg.Problem")
            raise InputError(f"{path}: {unknown_name('problem', attribute, problems)}, as in {path}:Name")
        found = problems[attribute]
        problem = found if isinstance(found, Problem) else found()
        check(problem)
    return problem


@contextmanager
def _running(path: Path) -> Iterator[dict[str, Any]]:
    """What a Python file defines. An error in running it, or in using that, names the file's line."""
    module_name = "_torchdg_problem_" + hashlib.sha256(bytes(path.resolve())).hexdigest()[:16]
    spec = importlib.util.spec_from_file_location(module_name, path)
    assert spec is not None
    module = sys.modules[module_name] = importlib.util.module_from_spec(spec)
    try:
        # Compiled afresh: a cached .pyc would hide an edit made within the same second.
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        yield vars(module)
    except InputError:
        raise
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        raise InputError(f"{where}: {type(error).__name__}: {error}") from error


def _is_problem(value: object) -> bool:
    is_subclass = isinstance(value, type) and issubclass(value, Problem) and value is not Problem
    return is_subclass or isinstance(value, Problem)
