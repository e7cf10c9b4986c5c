"""The cost of a solver's whole time loop: stages, choice of step, and the checks between them."""

import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments.benchmarks.processes import environment
from experiments.context import Context


class Loop:
    """One run of loop_timer.py, from empty caches. It waits between measurements, so that several can take turns."""

    def __init__(
        self, context: Context, version: Path, name: str, samples: int, cells: int, final_time: float, **options: str
    ) -> None:
        if context.quick:
            samples, cells, final_time, options["compile"] = min(samples, 4), 8, 0.05, "off"
        job = json.dumps([name, samples, cells, final_time, json.dumps(options | {"device": context.device})])
        self._cache = tempfile.TemporaryDirectory()
        self._process = subprocess.Popen(
            [sys.executable, Path(__file__).with_name("loop_timer.py"), job],
            env=environment(version, self._cache.name),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        self.compile_seconds, self.nanoseconds = self._read(), math.inf

    def measure(self) -> None:
        print(file=self._process.stdin, flush=True)
        self.nanoseconds = self._read()

    def close(self) -> None:
        self._process.communicate()
        self._cache.cleanup()

    def _read(self) -> float:
        assert self._process.stdout is not None
        return float(self._process.stdout.readline())
