"""The time loop, its checkpointed gradient, and the eager runner that is the reference for generated kernels."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from torchdg._utils.autograd import is_forward_mode, last_derivative
from torchdg._utils.transfers import implicit_transfers
from torchdg._utils.trees import map_tensors, structure_of, tensors_of, with_tensors
from torchdg.codegen.closure import Closure
from torchdg.codegen.loops import Gradients
from torchdg.dg.assembled import Coefficients
from torchdg.errors import Status
from torchdg.timestepping.batching import block_size, ranges, select
from torchdg.timestepping.step import Inputs, LoopState, Running, Stepper

StepFunction = Callable[[Inputs, LoopState], tuple[LoopState, Running]]
"""A stepper's `start` or `step`."""


class EagerRunner:
    """Serves one solve or one study. The next looks at the physics again, so no edit to it is missed."""

    path = "eager"

    def __init__(self, stepper: Stepper) -> None:
        self.stepper = stepper
        self._closures: dict[Hashable, Closure | None] = {}

    def with_closure(self, inputs: Inputs, state: LoopState) -> Inputs:
        """With the weights that a step uses. They are the same in every chunk."""
        if (form := form_of(inputs, state)) not in self._closures:
            self._closures[form] = self._closure(form, inputs, state)
        return inputs._replace(closure=self._closures[form])

    def _closure(self, form: Hashable, inputs: Inputs, state: LoopState) -> Closure | None:
        return self.stepper.closure(inputs, state)

    def segment(self, state: LoopState, for_gradient: bool) -> int:
        """The steps between two looks from the host. They are also those between two checkpoints of a gradient."""
        return 32

    def release(self) -> None:
        """Free what it keeps from one segment to the next."""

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
            block, start, ends = map_tensors(Tensor.detach, select((inputs, state, seeds), rows))
            blocks.append(_pulled_back(function, block, start, count, ends, wanted, create_graph=False))
        found = _joined(blocks)
        return dict(zip(wanted, found, strict=False)), with_tensors(state, found[len(wanted) :])


def form_of(inputs: Inputs, state: LoopState) -> Hashable:
    """What chunks must have in common to share their kernels."""
    return structure_of((inputs._replace(stop_times=None), state), lambda tensor: (tensor.shape[:-1], tensor.dtype))


def _pulled_back(
    function: StepFunction,
    inputs: Inputs,
    state: LoopState,
    count: int,
    seeds: LoopState,
    wanted: Collection[int],
    *,
    create_graph: bool,
) -> list[Tensor]:
    """The gradients of the wanted inputs, and then of the state. All of those must be detached."""
    constants = tensors_of(inputs)
    leaves = [leaf.requires_grad_() for leaf in (*(constants[position] for position in wanted), *tensors_of(state))]
    with torch.enable_grad():
        results = tensors_of(_repeat(function, inputs, state, count))
        return _gradients(results, tensors_of(seeds), leaves, inputs.closure, create_graph=create_graph)


def _gradients(
    results: Sequence[Tensor],
    seeds: Sequence[Tensor],
    leaves: Sequence[Tensor],
    closure: Closure | None,
    *,
    create_graph: bool,
) -> list[Tensor]:
    """Eager code read the captured tensors, and not the closure's values. Their gradient goes to its first sample."""
    pairs = [pair for pair in zip(results, seeds, strict=True) if pair[0].requires_grad]
    with ExitStack() as stack:
        weights = stack.enter_context(closure.captured.as_leaves()) if closure else []
        found = torch.autograd.grad(
            [result for result, _ in pairs],
            [*leaves, *weights],
            [seed for _, seed in pairs],
            retain_graph=True,  # the graph that made a captured tensor is still the user's to run
            create_graph=create_graph,
            materialize_grads=True,
        )
    if closure is None:
        return list(found)
    total = closure.captured.packed(found[len(leaves) :], closure.values)
    of_weights = torch.nn.functional.pad(total, (0, closure.values.shape[-1] - 1))
    return [of_weights if leaf is closure.values else gradient for leaf, gradient in zip(leaves, found, strict=False)]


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
    take: Callable[[Coefficients, float], None],
    report: Callable[[float], None],
) -> tuple[LoopState, Int[Tensor, " sample"]]:
    """The last state, and each sample's status. `take` is given each of the times, with its coefficients.

    The host reads from the device once for each segment, and again only if a sample has failed.
    """
    status, ends = torch.zeros_like(state.steps, dtype=torch.int64), state.time.new_tensor(times)
    stop_times = None if inputs.stop_times is None else state.time.new_tensor(inputs.stop_times)
    inputs, first = inputs._replace(stop_times=None), state.time.detach().min()
    taken = diagnosed = 0
    while True:
        now, allowed = state.time.detach(), state.allowed_step.detach()
        is_ok = allowed > 0
        earliest = now.where(is_ok, torch.inf).min()
        target = ends.where(ends > earliest, times[-1]).amin(dim=0, keepdim=True) if len(times) > 1 else ends
        if stop_times is not None:
            target = stop_times.where(stop_times > now, torch.inf).amin(dim=0).minimum(target)
        steps = ((target - now) / allowed).where(is_ok, 0.0).max()
        start, reached, needed, ok = torch.stack([first, earliest, steps, is_ok.sum()]).tolist()
        failures = len(now) - ok
        if times[taken] <= reached and failures > diagnosed:
            failed, diagnosed = ((allowed == 0) & (status == Status.OK)).nonzero()[:, 0], failures
            with torch.no_grad():
                status[failed] = stepper.diagnose(*select((inputs, state), failed))
        while times[taken] <= reached:
            take(state.c, times[taken])
            if (taken := taken + 1) == len(times):
                return state, status
        report((reached - start) / (times[-1] - start))
        inputs = inputs._replace(target=target)
        count = min(max(1, math.ceil(needed)), runner.segment(state, _needs_gradient(inputs, state)))
        state = checkpointed(runner, stepper.step, inputs, state, count)


