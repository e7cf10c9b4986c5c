"""What the commands share: their options as the library's arguments, and what they print."""

import csv
import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import torch
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn, TimeRemainingColumn

from torchdg._utils.records import Records
from torchdg.catalog import get_network
from torchdg.errors import InputError
from torchdg.priors.storage import load_prior, shipped_path
from torchdg.problems.base import Problem
from torchdg.problems.definition import lacks_reference
from torchdg.problems.parameters import Samples
from torchdg.writers.formats import as_text

_FAILURES_SHOWN = 10
_SECONDS_BETWEEN_LINES = 15


def solver_options(problem: Problem, options: Namespace) -> dict[str, Any]:
    names: tuple[str, ...] = ("cells", "prior", "flux", "element", "quadrature", "nodes", "limiters", "cfl", "max_step")
    names += ("device", "compile", "memory")
    given = {name: value for name in names if (value := getattr(options, name, None)) is not None}
    if options.network is not None:
        if options.prior in (None, "shipped", "exact"):
            raise InputError("--network needs --prior FILE, which holds its weights")
        given["prior"] = load_prior(problem, options.prior, network=get_network(options.network)).requires_grad_(False)
    if given.get("limiters") == ["none"]:
        given["limiters"] = ()
    return given | ({"dtype": getattr(torch, options.dtype)} if options.dtype else {})


def study_options(problem: Problem, options: Namespace) -> dict[str, Any]:
    return solver_options(problem, options) | {
        name: getattr(options, name) for name in ("degrees", "bases", "norm", "final_time")
    }


def one_sample(problem: Problem, assignments: Sequence[str] | None) -> Samples:
    values = assigned("--mu", assignments, problem.parameters.names[0])
    return problem.parameters.centre(**{**problem.default_mu, **values})


def assigned(flag: str, assignments: Sequence[str] | None, example: str) -> dict[str, float]:
    values: dict[str, float] = {}
    for assignment in assignments or ():
        name, _, text = (part.strip() for part in assignment.partition("="))
        if name in values:
            raise InputError(f"{flag} gives {name} twice")
        try:
            values[name] = float(text)
        except ValueError:
            raise InputError(f"{flag} takes NAME=NUMBER, such as {example}=0.5, not {assignment!r}") from None
    return values


def check_overwrites(outputs: Sequence[tuple[str, Path]], inputs: Iterable[str | Path | None]) -> None:
    """Each output comes with its flag."""
    read, flags = [Path(name) for name in inputs if name and Path(name).exists()], dict[Path, str]()
    for flag, path in outputs:
        if path.exists() and any(map(path.samefile, read)):
            raise InputError(f"{flag} would overwrite the input {path}. Choose another name")
        if path.resolve() in flags:
            raise InputError(f"{flags[path.resolve()]} and {flag} name the same file")
        flags[path.resolve()] = flag


def check_plot(options: Namespace) -> list[tuple[str, Path]]:
    if options.plot is None:
        return []
    from torchdg.writers.plots import check_plot_path  # Matplotlib is slow to import

    return [("--plot", check_plot_path(options.plot, may_move=options.command == "solve"))]


def note_default_prior(problem: Problem, options: Namespace, bases: Sequence[str] | None) -> None:
    needs_prior = bases != ["polynomial"] and not problem.scheme_type.is_well_balanced
    has_none = lacks_reference(problem)
    if needs_prior and not has_none and options.prior is None and not is_trained(problem, options):
        reference = "exact solution" if problem.prior_depends_on_time else "reference steady state"
        note(f"no trained prior was given, so the prior is the {reference} (--prior exact)")


def is_trained(problem: Problem, options: Namespace) -> bool:
    return shipped_path(problem) is not None if options.prior is None else options.prior != "exact"


def note(message: str) -> None:
    print(f"torchdg: {message}", file=sys.stderr)


def print_records(result: Records, style: str) -> None:
    if style == "json":
        print(json.dumps(result.records, indent=1, allow_nan=False))
    elif style == "csv":
        writer = csv.DictWriter(sys.stdout, list(result.records[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows({key: as_text(value) for key, value in record.items()} for record in result.records)
    else:
        print_text(str(result))


def print_text(text: str) -> None:
    """Print, even where the terminal's encoding lacks a character."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, errors="replace").decode(encoding))


def report_notes(lines: Sequence[str]) -> None:
    for line in lines:
        note(line)


def report_paths(paths: Sequence[str], devices: Sequence[str]) -> None:
    if paths:
        ways = ("eagerly" if path == "eager" else f"on generated {path} kernels" for path in paths)
        note(f"ran {', and in part '.join(ways)} (device: {' and '.join(devices)})")


def report_failures(lines: Sequence[str], count: int) -> int:
    """The exit status."""
    for line in lines[:_FAILURES_SHOWN]:
        note(line)
    if count > _FAILURES_SHOWN:
        note(f"... and {count - _FAILURES_SHOWN:,} more failed")
    return 1 if count else 0


@contextmanager
def progress_bar(description: str, *, visible: bool = True) -> Iterator[Callable[[float], None] | None]:
    """A bar with the time left. Where standard error is a file or a pipe, a line now and then."""
    if not visible:
        yield None
        return
    console, last_line = Console(stderr=True), monotonic()
    columns: Any = (*Progress.get_default_columns()[:3], TimeElapsedColumn(), "left", TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as progress:
        task = progress.add_task(description, total=1.0)

        def update(fraction: float) -> None:
            nonlocal last_line
            progress.update(task, completed=fraction)
            if not console.is_terminal and monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line, left = monotonic(), progress.tasks[task].time_remaining
                note(f"{description} {fraction:.0%}" + ("" if left is None else f", about {left:.0f} s left"))

        yield update
