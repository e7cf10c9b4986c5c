"""What a gain study finds for some samples."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor


class Outcome(NamedTuple):
    """`status` and `time` are those of the sample's first failed run, and `culprit` is that run's index."""

    gains: Float[Tensor, "row sample"]
    seconds: Float[Tensor, " run"]
    time: Float[Tensor, " sample"]
    status: Int[Tensor, " sample"]
    culprit: Int[Tensor, " sample"]

    @classmethod
    def empty(cls, rows: int, runs: int, samples: int) -> "Outcome":
        numbers = (torch.zeros(shape, dtype=torch.float64) for shape in ((rows, samples), (runs,), (samples,)))
        return cls._make([*numbers, *(torch.zeros(samples, dtype=torch.int32) for _ in range(2))])

    def take(self, part: range, found: "Outcome") -> None:
        """Fill in a part of the samples."""
        self.seconds.add_(found.seconds)
        for name in ("gains", "time", "status", "culprit"):
            getattr(self, name)[..., part.start : part.stop] = getattr(found, name)
