"""Subcritical flow: the time per sample, assembly included, for each basis to bring the L² error of h to 1e-8."""

import math
from functools import partial
from typing import Any

import torchdg
from experiments.context import Context, Row
from experiments.timing import best_times


def coarsest(problem: torchdg.Problem, target: float, **options: Any) -> tuple[int, float]:
    """Nearly the fewest cells that bring the mean error below the target, and that error."""
    mu, cells = problem.parameters.sample(16), 2
    while True:
        solver = torchdg.Solver(problem, cells=cells, compile="off", **options)
        error = solver.solve(mu).error()[:, 0, 0].mean().item()
        if error <= target:
            return cells, error
        growth = (error / target) ** (1 / (options["degree"] + 1)) if options["basis"] == "polynomial" else 1
        cells = max(cells + 1, math.ceil(cells * min(1.02 * growth, 4)), int(1.15 * cells) if growth == 1 else 0)


def run(context: Context) -> None:
    problem, target = torchdg.get_problem("shallow-water-subcritical"), context.size(1e-8, 1e-4)
    # Below degree 2 a polynomial basis would need thousands of cells, and is slower by far.
    choices = [("polynomial", degree) for degree in context.size([2, 3, 4, 5], [2])]
    choices += [("shifted", degree) for degree in context.size([0, 1], [0])]
    rows: list[Row] = []
    jobs = []
    for basis, degree in choices:
        cells, error = coarsest(problem, target, basis=basis, degree=degree)
        samples = context.size(256 if cells > 100 else 1024, 2)
        mode = context.size("on", "off")
        solver = torchdg.Solver(problem, cells=cells, basis=basis, degree=degree, compile=mode, device=context.device)
        solver.solve(problem.parameters.sample(2), 1e-9)  # compiles
        jobs.append(partial(solver.solve, problem.parameters.sample(samples)))
        rows.append({"basis": basis, "degree": degree, "cells": cells, "error": error, "samples": samples})
    for row, time in zip(rows, best_times(jobs, context.size(3, 1)), strict=True):
        row["ms_per_sample"] = 1e3 * time / row["samples"]
    best = min(row["ms_per_sample"] for row in rows if row["basis"] == "shifted")
    context.save_table("time_to_accuracy", [row | {"over_best_enriched": row["ms_per_sample"] / best} for row in rows])
