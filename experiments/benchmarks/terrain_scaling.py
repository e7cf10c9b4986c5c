"""The time and the peak memory of a whole `torchdg solve` over terrain, up to 1000² cells, at one step count."""

import json
import tempfile
from pathlib import Path

import numpy as np

from experiments.benchmarks.processes import ROOT, python
from experiments.context import Context, Row

MEASURED = """
import resource, sys, time
from torchdg.cli import commands, main
start = time.perf_counter()
assert main.main(sys.argv[1:]) == 0
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - start, peak)
"""


def write_coast(folder: Path, cells: int, final_time: float) -> None:
    """A beach with ridges, under a rising sea and rain. Its pixels are 10 m wide, whatever their number."""
    x, y = np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 2)
    header = f"ncols {cells}\nnrows {cells}\nxllcorner 500000\nyllcorner 4000000\ncellsize 10"
    np.savetxt(folder / "coast.asc", 16 * x - 10 + 2 * x * np.sin(30 * y), "%.3f", header=header, comments="")
    (folder / "sea.csv").write_text("time,level\n0,0\n100,1\n")
    case = {"equation": "shallow-water", "terrain": "coast.asc", "initial_level": 0, "rain": "20 mm/h"}
    case |= {"sides": {"left": {"level": "sea.csv"}}, "parameters": {"manning": 0.03}, "final_time": final_time}
    (folder / "case.yaml").write_text(json.dumps(case))


def run(context: Context) -> None:
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        # The first run builds the kernels.
        for cells in context.size([20, 125, 250, 500, 1000], [4]):
            write_coast(Path(folder), cells, context.size(15, 0.5))
            line = f"solve case.yaml --out coast.nc --device cpu --compile {context.size('on', 'off')}"
            seconds, memory = map(float, python(ROOT, folder, "-c", MEASURED, *line.split()).split())
            rows.append({"cells": cells, "seconds": seconds, "gb": memory / 1e9})
    context.save_table("terrain_scaling", context.size(rows[1:], rows))
