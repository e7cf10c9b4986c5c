"""A program that times the whole time loop of whichever torchdg it imports, at degree 2 with 5 nodes per axis.

It prints the seconds of a first solve of one step: tracing, building, checking, and any imports that they need. Then,
for each line that it reads, it measures again, and prints the best nanoseconds per cell and stage so far.
"""

import json
import math
import sys
from time import perf_counter

import torchdg

STAGES = 5  # of SSPRK(5,3)
ONE_STEP = 1e-9


def main(name: str, samples: int, cells: int, final_time: float, options: str) -> None:
    problem = torchdg.get_problem(name)
    solver = torchdg.Solver(problem, cells=cells, degree=2, nodes=5, **json.loads(options))
    mu = problem.parameters.sample(samples)

    def solve(time: float, count: int = samples) -> tuple[float, int]:
        start = perf_counter()
        steps = int(solver.solve(mu[:count], time).steps.sum())
        return perf_counter() - start, steps

    print(solve(ONE_STEP, min(samples, 16))[0], flush=True)
    short = long = math.inf
    for _ in sys.stdin:
        (one, first_steps), (many, steps) = solve(ONE_STEP), solve(final_time)
        short, long = min(short, one), min(long, many)
        print(1e9 * (long - short) / ((steps - first_steps) * STAGES * cells**problem.dimension), flush=True)


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
