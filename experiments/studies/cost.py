"""Advection: what assembly and the time loop cost in each basis."""

from functools import partial

import torchdg
from experiments.context import Context
from experiments.studies import BASES
from experiments.timing import best_times


def run(context: Context) -> None:
    problem = torchdg.get_problem("advection")
    mu, rows = problem.parameters.sample(context.size(1000, 4)), []
    for degree in context.size([0, 1, 2, 3], [1]):
        for basis in BASES:
            solver = torchdg.Solver(problem, degree=degree, basis=basis, compile="off")
            assembly, whole = best_times([partial(solver.solve, mu, time) for time in (0, 0.1)], context.size(7, 1))
            rows.append(
                {"degree": degree, "basis": basis, "assembly_ms": 1e3 * assembly, "loop_ms": 1e3 * (whole - assembly)}
            )
    context.save_table("cost", rows)
