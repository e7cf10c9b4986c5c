"""The CUDA kernels of the paper's problems at degree 2: their builds, and a roofline model. It needs no GPU."""

import io
import json
import math
import runpy
import sys
import tempfile
from contextlib import redirect_stdout, suppress
from time import perf_counter

import torchdg
from experiments.benchmarks.processes import ROOT, python
from experiments.context import Context, Row
from experiments.studies import PROBLEMS

# An A100 of 40 GB, by NVIDIA's data sheet: bytes, and float64 operations without tensor cores, per nanosecond.
BANDWIDTH, PEAK = 1555, 9700
ARCHITECTURES = ("sm_80", "sm_90")
STAGES = 5  # of SSPRK(5,3)


def _printed(line: str) -> str:
    """By the command, in this process."""
    sys.argv = ["torchdg", *line.split()]
    with redirect_stdout(io.StringIO()) as output, suppress(SystemExit):
        runpy.run_module("torchdg", run_name="__main__")
    return output.getvalue()


def measured(name: str, architecture: str) -> Row:
    """The times include assembly and tracing, and that of the first also the loading of NVRTC."""
    _printed("list")  # for the imports
    problem, row = torchdg.get_problem(name), dict[str, object](problem=name, architecture=architecture)
    line = f"kernels {name} --degree 2 --target cuda --arch {architecture} --format json"
    for direction, flag in (("forward", ""), ("adjoint", "--adjoint")):
        start = perf_counter()
        records = json.loads(_printed(f"{line} {flag}"))
        row[f"{direction}_seconds"] = perf_counter() - start
        own = [record for record in records if record["part"].endswith("adjoint") == bool(flag)]
        row |= {f"{direction}_{key}": max(record[key] for record in own) for key in ("registers", "spilled_bytes")}
    cells = problem.cells**problem.dimension if isinstance(problem.cells, int) else math.prod(problem.cells)
    step = [record for record in records if record["part"] == "step"]
    size, work = (sum(r[key] * r["places"] for r in step) / (cells * STAGES) for key in ("bytes", "operations"))
    return row | {"bytes": size, "operations": work, "memory_ns": size / BANDWIDTH, "compute_ns": work / PEAK}


def _in_a_new_process(name: str, architecture: str) -> Row:
    with tempfile.TemporaryDirectory() as cache:
        return dict(json.loads(python(ROOT, cache, "-m", __name__, name, architecture)))


def run(context: Context) -> None:
    rows = []
    for name in context.size(list(PROBLEMS), ["advection"]):
        for architecture in context.size(ARCHITECTURES, ARCHITECTURES[:1]):
            rounds = [_in_a_new_process(name, architecture) for _ in range(context.size(2, 1))]
            rows.append({key: min(row[key] for row in rounds) for key in rounds[0]})
    context.save_table("cuda_kernels", rows)


if __name__ == "__main__":
    print(json.dumps(measured(*sys.argv[1:])))
