"""Sharing a study's chunks among the ranks of torch.distributed."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor


class Ranks:
    """The present process group, or this process alone."""

    def __init__(self, distributed: bool, device: torch.device) -> None:
        active = distributed and dist.is_available() and dist.is_initialized()
        self.rank, self.count = (dist.get_rank(), dist.get_world_size()) if active else (0, 1)
        self._device = device if active and dist.get_backend() == "nccl" else torch.device("cpu")

    def add_up(self, tensor: Tensor) -> None:
        """Sum in place. With zeros where a rank has no results, this gathers them."""
        if self.count > 1:
            total = tensor.to(self._device)
            dist.all_reduce(total)
            tensor.copy_(total)

    def smallest(self, value: int) -> int:
        if self.count == 1:
            return value
        tensor = torch.tensor(value, device=self._device)
        dist.all_reduce(tensor, dist.ReduceOp.MIN)
        return int(tensor)


@contextmanager
def launched_group(device: torch.device) -> Iterator[bool]:
    """Join the process group that torchrun describes, if there is one. Yields whether this is rank 0."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield True
        return
    if device.type == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield dist.get_rank() == 0
    finally:
        dist.destroy_process_group()
