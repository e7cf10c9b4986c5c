"""The time loop, and its checkpointed gradient."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg.discretization.layout import Tensors
from torchdg.status import Status
from torchdg.stepping.step import Forcing, Kernel, Progress, Stepper

_MAX_STEPS_UNCHECKED = 32  # between two looks from the host, and between two checkpoints

Segment = Callable[[Tensors, Progress, bool], Progress]
"""Some steps. The flag says whether compiled kernels, which have no gradient, may be used."""


def advance(
    stepper: Stepper,
    tensors: Tensors,
    progress: Progress,
    times: Sequence[float],
    forcing: Forcing | None,
    compiled: tuple[Kernel, Kernel] | None,
    report: Callable[[float], None],
) -> tuple[Float[Tensor, "time variable_mode *cell sample"], Progress, Int[Tensor, " sample"]]:
    """The coefficients at each of the times, the last state, and each sample's status."""

    def steps(count: int, tensors: Tensors, progress: Progress, fast: bool) -> Progress:
        for _ in range(count):
            progress = stepper.step(tensors, progress, forcing, compiled if fast else None)
        return progress

    snapshots, status = [], torch.zeros_like(progress.steps)
    for target in times:
        tensors = tensors | {"target": progress.time.new_tensor([target])}
        while True:
            remaining = (target - progress.time.detach()) * (progress.allowed_step > 0)
            needed = float((remaining / progress.allowed_step.detach()).nan_to_num(0.0).max())
            if not needed:
                break
            report((target - float(remaining.max())) / times[-1])
            count = min(_MAX_STEPS_UNCHECKED, max(1, math.floor(needed)))
            progress = checkpointed(partial(steps, count), tensors, progress)
        snapshots.append(progress.c)
        failed = ((progress.allowed_step == 0) & (status == Status.OK)).nonzero()[:, 0]
        if len(failed):
            with torch.no_grad():
                frozen = Progress(*(select(value, failed) for value in progress))
                subset = {name: select(value, failed) for name, value in tensors.items()}
                status[failed] = stepper.diagnose(subset, frozen, forcing)
    return torch.stack(snapshots), progress, status


def select(tensor: Tensor, samples: Int[Tensor, " chosen"]) -> Tensor:
    """Some samples of an assembled tensor, as a contiguous tensor."""
    return (tensor if tensor.shape[-1] == 1 else tensor[..., samples]).contiguous()


def checkpointed(segment: Segment, tensors: Tensors, progress: Progress) -> Progress:
    """Run a segment. For a gradient only its first state is kept, and it is run again in the backward pass."""
    arguments = (*progress, *tensors.values())
    if not (torch.is_grad_enabled() and any(argument.requires_grad for argument in arguments)):
        with torch.no_grad():
            return segment(tensors, progress, True)
    return Progress(*_Checkpoint.apply(segment, tuple(tensors), *arguments))


class _Checkpoint(torch.autograd.Function):
    """Unlike torch.utils.checkpoint, this builds no graph going forward, and masks the failed samples."""

    @staticmethod
    def forward(ctx: Any, segment: Segment, names: tuple[str, ...], *arguments: Tensor) -> tuple[Tensor, ...]:
        result = _call(segment, names, arguments, fast=True)
        ctx.segment, ctx.names, ctx.sound = segment, names, result.allowed_step > 0
        ctx.save_for_backward(*arguments)
        ctx.mark_non_differentiable(result.steps)
        return tuple(result)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[2:]
        arguments = [value.detach().requires_grad_(need) for value, need in zip(ctx.saved_tensors, needed, strict=True)]
        with torch.enable_grad():
            result = _call(ctx.segment, ctx.names, arguments, fast=False)
        tracked = [(out, seed) for out, seed in zip(result, gradients, strict=True) if out.requires_grad]
        if not tracked:
            return (None,) * len(ctx.needs_input_grad)
        outputs, seeds = zip(*tracked, strict=True)
        wanted = [argument for argument in arguments if argument.requires_grad]
        found = iter(torch.autograd.grad(outputs, wanted, seeds, allow_unused=True))

        def masked(gradient: Tensor | None) -> Tensor | None:
            # A failed sample's NaN must not reach weights that all samples share.
            if gradient is None or gradient.shape[-1] != len(ctx.sound):
                return gradient
            return torch.where(ctx.sound, gradient, 0.0)

        return None, None, *(masked(next(found)) if need else None for need in needed)


def _call(segment: Segment, names: Sequence[str], arguments: Sequence[Tensor], *, fast: bool) -> Progress:
    count = len(Progress._fields)
    return segment(dict(zip(names, arguments[count:], strict=True)), Progress(*arguments[:count]), fast)
