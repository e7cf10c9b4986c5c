"""From a case's files to the saved steady states of 100 samples, by the points in its survey."""

import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.processes import python, versions
from experiments.context import Context, Row
from experiments.rivers import write_case

SLOWEST_FOR_THE_RELEASE = 2000
MEASURED = """
import time, scipy.interpolate, torch, torchdg.cli.commands
from torchdg.cli.main import main
start = time.perf_counter()
assert not main("solve case.yaml --samples 100 --final-time 0 --device cpu --out steady.npz".split())
print(time.perf_counter() - start)
"""


def run(context: Context) -> None:
    rows: list[Row] = []
    parameters = {"discharge": [1.5, 2.5], "downstream_depth": 1.6, "manning": [0.025, 0.04]}
    for points in context.size((2000, 20_000, 200_000), (20,)):
        x = 10.0 * np.arange(points)
        bed = {"x": x, "z": np.random.default_rng(0).normal(0, 0.02, points) - 1e-3 * x}
        rows.append({"points": points})
        for name, version in versions(context).items():
            if name == "ours" or points <= SLOWEST_FOR_THE_RELEASE:
                with tempfile.TemporaryDirectory() as folder:
                    write_case(Path(folder), {"bed": bed}, parameters=parameters, interpolation="monotone")
                    rows[-1][f"{name}_seconds"] = float(python(version, folder, "-c", MEASURED))
    context.save_table("river_set_up", rows)
