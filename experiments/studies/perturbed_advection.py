"""Advection: a perturbation leaves the domain at t = 1, and the error falls to that of the steady state."""

import math

import torch

import torchdg
from experiments.context import Context, panels
from experiments.studies import BASES


def run(context: Context) -> None:
    problem, sizes = torchdg.get_problem("advection"), (1e-4, 1e-2, 1.0)
    degrees, times = (context.size([0, 1, 2, 3], [1]), torch.linspace(0, context.size(2, 0.1), context.size(41, 3)))
    mu, ripple = problem.parameters.centre().repeat(3, 1), torch.tensor(sizes, dtype=torch.float64)

    def initial(at: torchdg.Point) -> torch.Tensor:
        return problem.steady_state(at)[0] * (1 + ripple * torch.sin(2 * math.pi * at.x))

    figure, grid = panels(len(sizes), len(degrees), height=2.5, sharex=True, sharey=True)
    rows = []
    for column, degree in enumerate(degrees):
        for basis, style in zip(BASES, ("-", "-", "--", ":"), strict=True):
            errors = torchdg.Solver(problem, degree=degree, basis=basis).solve(mu, times=times, initial=initial).error()
            for panel, size, error in zip(grid[:, column], sizes, errors[:, :, 0], strict=True):
                panel.semilogy(times, error, style, label=basis)
                panel.set(title=f"q = {degree}, ε = {size:g}")
                rows.append({"degree": degree, "basis": basis, "epsilon": size, "final_error": float(error[-1])})
    figure.supxlabel("time")
    figure.supylabel("L² distance to the steady state")
    grid[0, 0].legend()
    context.save_table("perturbed_advection", rows)
    context.save_figure("perturbed_advection", figure)
