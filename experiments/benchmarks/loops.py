"""The cost of a solver's whole time loop: stages, choice of step, and the checks between them."""

import math
from typing import Any

import torchdg
from experiments.context import Context
from experiments.timing import seconds

STAGES = 5  # of SSPRK(5,3), at degree 2


class Loop:
    """Times a solve, less one of a single step. `nanoseconds` is the best so far, per cell and stage."""

    def __init__(
        self, context: Context, name: str, samples: int, cells: int, final_time: float, **options: Any
    ) -> None:
        problem = torchdg.get_problem(name)
        if context.quick:
            samples, cells, final_time, options["compile"] = min(samples, 4), 8, 0.05, "off"
        self.solver = torchdg.Solver(problem, cells=cells, degree=2, nodes=5, device=context.device, **options)
        self.mu, self.final_time = problem.parameters.sample(samples), final_time
        self.cells, self.short, self.long = cells**problem.dimension, math.inf, math.inf
        self.solver.solve(self.mu, 1e-9)  # compiles

    def measure(self) -> None:
        def solve() -> None:
            self.steps = int((self.solver.solve(self.mu, self.final_time).steps - 1).sum())

        self.short = min(self.short, seconds(lambda: self.solver.solve(self.mu, 1e-9)))
        self.long = min(self.long, seconds(solve))

    @property
    def nanoseconds(self) -> float:
        return 1e9 * (self.long - self.short) / (self.steps * STAGES * self.cells)
