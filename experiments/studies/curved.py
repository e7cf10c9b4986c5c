"""Curved meshes: the supersonic vortex, a cylinder, the tokamak in a D-shaped wall, and a gradient in the shape."""

import math

import torch
from matplotlib.axes import Axes

import torchdg
from experiments.context import Context, Row, panels
from experiments.textbook.curved import Cylinder, SupersonicVortex, isentropic
from experiments.textbook.orders import order_rows, plot_orders


def cylinder(context: Context, panel: Axes) -> list[Row]:
    """The exact flow has no drag, and keeps its entropy. A wall of straight pieces would leave a wake."""
    problem, angle, rows = Cylinder(), math.tau * (torch.arange(90).double() + 0.5) / 90, list[Row]()
    expected = problem.surface_speed(angle, 0.2)
    for cells in context.size([8, 16, 32], [3]):
        solver = torchdg.Solver(problem, cells=(cells, 2 * cells), degree=context.size(3, 1), basis="polynomial")
        solution = solver.solve([[0.2]], context.size(problem.final_time, 0.1))
        u = tuple(solution.evaluate(torch.stack([angle.cos(), angle.sin()], dim=1))[0])
        speed, pressure = torch.hypot(*u[1:3]) / u[0] / 0.2, problem.equation.pressure(u)
        found = {
            "error": (speed - expected).abs().max(),
            "entropy_error": (1.4 * pressure / u[0] ** 1.4 - 1).abs().max(),
            "drag_coefficient": -(pressure * angle.cos()).mean() * math.tau / 0.2**2,
        }
        row = {"problem": "cylinder", "degree": solver.degree, "cells": cells}
        rows.append(row | {name: float(value) for name, value in found.items()})
    panel.plot(angle.rad2deg(), expected, "k", lw=0.8, label="Janzen–Rayleigh")
    panel.plot(angle.rad2deg(), speed, ".", label=f"{cells} × {2 * cells} cells")
    panel.set(title="Cylinder at Mach 0.2", xlabel="angle (°)", ylabel="relative speed on the wall", ylim=(0, 2.7))
    panel.legend(loc="upper center", ncols=2, fontsize="small")
    return rows


def shape_gradient(context: Context) -> Row:
    """Of the density at a fixed place, in the radius of the outer wall, after a start that is not steady."""
    solver = torchdg.Solver(SupersonicVortex(), cells=context.size(8, 2), degree=context.size(2, 1))

    def density(outer: torch.Tensor) -> torch.Tensor:
        mu = torch.stack([0 * outer + 2.25, outer, 0 * outer + 0.1])[None]
        solution = solver.solve(mu, context.size(0.3, 0.01), initial=lambda at: isentropic(1.5, (2 * at.y, -2 * at.x)))
        return solution.evaluate([0.8, 0.9])[0, 0, 0]

    outer = torch.tensor(1.384, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(density(given := outer.clone().requires_grad_()), given)
    difference = (density(outer + 1e-6) - density(outer - 1e-6)) / 2e-6
    return {"problem": "shape gradient", "gradient": float(gradient), "error": float((gradient - difference).abs())}


def tokamak(context: Context) -> list[Row]:
    problem, time = torchdg.get_problem("tokamak-d-shaped"), context.size(0.2, 1e-3)
    degrees, cells = context.size([1, 2], [1]), context.size(8, 2)
    study = torchdg.gain_statistics(
        problem, context.size(32, 1), seed=1, degrees=degrees, cells=cells, bases=["shifted"], final_time=time
    )
    keys = ("problem", "degree", "cells", "variable", "min", "mean", "max")
    solution = torchdg.Solver(problem, cells=2 * cells, degree=1).solve(problem.parameters.centre(), time)
    solution.plot(context.folder / "tokamak_d_shaped.png", show=["pressure", "B2", "speed"])
    return [{key: record[key] for key in keys} for record in study.records]


def run(context: Context) -> None:
    figure, grid = panels(1, 2)
    degrees, meshes = context.size([1, 2, 3], [1]), context.size([8, 16, 32, 64], [2, 4])
    vortex = SupersonicVortex()
    vortex.final_time = context.size(2.0, 0.01)
    plot_orders(grid[0, 0], rows := order_rows("supersonic vortex", vortex, degrees, meshes))
    rows += [*cylinder(context, grid[0, 1]), shape_gradient(context), *tokamak(context)]
    context.save_table("curved", rows)
    context.save_figure("curved", figure)
