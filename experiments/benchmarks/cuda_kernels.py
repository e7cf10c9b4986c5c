"""The CUDA kernels of the paper's problems at degree 2: their builds, and a roofline model. It needs no GPU."""

import json
import sys
import tempfile
from time import perf_counter

import torchdg
from experiments.benchmarks.processes import ROOT, python
from experiments.context import Context, Row
from experiments.studies import PROBLEMS
from torchdg.studies.kernels import list_kernels
from torchdg.timestepping.settings import Settings, build_engine

# An A100 of 40 GB, by NVIDIA's data sheet: bytes, and float64 operations without tensor cores, per nanosecond.
BANDWIDTH, PEAK = 1555, 9700
ARCHITECTURES = ("sm_80", "sm_90")


def measured(name: str, architecture: str) -> Row:
    """The times include assembly and tracing, and that of the first also the loading of NVRTC."""
    problem, row = torchdg.get_problem(name), dict[str, object](problem=name, architecture=architecture)
    for direction, part in (("forward", "step"), ("adjoint", "step_adjoint")):
        start = perf_counter()
        records = list_kernels(
            problem, Settings(degree=2), "cuda", architecture, adjoint=direction == "adjoint"
        ).records
        row[f"{direction}_seconds"] = perf_counter() - start
        for key in ("registers", "spilled_bytes"):
            row[f"{direction}_{key}"] = max(
                r[key] for r in records if r["part"] in (part, part.replace("step", "start"))
            )
    engine = build_engine(problem, Settings(degree=2))
    size, operations = (
        sum(r[key] * r["places"] for r in records if r["part"] == "step")
        / (engine.mesh.size * len(engine.stepper.method.stages))
        for key in ("bytes", "operations")
    )
    return row | {
        "bytes": size,
        "operations": operations,
        "memory_ns": size / BANDWIDTH,
        "compute_ns": operations / PEAK,
    }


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
