"""Maps of peaks: the peak memory as the samples and the steps grow, and what tracking adds to a solve's time."""

import tempfile
from functools import partial
from time import perf_counter

import torchdg
from experiments.benchmarks.memory import MEASURED
from experiments.benchmarks.processes import ROOT, python
from experiments.context import Context, Row
from experiments.timing import best_times

CASES = {name: ROOT / "examples" / name / "case.yaml" for name in ("river", "bay")}


def run(context: Context) -> None:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as cache:
        # The first run builds the kernels.
        for samples, end in context.size(
            [(256, 9), (10_000, 45), (10_000, 450), (100_000, 450), (200_000, 1)], [(2, 1)]
        ):
            line, start = f"--samples {samples} --final-time {end} --maps maps.nc --device cpu", perf_counter()
            output = python(ROOT, cache, "-c", MEASURED, "solve", str(CASES["river"]), *line.split())
            seconds, memory = perf_counter() - start, int(output.split()[-1]) / 1e9
            rows.append({"samples": samples, "final_time": end, "seconds": seconds, "gb": memory})
    context.save_table("peaks", context.size(rows[1:], rows))
    context.save_table("tracking", [overhead(context, "river", 1024, 900), overhead(context, "bay", 16, 60)])


def overhead(context: Context, case: str, samples: int, final_time: float) -> Row:
    problem = torchdg.get_problem(CASES[case])
    solver = torchdg.Solver(problem, compile=context.size("on", "off"), device=context.device)
    solve = partial(solver.solve, problem.parameters.sample(context.size(samples, 1)), context.size(final_time, 0.1))
    plain, tracked = best_times([solve, partial(solve, track=torchdg.Track(maps=True))], context.size(3, 1))
    return {"case": case, "seconds": plain, "tracked_over_plain": tracked / plain}
