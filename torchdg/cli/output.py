"""What the command shows: results on standard output, and everything else on standard error."""

import csv
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import monotonic
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn, TimeRemainingColumn

from torchdg.problems.legends import legend_of
from torchdg.records import Records
from torchdg.solution import Solution
from torchdg.writers.names import as_text

_FAILURES_SHOWN = 10
_SECONDS_BETWEEN_LINES = 15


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


def report_paths(paths: Sequence[str]) -> None:
    if paths:
        ways = ("eagerly" if path == "eager" else f"on generated {path} kernels" for path in paths)
        note(f"ran {', and in part '.join(ways)}")


def report_volumes(solution: Solution) -> None:
    balance, ok = solution.volume_balance(), solution.ok
    first, last, inflow, outflow, rain = (f"{float(part[ok, -1].mean()):.7g}" for part in balance)
    unit = legend_of(solution.problem).units["volume"]
    note(
        f"{'mean ' * int(ok.sum() > 1)}volume in {unit}: {first} at the start + {inflow} in + {rain} of rain "
        f"- {outflow} out = {last} at the end, to a relative {float(balance.error[ok].abs().max()):.0e}"
    )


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

        def update(share: float) -> None:
            nonlocal last_line
            progress.update(task, completed=share)
            if not console.is_terminal and monotonic() - last_line > _SECONDS_BETWEEN_LINES:
                last_line, left = monotonic(), progress.tasks[task].time_remaining
                note(f"{description} {share:.0%}" + ("" if left is None else f", about {left:.0f} s left"))

        yield update
