"""Advection: the largest stable CFL number of each basis."""

import math

import torch

import torchdg
from experiments.context import Context
from experiments.studies import BASES

PAPER = {0: 1.25, 1: 0.399, 2: 0.209, 3: 0.185}  # of its polynomial basis


def is_stable(basis: str, degree: int, cfl: float, final_time: float) -> bool:
    """Whether a rough perturbation of the steady state stays within twice what the source alone makes of it."""
    problem = torchdg.get_problem("advection")
    solver = torchdg.Solver(problem, cells=40, degree=degree, basis=basis, cfl=cfl, compile="off")
    mu, x = problem.parameters.centre(), solver.nodes

    def rough(at: torchdg.Point) -> torch.Tensor:
        return problem.steady_state(at)[0] + 1e-4 * torch.sin(1e4 * at.x**2)

    calm, perturbed = (solver.solve(mu, times=[0, final_time], initial=start) for start in (None, rough))
    before, after = (perturbed.history(x) - calm.history(x))[0].flatten(1).norm(dim=1)
    return bool(perturbed.ok and calm.ok and after < 2 * math.exp(1.2 * final_time) * before)


def run(context: Context) -> None:
    rows = []
    for degree in context.size([0, 1, 2, 3], [1]):
        row = {"degree": degree, "paper": PAPER[degree]}
        for basis in BASES:
            low, high = 0.1, 1.7
            for _ in range(context.size(11, 2)):
                middle = (low + high) / 2
                low, high = (
                    (middle, high) if is_stable(basis, degree, middle, context.size(0.5, 0.2)) else (low, middle)
                )
            row[basis] = round(low, 3)
        rows.append(row)
    context.save_table("stability", rows)
