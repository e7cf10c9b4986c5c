"""1D shallow water, degree 2, 20 cells, 5 nodes, 4096 samples: each basis, generated and eager, and the C floor."""

import math
import subprocess

from experiments.benchmarks.loops import Loop
from experiments.benchmarks.processes import ROOT
from experiments.context import Context
from experiments.studies import BASES


def subcritical(context: Context, basis: str, mode: str) -> Loop:
    name, final_time = "shallow-water-subcritical", 0.5 if mode == "on" else 0.03
    return Loop(context, ROOT, name, 4096, 20, final_time, basis=basis, quadrature="lobatto", compile=mode)


def run(context: Context) -> None:
    bases = context.size(BASES, BASES[:1])
    generated, eager = ({basis: subcritical(context, basis, mode) for basis in bases} for mode in ("on", "off"))
    floor = math.inf
    for turn in range(context.size(6, 1)):
        for basis in bases:
            generated[basis].measure()
            if turn % 3 == 0:
                eager[basis].measure()
            if context.floor:
                floor = min(floor, float(subprocess.check_output([context.floor.resolve()]).split()[0]))
    rows = [
        {
            "basis": basis,
            "generated_ns": loop.nanoseconds,
            "over_floor": loop.nanoseconds / floor if context.floor else None,
            "eager_over_generated": eager[basis].nanoseconds / loop.nanoseconds,
            "compile_seconds": loop.compile_seconds,
        }
        for basis, loop in generated.items()
    ]
    for loop in (*generated.values(), *eager.values()):
        loop.close()
    context.save_table("time_loop", rows)