def _needs_gradient(inputs: Inputs, state: LoopState) -> bool:
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors_of((inputs, state)))


def checkpointed(
    runner: EagerRunner, function: StepFunction, inputs: Inputs, state: LoopState, count: int
) -> LoopState:
    """Some iterations. For a gradient only the first state is kept, and they are taken again in the backward pass."""
    if is_forward_mode():  # tangents need no checkpoint, and the runner is the eager one
        return runner.repeat(function, inputs, state, count)
    if not _needs_gradient(inputs, state):
        with torch.no_grad():
            return runner.repeat(function, inputs, state, count)
    # Each sample gets its own gradient of what all share, so that a failed sample's can be left out.
    samples = state.c.shape[-1]
    inputs = map_tensors(lambda x: x.expand(*x.shape[:-1], samples) if x.requires_grad else x, inputs)
    segment = _Segment(runner, function, count, map_tensors(lambda _: torch.empty(0), (inputs, state)))
    return with_tensors(state, _Checkpoint.apply(segment, *tensors_of((inputs, state))))


class _Segment(NamedTuple):
    """`layout` is the tree that the tensors of its inputs and its first state fill."""

    runner: EagerRunner
    function: StepFunction
    iterations: int
    layout: tuple[Inputs, LoopState]

    def with_seeds(self, tensors: Iterable[Tensor]) -> tuple[Inputs, LoopState, LoopState]:
        return with_tensors((*self.layout, self.layout[1]), tensors)


class _Checkpoint(torch.autograd.Function):
    """Unlike torch.utils.checkpoint, this builds no graph going forward, and leaves out the failed samples."""

    @staticmethod
    def forward(ctx: Any, segment: _Segment, *tensors: Tensor) -> tuple[Tensor, ...]:
        result = segment.runner.repeat(segment.function, *with_tensors(segment.layout, tensors), segment.iterations)
        ctx.segment, ctx.is_valid = segment, result.allowed_step > 0
        ctx.save_for_backward(*tensors)
        ctx.mark_non_differentiable(result.steps)
        return tuple(tensors_of(result))

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        needed, is_valid = ctx.needs_input_grad[1 : -len(seeds)], ctx.is_valid
        wanted = [position for position, is_needed in enumerate(needed) if is_needed]
        if not torch.is_grad_enabled():  # one that fails later has no seeds, but its refused steps may hold NaN
            is_valid = is_valid & torch.stack([seed.reshape(-1, len(is_valid)).any(dim=0) for seed in seeds]).any(dim=0)
        if is_valid.all():
            found = _PullBack.apply(ctx.segment, wanted, *ctx.saved_tensors, *seeds)
        elif len(rows := is_valid.nonzero()[:, 0]):  # a failed sample's NaN must not reach what all samples share
            found = _PullBack.apply(ctx.segment, wanted, *select((*ctx.saved_tensors, *seeds), rows))
            found = [part.new_zeros(*part.shape[:-1], len(is_valid)).index_copy(-1, rows, part) for part in found]
        else:
            found = [*map(torch.zeros_like, (*(ctx.saved_tensors[position] for position in wanted), *seeds))]
        return None, *map(dict(zip(wanted, found, strict=False)).get, range(len(needed))), *found[len(wanted) :]


class _PullBack(torch.autograd.Function):
    """A segment's gradients, from its tensors and its seeds. Their own derivatives are taken eagerly."""

    @staticmethod
    def forward(ctx: Any, segment: _Segment, wanted: list[int], *tensors: Tensor) -> tuple[Tensor, ...]:
        inputs, state, seeds = segment.with_seeds(tensors)
        ctx.segment, ctx.wanted = segment, wanted
        ctx.save_for_backward(*tensors)
        with implicit_transfers(state.c.device):  # the physics runs again, and its solve has long returned
            rest, of_state = segment.runner.pull_back(
                segment.function, inputs, state, segment.iterations, seeds, wanted
            )
        return *(rest[position] for position in wanted), *tensors_of(of_state)

    @staticmethod
    def backward(ctx: Any, *directions: Tensor) -> tuple[Tensor | None, ...]:
        segment, given = ctx.segment, zip(ctx.saved_tensors, ctx.needs_input_grad[2:], strict=True)
        tensors = [tensor.detach().requires_grad_(is_needed) for tensor, is_needed in given]
        leaves, (inputs, state, seeds) = [x for x in tensors if x.requires_grad], segment.with_seeds(tensors)
        with implicit_transfers(state.c.device):
            first = _pulled_back(
                segment.function, inputs, state, segment.iterations, seeds, ctx.wanted, create_graph=True
            )
            second = iter(_gradients(first, directions, leaves, inputs.closure, create_graph=False))
        what, arguments = "the second derivative of a solve", (*ctx.saved_tensors, *directions)
        return (
            None,
            None,
            *(last_derivative(next(second), what, *arguments) if x else None for x in ctx.needs_input_grad[2:]),
        )
