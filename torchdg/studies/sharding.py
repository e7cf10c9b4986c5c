"""Sharing a study's chunks among the ranks of torch.distributed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import torch
import torch.distributed as dist
from torch import Tensor

# Ranks meet only at the start and the end of a study, and may finish far apart. One that dies ends the wait.
PATIENCE = timedelta(days=20)


class Ranks:
    """The members of a process group, or this process alone."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self._group = group
        self.rank, self.count = (0, 1) if group is None else (group.rank(), group.size())

    def add_up(self, tensor: Tensor) -> None:
        """Sum in place. With zeros where a rank has no results, this gathers them."""
        if self.count > 1:
            dist.all_reduce(tensor, group=self._group)

    def smallest(self, value: int) -> int:
        tensor = torch.tensor(value, device="cpu")
        if self.count > 1:
            dist.all_reduce(tensor, dist.ReduceOp.MIN, group=self._group)
        return int(tensor)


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
