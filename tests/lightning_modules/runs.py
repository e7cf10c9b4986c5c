from pathlib import Path

import safetensors.torch
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

TINY = "--model.problem advection --model.hidden [6] --data.points 64 --data.validation_points 64 --monitor.samples 0"
TINY += " --trainer.accelerator cpu"


def folder(version=0):
    return Path("lightning_logs") / f"version_{version}"


def checkpoint(version=0):
    return folder(version) / "checkpoints" / "last.ckpt"


def logged(version=0):
    return EventAccumulator(str(folder(version))).Reload()


def weights(version=0):
    """Those of the prior file, then the last ones."""
    best = safetensors.torch.load_file(folder(version) / "prior.safetensors")
    last = torch.load(checkpoint(version), weights_only=True)["state_dict"]
    return torch.cat([value.flatten() for value in (*best.values(), *last.values())])
