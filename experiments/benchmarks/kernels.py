"""The tensor operations that an eager stage launches, at degree 2. On a GPU each is a kernel."""

from typing import Any

from torch.utils._python_dispatch import TorchDispatchMode

import torchdg
from experiments.benchmarks.loops import STAGES
from experiments.context import Context


class Counter(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += not function.is_view
        return function(*args, **(kwargs or {}))


def run(context: Context) -> None:
    rows = []
    names = ("advection", "shallow-water-subcritical", "euler-poisson-polytropic", "shallow-water-2d")
    for name in context.size(names, names[:1]):
        problem = torchdg.get_problem(name)
        for basis in ("shifted", "additive"):
            solver, counts = torchdg.Solver(problem, basis=basis, compile="off", device=context.device), []
            for final_time in (0.1, 0.3):
                with Counter() as counter:
                    steps = solver.solve(problem.parameters.centre(), final_time).steps
                counts.append((counter.count, int(steps)))
            (few, early), (many, late) = counts
            per_stage = round((many - few) / (late - early) / STAGES)
            rows.append({"problem": name, "basis": basis, "operations_per_stage": per_stage})
    context.save_table("kernels", rows)
