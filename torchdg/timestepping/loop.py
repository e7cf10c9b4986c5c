"""The time loop, its checkpointed gradient, and the eager runner that is the reference for generated kernels."""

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
from torchdg.timestepping.step import Inputs, LoopState, Running, Stepper

StepFunction = Callable[[Inputs, LoopState], tuple[LoopState, Running]]
"""A stepper's `start` or `step`."""


class EagerRunner:
    path = "eager"

    def segment(self, state: LoopState, for_gradient: bool) -> int:
        """The steps between two looks from the host. They are also those between two checkpoints of a gradient."""
        return 32

    def repeat(self, function: StepFunction, inputs: Inputs, state: LoopState, count: int) -> LoopState:
        """So many iterations, or fewer if no sample wants more."""
        blocks = [_repeat(function, *select((inputs, state), rows), count) for rows in _blocks(state)]
        return with_tensors(state, _joined(map(tensors_of, blocks)))

    def pull_back(
        self,
        function: StepFunction,
        inputs: Inputs,
        state: LoopState,
        count: int,
        seeds: LoopState,
        wanted: Collection[int],
    ) -> Gradients[LoopState]:
        """The gradients of `repeat`, given that of its result. `wanted` are positions in `tensors_of(inputs)`."""
        blocks = []
        for rows in _blocks(state):
            block, start = map_tensors(torch.Tensor.detach, select((inputs, state), rows))
            constants, leaves_of_state = tensors_of(block), tensors_of(start)
            leaves = [
                leaf.requires_grad_() for leaf in (*leaves_of_state, *(constants[position] for position in wanted))
            ]
            with torch.enable_grad():
                results = _repeat(function, block, start, count)
            pairs = zip(tensors_of(results), tensors_of(select(seeds, rows)), strict=True)
            tracked, their_seeds = zip(*(pair for pair in pairs if pair[0].requires_grad), strict=True)
            blocks.append(torch.autograd.grad(tracked, leaves, their_seeds, materialize_grads=True))
        found = _joined(blocks)
        return dict(zip(wanted, found[len(leaves_of_state) :], strict=True)), with_tensors(state, found)


def _blocks(state: LoopState) -> Iterator[slice]:
    for part in ranges(state.c.shape[-1], block_size(state.c.shape, state.c.device)):
        yield slice(part.start, part.stop)


def _joined(blocks: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    return [torch.cat(parts, dim=-1) for parts in zip(*blocks, strict=True)]


def _repeat(function: StepFunction, inputs: Inputs, state: LoopState, count: int) -> LoopState:
    for _ in range(count):
        state, running = function(inputs, state)
        if running.is_cpu and not running.any():  # on a GPU, looking would be a synchronisation
            break
    return state


def advance(
    stepper: Stepper,
    runner: EagerRunner,
    inputs: Inputs,
    state: LoopState,
    times: Sequence[float],
    take: Callable[[Coefficients], None],
    report: Callable[[float], None],
) -> tuple[LoopState, Int[Tensor, " sample"]]:
    """The last state, and each sample's status. `take` is given the coefficients at each of the times."""
    status = torch.zeros_like(state.steps, dtype=torch.int64)
    stop_times = None if inputs.stop_times is None else state.time.new_tensor(inputs.stop_times)
    start = float(state.time.detach().min())
    for time in times:
        while True:
            now, is_running = state.time.detach(), state.allowed_step > 0
            target = now.new_tensor([time])
            if stop_times is not None:
                target = stop_times.where(stop_times > now, torch.inf).amin(dim=0).clamp(max=time)
            inputs = inputs._replace(target=target, stop_times=None)
            needed = float(((target - now) * is_running / state.allowed_step.detach()).nan_to_num(0.0).max())
            if not needed:
                break
            report((float(now[is_running].min()) - start) / (times[-1] - start))
            count = min(math.ceil(needed), runner.segment(state, _needs_gradient(inputs, state)))
            state = checkpointed(runner, stepper.step, inputs, state, count)
        take(state.c)
        failed = ((state.allowed_step == 0) & (status == Status.OK)).nonzero()[:, 0]
        if len(failed):
            with torch.no_grad():
                status[failed] = stepper.diagnose(*select((inputs, state), failed))
    return state, status


def _needs_gradient(inputs: Inputs, state: LoopState) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_of((inputs, state)))


def checkpointed(
    runner: EagerRunner, function: StepFunction, inputs: Inputs, state: LoopState, count: int
) -> LoopState:
    """Some iterations. For a gradient only the first state is kept, and they are taken again in the backward pass."""
    if not _needs_gradient(inputs, state):
        with torch.no_grad():
            return runner.repeat(function, inputs, state, count)
    # Each sample gets its own gradient of what all share, so that a failed sample's can be left out.
    samples = state.c.shape[-1]
    inputs = map_tensors(lambda x: x.expand(*x.shape[:-1], samples) if x.requires_grad else x, inputs)
    layout = map_tensors(lambda _: torch.empty(0), (inputs, state))
    return with_tensors(state, _Checkpoint.apply(runner, function, count, layout, *tensors_of((inputs, state))))


class _Checkpoint(torch.autograd.Function):
    """Unlike torch.utils.checkpoint, this builds no graph going forward, and masks the failed samples."""

    @staticmethod
    def forward(
        ctx: Any,
        runner: EagerRunner,
        function: StepFunction,
        count: int,
        layout: tuple[Inputs, LoopState],
        *tensors: Tensor,
    ) -> tuple[Tensor, ...]:
        result = runner.repeat(function, *with_tensors(layout, tensors), count)
        ctx.call, ctx.is_valid = (runner, function, count, layout), result.allowed_step > 0
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(result.steps)
        return tuple(tensors_of(result))

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        runner, function, count, layout = ctx.call
        needed = ctx.needs_input_grad[len(ctx.call) : -len(seeds)]
        wanted = [position for position, is_needed in enumerate(needed) if is_needed]
        inputs, state = with_tensors(layout, ctx.saved_tensors)
        found = runner.pull_back(function, inputs, state, count, with_tensors(state, seeds), wanted)
        # A failed sample's NaN must not reach weights that all samples share.
        if not ctx.is_valid.all():
            found = map_tensors(lambda gradient: torch.where(ctx.is_valid, gradient, 0.0), found)
        return *[None] * len(ctx.call), *map(found[0].get, range(len(needed))), *tensors_of(found[1])
