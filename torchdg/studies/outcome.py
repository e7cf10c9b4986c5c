"""What a gain study finds for some samples."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor


class Outcome(NamedTuple):
    """`status` and `time` are those of the sample's first failed run, and `culprit` is that run's index.

    `reference_errors` are kept only for a computed reference.
    """

    gains: Float[Tensor, "row sample"]
    kinds: Int[Tensor, "row sample"]
    reference_errors: Float[Tensor, "variable sample"]
    seconds: Float[Tensor, " run"]
    time: Float[Tensor, " sample"]
    status: Int[Tensor, " sample"]
    culprit: Int[Tensor, " sample"]

    @classmethod
    def empty(cls, rows: int, references: int, runs: int, samples: int) -> "Outcome":
        return cls(
            gains=torch.zeros(rows, samples, dtype=torch.float64),
            kinds=torch.zeros(rows, samples, dtype=torch.int8),
            reference_errors=torch.zeros(references, samples, dtype=torch.float64),
            seconds=torch.zeros(runs, dtype=torch.float64),
            time=torch.zeros(samples, dtype=torch.float64),
            status=torch.zeros(samples, dtype=torch.int32),
            culprit=torch.zeros(samples, dtype=torch.int32),
        )

    def take(self, part: range, found: "Outcome") -> None:
        """Fill in a part of the samples."""
        self.seconds.add_(found.seconds)
        for name in set(self._fields) - {"seconds"}:
            getattr(self, name)[..., part.start : part.stop] = getattr(found, name)
