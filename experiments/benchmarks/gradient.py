"""A solve with its gradient in μ, against the solve alone. Assembly counts, and compiling does not."""

from functools import partial

import torch

import torchdg
from experiments.context import Context
from experiments.timing import best_times

# The problem, the samples and the final time.
JOBS = (
    ("shallow-water-subcritical", 1024, 0.2),
    ("shallow-water-subcritical", 256, 5.0),
    ("euler-poisson-polytropic", 256, 5.0),
    ("shallow-water-2d", 16, 1.0),
)


def solve(solver: torchdg.Solver, mu: torch.Tensor, final_time: float, *, gradient: bool) -> int:
    solution = solver.solve(mu.clone().requires_grad_(gradient), final_time)
    loss = solution.evaluate([[0.5] * solver.problem.dimension]).square().sum()
    if gradient:
        loss.backward()
    return int(solution.steps.max())


def run(context: Context) -> None:
    rows = []
    for name, samples, final_time in context.size(JOBS, (("advection", 2, 0.01),)):
        problem = torchdg.get_problem(name)
        solver = torchdg.Solver(problem, compile=context.size("on", "off"), device=context.device)
        job = partial(solve, solver, problem.parameters.sample(samples))
        job(final_time / 100, gradient=True)  # compiles
        steps = job(final_time, gradient=False)
        alone, both = best_times([partial(job, final_time, gradient=g) for g in (False, True)], context.size(3, 1))
        rows.append({"problem": name, "samples": samples, "steps": steps, "seconds": alone, "ratio": both / alone})
    context.save_table("gradient", rows)
