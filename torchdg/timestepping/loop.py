"""Taking steps with torch's own operations, on any device. This is the reference for the generated kernels."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from torchdg._utils.trees import map_tensors, tensors_of, with_tensors
from torchdg.codegen.loops import Gradients
from torchdg.dg.assembled import Coefficients
from torchdg.errors import Status
from torchdg.timestepping.batching import block_size, ranges, select
from torchdg.timestepping.step import Inputs, Progress, Running, Stepper

Turn = Callable[[Inputs, Progress], tuple[Progress, Running]]
"""A stepper's `start` or `step`."""


class EagerRunner:
    path = "eager"

    def segment(self, progress: Progress, for_gradient: bool) -> int:
        """The steps between two looks from the host. They are also those between two checkpoints of a gradient."""
        return 32

    def repeat(self, turn: Turn, inputs: Inputs, progress: Progress, count: int) -> Progress:
        """So many turns, or fewer if no sample wants more."""
        blocks = [_repeat(turn, *select((inputs, progress), rows), count) for rows in _blocks(progress)]
        return with_tensors(progress, _joined(map(tensors_of, blocks)))

    def pull_back(
        self, turn: Turn, inputs: Inputs, progress: Progress, count: int, seeds: Progress, wanted: Collection[int]
    ) -> Gradients[Progress]:
        """The gradients of `repeat`, given that of its result. `wanted` are positions in `tensors_of(inputs)`."""
        blocks = []
        for rows in _blocks(progress):
            block, start = map_tensors(torch.Tensor.detach, select((inputs, progress), rows))
            constants, state = tensors_of(block), tensors_of(start)
            leaves = [leaf.requires_grad_() for leaf in (*state, *(constants[position] for position in wanted))]
            with torch.enable_grad():
                results = _repeat(turn, block, start, count)
            pairs = zip(tensors_of(results), tensors_of(select(seeds, rows)), strict=True)
            tracked, their_seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            blocks.append(torch.autograd.grad(tracked, leaves, their_seeds, materialize_grads=True))
        found = _joined(blocks)
        return dict(zip(wanted, found[len(state) :], strict=True)), with_tensors(progress, found)


def _blocks(progress: Progress) -> Iterator[slice]:
    for part in ranges(progress.c.shape[-1], block_size(progress.c.shape, progress.c.device)):
        yield slice(part.start, part.stop)


def _joined(blocks: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(parts, dim=-1) for parts in zip(*blocks, strict=True)]


def _repeat(turn: Turn, inputs: Inputs, progress: Progress, count: int) -> Progress:
    for _ in range(count):
        progress, running = turn(inputs, progress)
        if running.is_cpu and not running.any():  # on a GPU, looking would be a synchronisation
            break
    return progress


def advance(
    stepper: Stepper,
    runner: EagerRunner,
    inputs: Inputs,
    progress: Progress,
    times: Sequence[float],
    take: Callable[[Coefficients], None],
    report: Callable[[float], None],
) -> tuple[Progress, Int[Tensor, " sample"]]:
    """The last state, and each sample's status. `take` is given the coefficients at each of the times."""
    status = torch.zeros_like(progress.steps, dtype=torch.int64)
    landings = None if inputs.landings is None else progress.time.new_tensor(inputs.landings)
    start = float(progress.time.detach().min())
    for time in times:
        while True:
            now, is_running = progress.time.detach(), progress.allowed_step > 0
            target = now.new_tensor([time])
            if landings is not None:
                target = landings.where(landings > now, torch.inf).amin(dim=0).clamp(max=time)
            inputs = inputs._replace(target=target, landings=None)
            needed = float(((target - now) * is_running / progress.allowed_step.detach()).nan_to_num(0.0).max())
            if not needed:
                break
            report((float(now[is_running].min()) - start) / (times[-1] - start))
            count = min(math.ceil(needed), runner.segment(progress, _needs_gradient(inputs, progress)))
            progress = checkpointed(runner, stepper.step, inputs, progress, count)
        take(progress.c)
        failed = ((progress.allowed_step == 0) & (status == Status.OK)).nonzero()[:, 0]
        if len(failed):
            with torch.no_grad():
                status[failed] = stepper.diagnose(*select((inputs, progress), failed))
    return progress, status


def _needs_gradient(inputs: Inputs, progress: Progress) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_of((inputs, progress)))


def checkpointed(runner: EagerRunner, turn: Turn, inputs: Inputs, progress: Progress, count: int) -> Progress:
    """Some turns. For a gradient only the first state is kept, and they are taken again in the backward pass."""
    if not _needs_gradient(inputs, progress):
        with torch.no_grad():
            return runner.repeat(turn, inputs, progress, count)
    # Each sample gets its own gradient of what all share, so that a failed sample's can be left out.
    samples = progress.c.shape[-1]
    inputs = map_tensors(lambda x: x.expand(*x.shape[:-1], samples) if x.requires_grad else x, inputs)
    layout = map_tensors(lambda _: torch.empty(0), (inputs, progress))
    return with_tensors(progress, _Checkpoint.apply(runner, turn, count, layout, *tensors_of((inputs, progress))))


class _Checkpoint(torch.autograd.Function):
    """Unlike torch.utils.checkpoint, this builds no graph going forward, and masks the failed samples."""

    @staticmethod
    def forward(
        ctx: Any, runner: EagerRunner, turn: Turn, count: int, layout: tuple[Inputs, Progress], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        result = runner.repeat(turn, *with_tensors(layout, tensors), count)
        ctx.call, ctx.is_sound = (runner, turn, count, layout), result.allowed_step > 0
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(result.steps)
        return tuple(tensors_of(result))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        runner, turn, count, layout = ctx.call
        needed = ctx.needs_input_grad[len(ctx.call) : -len(seeds)]
        wanted = [position for position, is_needed in enumerate(needed) if is_needed]
        inputs, progress = with_tensors(layout, ctx.saved_tensors)
        found = runner.pull_back(turn, inputs, progress, count, with_tensors(progress, seeds), wanted)
        # A failed sample's NaN must not reach weights that all samples share.
        if not ctx.is_sound.all():
            found = map_tensors(lambda gradient: torch.where(ctx.is_sound, gradient, 0.0), found)
        return *[None] * len(ctx.call), *map(found[0].get, range(len(needed))), *tensors_of(found[1])
