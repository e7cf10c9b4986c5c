"""Work against precision on subcritical flow: torchdg, ScimBa and PyClaw, on the cell averages of h."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import torchdg
from experiments.benchmarks import peers
from experiments.benchmarks.processes import empty_cache
from experiments.context import Context, Row, panels
from experiments.timing import best_times

FINAL_TIME = 0.05
# Each DG solver's steps are near the longest that are stable: with SSPRK(5,3) here, and SSPRK(3,3) there.
OUR_CFL, SCIMBA_CFL = 0.15, 0.2

Entry = tuple[str, int, int, Callable[[peers.Samples], peers.Averages]]
"""A label, the cells, the samples that it is timed on, and the solver."""


def entries(context: Context, problem: torchdg.Problem, mu: peers.Samples) -> Iterator[Entry]:
    def ours(cells: int, **options: Any) -> Callable[[peers.Samples], peers.Averages]:
        solver = torchdg.Solver(
            problem, cells=cells, compile=context.size("on", "off"), device=context.device, **options
        )
        return lambda mu: solver.solve(mu, FINAL_TIME).cell_averages()[:, 0, 0].cpu().numpy()

    for cells in context.size([20, 40, 80], [20]):
        yield (
            "torchdg, polynomial, q = 2",
            cells,
            4096,
            ours(cells, basis="polynomial", quadrature="legendre", cfl=OUR_CFL),
        )
    for cells in context.size([5, 10, 20], [5]):
        yield "torchdg, shifted, q = 0", cells, 4096, ours(cells, degree=0, cfl=0.9)
    if importlib.util.find_spec("scimba_jax"):
        depth = peers.cell_averages(peers.steady_depth, mu, 20)
        fastest = (mu[:, 3:] / depth + np.sqrt(peers.GRAVITY * depth)).max()
        for cells, prepared in context.size([(20, False), (40, False), (20, True)], [(20, False)]):
            steps = math.ceil(FINAL_TIME * fastest * cells / SCIMBA_CFL)
            solver = peers.scimba_solver(cells, 2, "ssprk3", steps, FINAL_TIME, prepared=prepared)
            yield f"ScimBa, q = 2, {'prepared' if prepared else 'general'} assembly", cells, 256, solver
    if importlib.util.find_spec("clawpack"):
        for cells in context.size([20, 80, 320, 1280], [20]):
            yield "PyClaw", cells, 32, peers.pyclaw_solver(cells, FINAL_TIME)


@empty_cache()
def run(context: Context) -> None:
    problem = torchdg.get_problem("shallow-water-subcritical")
    mu = problem.parameters.sample(context.size(4096, 4)).numpy()
    rows: list[Row] = []
    jobs = []
    for label, cells, samples, solve in entries(context, problem, mu):
        # This first call compiles. All solvers are judged on the same 32 samples.
        start, found = perf_counter(), solve(mu[:samples])
        first, misfit = perf_counter() - start, found[:32] - peers.cell_averages(peers.steady_depth, mu[:32], cells)
        error = float(np.sqrt((misfit**2).mean(axis=1)).mean())
        rows.append({"solver": label, "cells": cells, "samples": len(mu[:samples]), "error": error, "set_up": first})
        jobs.append(partial(solve, mu[:samples]))
    for row, time in zip(rows, best_times(jobs, context.size(3, 1)), strict=True):
        row["ms_per_sample"] = 1e3 * time / row["samples"]
        row["set_up"] = max(0.0, row["set_up"] - time)
    context.save_table("rivals", rows)
    draw(context, rows)


def draw(context: Context, rows: list[Row]) -> None:
    figure, ((panel,),) = panels(1, 1, height=4.2)
    for label in dict.fromkeys(row["solver"] for row in rows):
        series = [row for row in rows if row["solver"] == label]
        panel.loglog([row["ms_per_sample"] for row in series], [row["error"] for row in series], "o-", label=label)
        for row in series:
            panel.annotate(f" {row['cells']}", (row["ms_per_sample"], row["error"]), fontsize="small")
    panel.set(
        xlabel="milliseconds per sample",
        ylabel="rms error of the cell averages of h",
        title="Each dot shows its cell count",
    )
    figure.legend(loc="outside lower center", ncols=2, fontsize="small")
    context.save_figure("rivals", figure)
