"""Orders of convergence with no prior, as rows of a table and as a plot."""

import math
from collections.abc import Callable, Sequence

from matplotlib.axes import Axes

import torchdg
from experiments.context import Row


def order_rows(
    name: str,
    problem: torchdg.Problem,
    degrees: Sequence[int],
    meshes: Sequence[int],
    exact: Callable[[torchdg.Point], object] | None = None,
) -> list[Row]:
    """Of the L² error over all variables, at the centre of the box. Each mesh is twice as fine as the last."""
    rows: list[Row] = []
    for degree in degrees:
        for cells in meshes:
            solver = torchdg.Solver(problem, cells=cells, degree=degree, basis="polynomial")
            error = float(solver.solve(problem.parameters.centre()).error(exact).norm())
            order = {} if cells == meshes[0] else {"order": math.log2(rows[-1]["error"] / error)}
            rows.append({"problem": name, "degree": degree, "cells": cells, "error": error} | order)
    return rows


def plot_orders(panel: Axes, rows: Sequence[Row]) -> None:
    for degree in dict.fromkeys(row["degree"] for row in rows):
        cells, errors = ([row[key] for row in rows if row["degree"] == degree] for key in ("cells", "error"))
        panel.loglog(cells, errors, "o-", label=f"q = {degree}")
    title = rows[0]["problem"]
    panel.set(title=title[0].upper() + title[1:], xlabel="cells per axis", ylabel="L² error")
    panel.set_xticks(cells, map(str, cells))
    panel.minorticks_off()
    panel.legend(fontsize="small")
