"""Whether compiling pays, from counts alone: a timing would make the choice differ from run to run."""

import logging
import math
import sys
from collections.abc import Sequence

import torch

from torchdg.discretization.layout import Tensors
from torchdg.stepping.compilation import Variant
from torchdg.stepping.step import Kernel, Progress, Stepper

# Seconds, measured on two slow cores. Only their ratios matter.
_SAVED_PER_VALUE = 25e-9  # per variable, node, cell and stage
_SAVED_PER_CALL = 600e-6  # per variable and stage: Python's share
_COMPILER_IMPORT = 4.5
_LOAD = 0.5
_GPU_SPEEDUP = 20.0  # assumed, not measured


def may_compile(mode: str, stepper: Stepper, sizes: Sequence[int], steps: float, device: torch.device) -> bool:
    """Whether even a stored kernel could pay. `sizes` is a block's [*cell, sample]; `steps` is over all samples."""
    if mode == "auto":
        return _saving(stepper, sizes, steps, device) > _start_up() + _LOAD
    return mode == "on" and steps > 0


def choose_kernels(
    mode: str, stepper: Stepper, tensors: Tensors, progress: Progress, steps: float
) -> tuple[Kernel, Kernel] | None:
    """The compiled stage and conclusion for blocks like this one, or None to run eagerly."""
    sizes = progress.c.shape[1:]
    with torch.no_grad():
        inputs = stepper.step_inputs(tensors | {"target": tensors["courant"]}, progress)
        variants = [Variant(kernel, inputs, sizes) for kernel in (stepper.stage, stepper.conclude)]
        costs = {"loaded": 0.0, "stored": _LOAD, "new": _time_to_compile(stepper)}
        cost = _start_up() + max(costs[variant.state] for variant in variants)
        if mode == "auto" and _saving(stepper, sizes, steps, progress.c.device) < cost:
            return None
        if variants[0].state == "new":
            logging.getLogger("torchdg").info("compiling this scheme, once: it takes about %.0f s", cost)
        stage = variants[0].get()
        conclude = stage and variants[1].get()
    return (stage, conclude) if stage and conclude else None


def _saving(stepper: Stepper, sizes: Sequence[int], steps: float, device: torch.device) -> float:
    element, variables = stepper.operator.element, len(stepper.operator.spaces)
    per_stage = _SAVED_PER_VALUE * math.prod(sizes) * (element.nodes + 2 * element.dimension)
    if device.type != "cpu":
        per_stage /= _GPU_SPEEDUP
    stages = steps * len(stepper.method.stages) / sizes[-1]
    return stages * variables * (per_stage + _SAVED_PER_CALL)


def _time_to_compile(stepper: Stepper) -> float:
    element, spaces = stepper.operator.element, stepper.operator.spaces
    terms = element.modes * sum(1.6 if space.tests_with_prior else 1.0 for space in spaces)
    seconds = 12 + 0.8 * terms * element.nodes if element.dimension == 1 else 50 + 4.5 * terms
    return seconds * (1 + 0.3 * len(stepper.limiter.kinds))


def _start_up() -> float:
    return 0.0 if "torch._inductor.compile_fx" in sys.modules else _COMPILER_IMPORT
