"""Ideal MHD with no prior: Brio–Wu and Orszag–Tang against other finite volumes, and an Alfvén wave's order."""

import math

import numpy as np
import torch

import torchdg
from experiments.context import Context, Row, panels
from experiments.textbook import constrained_transport
from experiments.textbook.constrained_transport import Plasma
from experiments.textbook.orders import plot_orders
from experiments.textbook.plasmas import AlfvenWave, BrioWu, OrszagTang

Shocked = BrioWu | OrszagTang


def reference(problem: Shocked, cells: int) -> Plasma:
    width = problem.intervals[0][1] / cells
    lines = torch.meshgrid(*[(torch.arange(cells).double() + 0.5) * width] * problem.dimension, indexing="ij")
    start = problem.primitives(torchdg.Point(dict(zip("xy", lines, strict=False))))
    w = np.array([(value + 0 * lines[0]).numpy() for value in start])
    return constrained_transport.advance(w, width, problem.final_time, problem.equation.gamma)


def solved(problem: Shocked, cells: int, degree: int) -> Plasma:
    """The primitive variables of each cell's mean."""
    solver = torchdg.Solver(
        problem, cells=cells, degree=degree, basis="polynomial", shock_threshold=problem.dimension - 1
    )
    u = solver.solve(problem.parameters.centre()).cell_averages()[0, -1]
    return torch.stack([u[0], *(u[1:4] / u[0]), *u[4:7], problem.equation.pressure(tuple(u))]).numpy()


def distances(found: Plasma, fine: Plasma) -> Row:
    """In L¹, relative to the reference's means over the coarser cells."""
    blocks = [size for cells in found.shape[1:] for size in (cells, fine.shape[1] // cells)]
    means = fine.reshape(len(fine), *blocks).mean(axis=tuple(range(2, len(blocks) + 1, 2)))
    columns = {"density": 0, "B2": 5, "pressure": 7}
    return {name: float(np.abs(found[i] - means[i]).sum() / np.abs(means[i]).sum()) for name, i in columns.items()}


def alfven_errors(degree: int, meshes: list[int]) -> list[Row]:
    problem, rows = AlfvenWave(), list[Row]()
    for cells in meshes:
        solution = torchdg.Solver(problem, cells=cells, degree=degree, basis="polynomial").solve([[0.0]])
        error = float(solution.error(problem.initial_state)[0, -1, 4:7].norm())
        order = {"order": math.log2(rows[-1]["field_error"] / error)} if rows else {}
        rows.append({"problem": "Alfvén wave", "degree": degree, "cells": cells, "field_error": error} | order)
    return rows


def run(context: Context) -> None:
    figure, grid = panels(2, 3)
    rows, tube, vortex = [], BrioWu(), OrszagTang()
    if context.quick:
        tube.final_time, vortex.final_time = 0.01, 0.05
    fine = reference(tube, context.size(6400, 40))
    for cells in context.size([200, 400, 800], [20]):
        found = solved(tube, cells, 1)
        rows.append({"problem": "Brio–Wu", "degree": 1, "cells": cells} | distances(found, fine))
    for panel, index, name in zip(grid[0], (0, 5, 7), ("density", "B2", "pressure"), strict=True):
        panel.plot((np.arange(fine.shape[1]) + 0.5) / fine.shape[1], fine[index], "k", lw=0.8, label="reference")
        panel.plot((np.arange(cells) + 0.5) / cells, found[index], ".", ms=2, label=f"{cells} cells")
        panel.set(title=f"Brio–Wu: {name}", xlabel="x")
    grid[0, 0].legend()
    fine = reference(vortex, context.size(384, 8))
    for cells in context.size([48, 96, 192], [4]):
        found = solved(vortex, cells, 1)
        rows.append({"problem": "Orszag–Tang", "degree": 1, "cells": cells} | distances(found, fine))
    for panel, w, name in zip(grid[1], (found, fine), (f"{cells}² cells", "reference"), strict=False):
        image = panel.imshow(w[0].T, origin="lower", extent=(0, math.tau) * 2, vmin=1, vmax=6.3)
        panel.set(title=f"Orszag–Tang: {name}")
    figure.colorbar(image, ax=grid[1, 1], label="density")
    for degree in context.size([1, 2, 3], [1]):
        rows += alfven_errors(degree, context.size([8, 16, 32, 64], [2, 4]))
    plot_orders(grid[1, 2], [row | {"error": row["field_error"]} for row in rows if "field_error" in row])
    context.save_table("mhd", rows)
    context.save_figure("mhd", figure)
