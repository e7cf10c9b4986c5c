"""Taking steps with torch's own operations, on any device. This is the reference for the generated kernels."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from torchdg.codegen.loops import Gradients
from torchdg.stepping.batching import block_size, ranges, select
from torchdg.stepping.step import Inputs, Progress, Running
from torchdg.trees import map_tensors, tensors_of, with_tensors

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
