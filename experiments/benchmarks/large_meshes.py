"""The cost of a step on a terrain that is mostly dry, and of float32 on a terrain and on the Euler equations."""

import json
import sys
import tempfile

from experiments.benchmarks.processes import timer, versions
from experiments.context import Context, Row


def run(context: Context) -> None:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as cache:
        for job in context.size([(384, 0, "on"), (384, 1, "on")], [(8, 0, "off")]):
            for name, version in versions(context).items():
                found = json.loads(timer(sys.executable, version, cache, "step_timer", json.dumps(job)))
                rows += [{"version": name} | row for row in found]
    context.save_table("large_meshes", rows)
