"""Error against time beside ANUGA, on one core each: Thacker's planar case, and with `--monai` the Monai tank."""

import importlib.util
from functools import partial
from time import perf_counter

import numpy as np
import torch

import torchdg
from experiments.benchmarks import anuga_runs
from experiments.benchmarks.processes import empty_cache
from experiments.context import Context, Row, panels
from experiments.studies import monai
from experiments.studies.analytic_wet_dry import CASES, depths
from experiments.swashes import relative_error
from experiments.timing import best_times

TARGET = 0.035


def ours(cells: int, mode: str) -> Row:
    """The whole solve, from a new solver, with the check. The first call has also traced and built the kernels."""
    case, start = CASES["Thacker, 2D"], perf_counter()
    error, (problem, final_time, initial) = relative_error(*depths(case, cells, compile=mode)[1:3]), case.set_up()

    def solve() -> None:
        torchdg.Solver(problem, cells=cells, compile=mode).solve([0.0], final_time, initial=initial)

    first, (seconds,) = perf_counter() - start, best_times([solve], 3 if mode == "on" else 1)
    return {"solver": "torchdg", "cells": cells, "error": error, "seconds": seconds, "set_up": max(0, first - seconds)}


def theirs(scheme: str, squares: int) -> Row:
    error, seconds, set_up = anuga_runs.thacker(scheme, squares)
    return {"solver": f"ANUGA {scheme}", "cells": squares, "error": error, "seconds": seconds, "set_up": set_up}


def seconds_at_target(rows: list[Row]) -> float:
    """On the straight line, in logarithms, through the two runs nearest to it."""
    nearest = sorted(rows, key=lambda row: abs(np.log(row["error"] / TARGET)))[:2]
    errors, seconds = (np.log([row[key] for row in nearest]) for key in ("error", "seconds"))
    return float(np.exp(np.polyval(np.polyfit(errors, seconds, 1), np.log(TARGET))))


def on_the_tank(tank: monai.Tank, scheme: str | None) -> list[Row]:
    problem, rows = monai.as_case(tank), list[Row]()
    monai.solve(problem, tank, 40)  # builds the kernels
    for pixels in (8, 4):
        start, solution = perf_counter(), monai.solve(problem, tank, pixels)
        levels = monai.levels_at(solution, np.array(list(monai.GAUGES.values())))[0]
        runs = {"torchdg": (levels, perf_counter() - start)}
        if scheme is not None:
            runs[f"ANUGA {scheme}"] = anuga_runs.tank(scheme, tank, pixels)
        for name, (levels, seconds) in runs.items():
            rows.append(
                {"solver": name, "cell_m": pixels * monai.SPACING, **tank.errors_in_mm(levels), "seconds": seconds}
            )
    return rows


def measure(context: Context) -> None:
    rows, best = [ours(cells, context.size("on", "off")) for cells in context.size([18, 25, 35, 50], [4])], None
    if importlib.util.find_spec("anuga") and not context.quick:
        rows += [theirs(scheme, squares) for scheme in anuga_runs.SCHEMES for squares in (35, 50)]
        of = partial(series, rows)
        best = min(anuga_runs.SCHEMES, key=lambda scheme: seconds_at_target(of(f"ANUGA {scheme}")))
        rows += [theirs(best, squares) for squares in (70, 100)]
        rows += [
            {"solver": name, "error": TARGET, "seconds": seconds_at_target(of(name))}
            for name in ("torchdg", f"ANUGA {best}")
        ]
    context.save_table("wet_dry_rivals", rows)
    draw(context, [row for row in rows if "cells" in row])
    if context.monai is not None:
        context.save_table("monai_rivals", on_the_tank(monai.read_tank(context.monai), best))


def series(rows: list[Row], solver: str) -> list[Row]:
    return [row for row in rows if row["solver"] == solver]


def draw(context: Context, rows: list[Row]) -> None:
    figure, ((panel,),) = panels(1, 1, height=4.2)
    for name in dict.fromkeys(row["solver"] for row in rows):
        panel.loglog(*([row[key] for row in series(rows, name)] for key in ("seconds", "error")), "o-", label=name)
    panel.axhline(TARGET, color="grey", linestyle=":")
    panel.set(xlabel="seconds, on one core", ylabel="relative L¹ error of the depth", title="Thacker's planar case")
    panel.legend(fontsize="small")
    context.save_figure("wet_dry_rivals", figure)


@empty_cache()
def run(context: Context) -> None:
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        measure(context)
    finally:
        torch.set_num_threads(threads)
