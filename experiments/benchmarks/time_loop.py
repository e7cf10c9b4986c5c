"""1D shallow water, degree 2, 20 cells, 5 nodes, 4096 samples: each basis, eager and compiled, and the C floor."""

import math
import subprocess

from experiments.benchmarks.loops import Loop
from experiments.context import Context
from experiments.studies import BASES


def subcritical(context: Context, basis: str, mode: str) -> Loop:
    final_time = 0.2 if mode == "on" else 0.03
    return Loop(
        context, "shallow-water-subcritical", 4096, 20, final_time, basis=basis, quadrature="lobatto", compile=mode
    )


def run(context: Context) -> None:
    compiled = {basis: subcritical(context, basis, "on") for basis in BASES}
    eager = {basis: subcritical(context, basis, "off") for basis in BASES}
    floor = math.inf
    for turn in range(context.size(9, 1)):
        for basis in BASES:
            compiled[basis].measure()
            if turn % 3 == 0:
                eager[basis].measure()
            if context.floor:
                floor = min(floor, float(subprocess.check_output([context.floor.resolve()]).split()[0]))
    rows = [
        {
            "basis": basis,
            "compiled_ns": loop.nanoseconds,
            "eager_over_compiled": eager[basis].nanoseconds / loop.nanoseconds,
            "over_shifted": loop.nanoseconds / compiled["shifted"].nanoseconds,
            "over_floor": loop.nanoseconds / floor if context.floor else None,
        }
        for basis, loop in compiled.items()
    ]
    context.save_table("time_loop", rows)
