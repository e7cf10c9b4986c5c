"""Which device a job runs on. Under `auto` it is built for the CPU, and moves to a GPU if that would be quicker."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from torchdg._utils.transfers import implicit_transfers
from torchdg.equations.point import StateFunction
from torchdg.errors import InputError
from torchdg.problems.definition import Interval
from torchdg.problems.parameters import Samples, ensemble
from torchdg.timestepping.engine import Engine

Built = TypeVar("Built")

_GPU_START = 3.0  # seconds, for a context and the kernels. It is a guess: no GPU has been timed
_SURVEYED = 8  # samples whose wave speeds stand for the job's


def resolve_device(device: str | torch.device) -> torch.device:
    """It is never Apple's MPS, which has no float64."""
    try:
        chosen = torch.device("cpu" if device == "auto" else device)
    except (RuntimeError, TypeError):
        chosen = None
    if chosen is None or chosen.type not in ("cpu", "cuda"):
        raise InputError(f"unknown device {device!r}. Choose from: auto, cpu, cuda, cuda:N")
    if chosen.type == "cpu":
        return torch.device("cpu")
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if (chosen.index or 0) >= count:
        raise InputError(f"the device {chosen} is not available: torch sees {count} GPUs. Use the device cpu")
    # Under torchrun each rank takes its own GPU.
    index = chosen.index if chosen.index is not None else int(os.environ.get("LOCAL_RANK", "0")) % count
    return torch.device("cuda", index)


def may_move(asked: str | torch.device) -> bool:
    return asked == "auto" and torch.cuda.is_available()


def built_for(asked: str | torch.device, build: Callable[[torch.device], Built]) -> Built:
    if may_move(asked):
        with suppress(RuntimeError):  # a prior whose weights are on the GPU; any other error comes again below
            return build(resolve_device("cpu"))
        asked = "cuda"
    with implicit_transfers(device := resolve_device(asked)):
        return build(device)


def gpu_pays(engines: Iterable[Engine], mu: Samples, initial: StateFunction | Tensor, span: Interval) -> bool:
    """By counts, as timings would differ between runs. What is on a GPU already stays there."""
    if not mu.is_cpu:
        return True
    saving, few = 0.0, slice(_SURVEYED)
    start = tuple(initial[..., few]) if isinstance(initial, Tensor) else initial
    for engine in engines:
        try:
            steps = engine.estimate_steps(ensemble(engine.problem.parameters, mu[few].detach()), start, *span[::-1])
        except (RuntimeError, InputError):  # the initial state uses the GPU's tensors, or the steps are too many
            return True
        saving += engine.costs.gpu_saving(len(mu), steps, is_eager=engine.compile == "off")
    return saving > _GPU_START
