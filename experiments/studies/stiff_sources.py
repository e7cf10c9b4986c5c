"""The IMEX methods on a relaxation system: steps and errors at every stiffness, from data in and out of equilibrium."""

import math

import torch

import torchdg
from experiments.context import Context, Row, panels
from experiments.textbook.relaxation import RelaxingWave


def run(context: Context) -> None:
    figure, grid = panels(1, 2)
    problem, tau, rows = RelaxingWave(), torch.logspace(-10, 0, context.size(81, 3)).double(), list[Row]()
    for panel, (start, ratio) in zip(grid[0], {"in equilibrium": 0.5, "out of equilibrium": -1.0}.items(), strict=True):
        for degree in context.size([1, 2, 3], [2]):
            for index, cells in enumerate(context.size([20, 40, 80, 160, 320], [2, 4])):
                solver = torchdg.Solver(problem, cells=cells, degree=degree)
                solution = solver.solve(torch.stack([tau, 0 * tau + ratio], dim=1))
                errors = solution.error(problem.exact)[:, 0].norm(dim=1)
                row: Row = {"start": start, "degree": degree, "cells": cells, "largest_error": float(errors.max())}
                row |= {"fewest_steps": int(solution.steps.min()), "most_steps": int(solution.steps.max())}
                rows.append(row | ({"order": math.log2(rows[-1]["largest_error"] / errors.max())} if index else {}))
                if degree == 2:
                    panel.loglog(tau, errors, label=f"{cells} cells")
        panel.set(title=f"q = 2, data {start}", xlabel="relaxation time", ylabel="L² error")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center")
    context.save_table("stiff_sources", rows)
    context.save_figure("stiff_sources", figure)
