"""Every problem: errors under mesh refinement, beside the paper's.

The polynomial basis is measured in the paper's nodal norm too. That norm grows with the node count, so the
enriched bases, which have more nodes, are measured in L² alone.
"""

import torchdg
from experiments import paper
from experiments.context import Context, panels
from experiments.studies import PROBLEMS


def run(context: Context) -> None:
    rows = []
    figure, grid = panels(2, 4, height=3.6)
    for name, panel in zip(context.size(PROBLEMS, PROBLEMS[::5]), grid.flat, strict=False):
        problem = torchdg.get_problem(name)
        options: dict = {
            "cells": problem.convergence_cells[: context.size(5, 2)],
            "degrees": context.size(problem.degrees, (1,)),
        }
        bases = None if name == "advection" else ["polynomial", "additive"]
        records = torchdg.convergence(problem, bases=bases, **options).records
        nodal = torchdg.convergence(problem, bases=["polynomial"], norm="nodal", **options).records
        for record, twin in zip(records, nodal, strict=False):  # the polynomial records come first
            record["nodal_error"] = twin["error"]
        for record in records:
            key = (record["degree"], record["cells"], record["variable"])
            record["paper_nodal_error"] = paper.errors(name, record["basis"]).get(key)
            del record["seconds"], record["lower_bounds"], record["reference_error"]
        rows += records

        variable = problem.equation.variables[0]
        for degree in options["degrees"]:
            for basis, column, style, label in (
                ("polynomial", "error", "o-", f"q = {degree}, polynomial"),
                ("additive", "paper_nodal_error", "x:", f"q = {degree}, paper's additive (nodal norm)"),
                ("additive", "error", "s--", f"q = {degree}, our additive"),
            ):
                series = [r for r in records if (r["basis"], r["degree"], r["variable"]) == (basis, degree, variable)]
                errors = [r[column] for r in series]
                panel.loglog(options["cells"], errors, style, color=f"C{degree}", label=label, markersize=4)
        panel.set(title=name, xlabel="cells", ylabel=f"L² error of {variable}")
        panel.set_xticks(options["cells"], options["cells"])
        panel.minorticks_off()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    context.save_table("convergence", rows)
    context.save_figure("convergence", figure)
