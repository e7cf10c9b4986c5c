"""Diffusion: orders of convergence, Couette flow, Straka's density current, and a prior on a boundary layer."""

import torch
from matplotlib.axes import Axes

import torchdg
from experiments.context import Context, Row, panels
from experiments.textbook.orders import order_rows, plot_orders
from experiments.textbook.viscous import BurgersWave, Couette, DensityCurrent, Manufactured, WavyManufactured
from experiments.training import example, trained


def couette(context: Context, panel: Axes, *, is_adiabatic: bool) -> list[Row]:
    problem, fraction = Couette(is_adiabatic=is_adiabatic), torch.linspace(0.01, 0.99, 25).double()
    (y, temperature), name, rows = problem.profile(fraction, 2.0), "adiabatic" if is_adiabatic else "isothermal", []
    for cells in context.size([2, 4, 8], [1]):
        solver = torchdg.Solver(problem, cells=(1, cells), degree=context.size(2, 1), basis="polynomial")
        u = tuple(solver.solve([[2.0]], context.size(60, 0.01)).evaluate(torch.stack([0 * y, y], dim=1))[0])
        found = problem.equation.temperature(u)
        error = max(float((found - temperature).abs().max()), float((u[1] / u[0] - 2 * fraction).abs().max()))
        rows.append({"problem": f"Couette, {name}", "degree": solver.degree, "cells": cells, "error": error})
    panel.plot(temperature, y, "k", lw=0.8)
    panel.plot(found, y, ".", label=f"{name} floor")
    return rows


def density_current(context: Context, panel: Axes) -> list[Row]:
    """The front is where the ground is 1 K colder than the air ahead. θ is sampled every 200 m, as theirs was."""
    problem, rows = DensityCurrent(), list[Row]()
    x, y = torch.arange(0, 19201, context.size(10, 100)).double(), torch.arange(0, 4801, context.size(25, 100)).double()
    for cells in context.size([8, 16, 32], [2]):
        solver = torchdg.Solver(problem, cells=(4 * cells, cells), degree=context.size(3, 1))
        u = solver.solve([[15.0]], context.size(900, 1)).evaluate(torch.cartesian_prod(x, y))[0].view(4, len(x), -1)
        colder, (across, up) = problem.equation.potential_temperature(tuple(u)) - 300, u[1:3] / u[0]
        front = float(x.where(colder[:, 0] < -1, 0.0).max())
        extremes = {
            "theta_min": colder[x % 200 == 100][:, y % 200 == 100].min(),
            "u_max": across.max(),
            "u_min": across.min(),
        }
        extremes |= {"w_max": up.max(), "w_min": up.min()}
        row = {"problem": "density current", "degree": solver.degree, "cells": cells, "front": round(front)}
        rows.append(row | {name: float(value) for name, value in extremes.items()})
    image = panel.contourf(x / 1e3, y / 1e3, colder.T, torch.arange(-10.5, 0), cmap="Blues_r", extend="min")
    panel.figure.colorbar(image, ax=panel, label="θ − 300 K")
    panel.set(title="Density current at 900 s", xlabel="x (km)", ylabel="y (km)")
    return rows


def boundary_layer(context: Context, panel: Axes) -> list[Row]:
    problem = example("boundary_layer.py")["BoundaryLayer"]()
    prior, seconds = trained(context, problem, 600)
    degrees, time = context.size([0, 1, 2], [0]), context.size(1.0, 0.01)
    study = torchdg.gain_statistics(
        problem, context.size(200, 2), seed=1, degrees=degrees, bases=["shifted"], prior=prior, final_time=time
    )
    x, mu = torch.linspace(0.6, 1, 400).double(), [[1.5, 0.02]]
    for basis in ("polynomial", "shifted"):
        solution = torchdg.Solver(problem, degree=1, basis=basis, prior=prior).solve(mu, time)
        panel.plot(x, solution.evaluate(x)[0, 0].detach(), label=basis)
    panel.set(title="Boundary layer, degree 1", xlabel="x", ylabel="u")
    keys = ("problem", "degree", "cells", "min", "mean", "max")
    return [{key: record[key] for key in keys} | {"training_seconds": seconds} for record in study.records]


def run(context: Context) -> None:
    figure, grid = panels(2, 3)
    wave, meshes = BurgersWave(), context.size([10, 20, 40, 80], [2, 4])
    rows = order_rows("viscous Burgers", wave, context.size([0, 1, 2, 3, 4], [1]), meshes, wave.exact)
    plot_orders(grid[0, 0], rows)
    degrees, meshes = context.size([1, 2, 3], [1]), context.size([4, 8, 16, 32], [1, 2])
    for panel, problem, name in zip(grid[0, 1:], (Manufactured(), WavyManufactured()), ("", ", wavy"), strict=True):
        problem.final_time = context.size(0.2, 0.01)
        rows += (found := order_rows(f"manufactured{name}", problem, degrees, meshes))
        plot_orders(panel, found)
    for is_adiabatic in (False, True):
        rows += couette(context, grid[1, 0], is_adiabatic=is_adiabatic)
    grid[1, 0].set(title="Couette flow", xlabel="temperature", ylabel="y")
    rows += density_current(context, grid[1, 1]) + boundary_layer(context, grid[1, 2])
    for panel in grid[1, ::2]:
        panel.legend()
    context.save_table("viscous", rows)
    context.save_figure("viscous", figure)
