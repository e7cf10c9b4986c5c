"""The whole solve with ten times the samples, and with ten times the cells at the same step count."""

from functools import partial

import torchdg
from experiments.context import Context
from experiments.timing import best_times


def run(context: Context) -> None:
    problem, jobs = torchdg.get_problem("shallow-water-subcritical"), []
    base = context.size(2048, 2)
    for samples, cells in ((base, 20), (10 * base, 20), (base, 200)):
        mode = context.size("on", "off")
        solver = torchdg.Solver(
            problem, cells=cells, quadrature="lobatto", nodes=5, compile=mode, device=context.device
        )
        jobs.append(partial(solver.solve, problem.parameters.sample(samples), context.size(1, 0.1) / cells))
    jobs[0]()  # compiles
    # Ten small runs are timed as one, so that all three timings are equally exposed to slow spells.
    small, samples_time, cells_time = best_times(
        [lambda: [jobs[0]() for _ in range(10)], *jobs[1:]], context.size(5, 1)
    )
    context.save_table(
        "scaling",
        [{"ten_times_the_samples": 10 * samples_time / small, "ten_times_the_cells": 10 * cells_time / small}],
    )
