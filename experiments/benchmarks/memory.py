"""The peak resident memory of the largest runs, on a CPU."""

import subprocess
import sys

from experiments.context import Context

RUNS = (
    "gains advection --samples 1000000",
    "convergence shallow-water-2d --cells 320 --degrees 2",
    "gains shallow-water-2d --samples 1000 --degrees 2",
)
MEASURED = """
import resource, sys
from torchdg.cli.main import main
status = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status)
"""


def run(context: Context) -> None:
    rows = []
    for line in context.size(RUNS, ("gains advection --samples 2 --degrees 0",)):
        output = subprocess.check_output([sys.executable, "-c", MEASURED, *line.split(), "--device=cpu"], text=True)
        rows.append({"command": line, "peak_gb": int(output.split()[-1]) / 1e9})
    context.save_table("memory", rows)
