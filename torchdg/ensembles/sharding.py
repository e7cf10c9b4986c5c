"""Sharing an ensemble's chunks among the ranks of torch.distributed."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

from torchdg.stepping.batching import ranges

Item = TypeVar("Item")

# Ranks meet only at the start and the end of a run, and may finish far apart. One that dies ends the wait.
PATIENCE = timedelta(days=20)


class Ranks:
    """The members of a process group, or this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self._group = group
        self.rank, self.count = (0, 1) if group is None else (group.rank(), group.size())

    def add_up(self, tensor: Tensor) -> None:
        """Sum in place. With zeros where a rank has no results, this gathers them."""
        if self.count > 1 and tensor.numel():
            total = tensor.cpu()
            dist.all_reduce(total, group=self._group)
            tensor.copy_(total)

    def gathered(self, item: Item) -> list[Item]:
        """That of each rank."""
        items = [item] * self.count
        if self.count > 1:
            dist.all_gather_object(items, item, group=self._group)
        return items

    def chunks(self, samples: int, size: int) -> list[range]:
        """Those of all ranks. Each fits the smallest `size` that a rank gave, and no rank need stay idle."""
        return ranges(samples, min(*self.gathered(size), math.ceil(samples / self.count)))


@contextmanager
def joined_ranks(distributed: bool) -> Iterator[Ranks]:
    """In a gloo group of their own, whatever the back end: results are on the CPU, and ranks may share a GPU."""
    if not (distributed and dist.is_available() and dist.is_initialized()):
        yield Ranks(None)
        return
    group = dist.new_group(backend="gloo", timeout=PATIENCE)
    try:
        yield Ranks(group)
    finally:
        dist.destroy_process_group(group)


@contextmanager
def launched_group() -> Iterator[bool]:
    """Join the process group that torchrun describes, if there is one. Yields whether this is rank 0."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield True
        return
    dist.init_process_group("gloo")
    try:
        yield dist.get_rank() == 0
    finally:
        dist.destroy_process_group()
