"""The overhead of a solver that has solved before: a solve of one step, for one sample, on one thread."""

import math
import tempfile

from experiments.benchmarks.processes import python, versions
from experiments.context import Context, Row

# It also runs under an earlier torchdg. Each gets the same time, and so the same chance of a quiet moment.
PROGRAM = """
import gc, sys, timeit, torch, torchdg
torch.set_num_threads(1)
problem = torchdg.get_problem(sys.argv[1])
solver, mu = torchdg.Solver(problem, degree=int(sys.argv[2]), compile="on"), problem.parameters.centre()
timer, times = timeit.Timer(lambda: solver.solve(mu, 1e-9), gc.enable), []
timer.timeit(1)
while sum(times) < float(sys.argv[3]):
    times.append(timer.timeit(1))
print(min(times))
"""
SCHEMES = (("advection", 2), ("shallow-water-subcritical", 2), ("shallow-water-2d", 2))


def run(context: Context) -> None:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as cache:
        for name, degree in context.size(SCHEMES, SCHEMES[:1]):
            seconds = dict.fromkeys(versions(context), math.inf)
            for _ in range(context.size(4, 1)):
                for label, version in versions(context).items():
                    arguments = name, str(degree), context.size("2", "0.1")
                    seconds[label] = min(seconds[label], float(python(version, cache, "-c", PROGRAM, *arguments)))
            rows.append({"problem": name, "degree": degree} | {f"{label}_seconds": s for label, s in seconds.items()})
    context.save_table("second_solve", rows)
