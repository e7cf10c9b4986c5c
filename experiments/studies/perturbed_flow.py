"""Shallow water: a ripple on subcritical flow over the compact bump, on 20 cells."""

import math

import torch

import torchdg
from experiments.context import Context, panels


def run(context: Context) -> None:
    problem, sizes = torchdg.get_problem("shallow-water-subcritical-compact"), (1e-5, 1e-3, 1e-1)
    degrees, times = (context.size([0, 1, 2], [1]), torch.linspace(0, context.size(1, 0.004), context.size(51, 3)))
    mu, ripple = problem.parameters.centre().repeat(3, 1), torch.tensor(sizes, dtype=torch.float64)

    def initial(at: torchdg.Point) -> tuple:
        depth, discharge = problem.steady_state(at)
        return depth * (1 + ripple * torch.sin(2 * math.pi * at.x)), discharge

    figure, grid = panels(1, len(degrees), height=3.8, sharey=True)
    rows = []
    for panel, degree in zip(grid[0], degrees, strict=True):
        for basis, style in (("polynomial", ":"), ("additive", "-")):
            errors = torchdg.Solver(problem, degree=degree, basis=basis).solve(mu, times=times, initial=initial).error()
            for index, (size, error) in enumerate(zip(sizes, errors[:, :, 0], strict=True)):
                panel.semilogy(times, error, style, color=f"C{index}", label=f"{basis}, ε = {size:g}")
                rows.append({"degree": degree, "basis": basis, "epsilon": size, "final_error": float(error[-1])})
        panel.set(title=f"q = {degree}", xlabel="time")
    grid[0, 0].set(ylabel="L² distance of h to the steady state")
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside right center")
    context.save_table("perturbed_flow", rows)
    context.save_figure("perturbed_flow", figure)
