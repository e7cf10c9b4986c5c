"""What the same network, points and loss reach in the same time."""

import json
import tempfile
from pathlib import Path

import safetensors

from experiments.benchmarks.processes import ROOT, command, python, versions
from experiments.context import Context, Row

PROBLEMS = {"advection": "advection", "nozzle": f"{ROOT / 'examples' / 'nozzle.py'}:Nozzle"}
SETTING = "--model.data_weight 0 --data.points 1000 --monitor.samples 0 --trainer.max_steps -1 --trainer.logger false"


def run(context: Context) -> None:
    rows: list[Row] = []
    seconds = context.size(20, 1)
    for name, problem in list(PROBLEMS.items())[: context.size(2, 1)]:
        rows.append({"problem": name, "seconds": seconds})
        for version, folder in versions(context).items():
            with tempfile.TemporaryDirectory() as cache:
                options = [*SETTING.split(), f"--trainer.max_time=00:00:00:{seconds:02}", "--model.problem", problem]
                python(folder, cache, "-m", "lightning_modules", "fit", *options)
                with safetensors.safe_open(Path(cache, "prior.safetensors"), "np") as file:
                    best_step = json.loads(file.metadata()["training"])["step"]
                study = (
                    f"gains {problem} --prior prior.safetensors --samples 32 --degrees 1 --bases shifted --format json"
                )
                gain = json.loads(command(folder, cache, study))[0]["mean"]
            rows[-1] |= {f"{version}_best_step": best_step, f"{version}_gain": gain}
    context.save_table("training", rows)
