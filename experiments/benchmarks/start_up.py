"""Whole commands, each in a new process: cold with empty caches, then warm."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from experiments.context import Context, Row
from experiments.timing import best_times, seconds

JOBS = {
    "small": "solve shallow-water-subcritical --samples 100",
    "medium": "solve shallow-water-subcritical --samples 4000 --final-time 0.1",
    "large": "solve shallow-water-subcritical --samples 4000 --final-time 1",
}


def python(folder: str, *arguments: str) -> None:
    caches = {"TORCHDG_CACHE": folder, "TORCHINDUCTOR_CACHE_DIR": folder}
    subprocess.run([sys.executable, *arguments], env=os.environ | caches, cwd=folder, check=True, capture_output=True)


def run(context: Context) -> None:
    def command(folder: str, line: str) -> None:
        python(folder, "-m", "torchdg", *line.split())

    with tempfile.TemporaryDirectory() as folder:
        lines = ["--help", f"gains advection --samples {context.size(1000, 2)} --device {context.device}"]
        jobs = [partial(python, folder, "-c", "import torch"), *(partial(command, folder, line) for line in lines)]
        baseline, *times = best_times(jobs, context.size(5, 1))
    rows = [
        {"command": line, "seconds": t, "over_import_torch": t / baseline} for line, t in zip(lines, times, strict=True)
    ]
    context.save_table("start_up", rows)
    if context.quick:
        return

    modes: list[Row] = []
    with tempfile.TemporaryDirectory() as shared:
        for name, job in JOBS.items():
            line, row = f"{job} --out out.npz --device {context.device} --compile", {}
            with tempfile.TemporaryDirectory() as empty:
                row["off"] = seconds(partial(command, empty, f"{line} off"))
                row["auto_cold"] = seconds(partial(command, empty, f"{line} auto"))
            if not modes:  # one kernel serves all three jobs, so it is compiled once
                row["on_cold"] = seconds(partial(command, shared, f"{line} on"))
            row |= {f"{mode}_warm": seconds(partial(command, shared, f"{line} {mode}")) for mode in ("on", "auto")}
            modes.append({"job": name} | row)
    context.save_table("compile_modes", modes)
