"""Whole commands, warm, beside three processes that each keep a core busy."""

import subprocess
import sys
import tempfile
from functools import partial

import torch

from experiments.benchmarks.processes import ROOT, command
from experiments.context import Context
from experiments.timing import seconds

NEIGHBOURS = 3
COMMANDS = (
    "gains shallow-water-supercritical",
    "gains shallow-water-2d --samples 256 --degrees 2",
    "convergence shallow-water-2d --cells 320 --degrees 2 --bases polynomial --final-time 0.1",
)


def run(context: Context) -> None:
    rows, cores = [], torch.get_num_threads()
    for line in context.size(COMMANDS, ("--help",)):
        with tempfile.TemporaryDirectory() as cache:
            job = partial(command, ROOT, cache, line)
            job()
            idle = seconds(job)
            neighbours = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(NEIGHBOURS)]
            try:
                busy = seconds(job)
            finally:
                for neighbour in neighbours:
                    neighbour.kill()
                    neighbour.wait()
        # With a thread for each core, among as many more as there are neighbours.
        fair = (cores + NEIGHBOURS) / cores
        rows.append({"command": line, "idle_seconds": idle, "slowdown": busy / idle, "over_fair": busy / idle / fair})
    context.save_table("busy", rows)
