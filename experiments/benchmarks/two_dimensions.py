"""2D shallow water, degree 2, `shifted` with 5 × 5 nodes: compiled against eager, and against 1D per node."""

from experiments.benchmarks.loops import Loop
from experiments.benchmarks.time_loop import subcritical
from experiments.context import Context


def run(context: Context) -> None:
    rows = []
    for samples, cells, final_time in ((1, 320, 0.005), (1000, 25, 0.025)):
        compiled = Loop(context, "shallow-water-2d", samples, cells, final_time, compile="on")
        # Eager code advances a few dozen samples at a time, so its cost per sample is that of the whole batch.
        eager = Loop(context, "shallow-water-2d", min(samples, 112), cells, final_time, compile="off")
        line = subcritical(context, "shifted", "on")
        for _ in range(context.size(3, 1)):
            for loop in (compiled, eager, line):
                loop.measure()
        rows.append({
            "samples": samples, "cells": cells, "compiled_ns": compiled.nanoseconds,
            "eager_over_compiled": eager.nanoseconds / compiled.nanoseconds,
            "per_node_over_1d": (compiled.nanoseconds / 25) / (line.nanoseconds / 5),
        })  # fmt: skip
    context.save_table("two_dimensions", rows)
