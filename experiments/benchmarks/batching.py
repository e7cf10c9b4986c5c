"""The advection gain study, prior evaluation included: all samples at once, against one at a time."""

import torchdg
from experiments.context import Context
from experiments.timing import best_times


def run(context: Context) -> None:
    problem = torchdg.get_problem("advection")
    mu, alone = problem.parameters.sample(context.size(1000, 4)), context.size(10, 1)
    prior = torchdg.load_prior(problem)

    def study(rows: slice) -> object:
        return torchdg.gain_statistics(problem, mu=mu[rows], prior=prior, device=context.device)

    jobs = [lambda: study(slice(None)), lambda: [study(slice(row, row + 1)) for row in range(alone)]]
    batched, serial = best_times(jobs, context.size(3, 1))
    row = {"samples": len(mu), "batched_seconds": batched, "speed_up": serial / alone * len(mu) / batched}
    context.save_table("batching", [row])
