"""The errors of one basis at one degree, and what can be said of its gain."""

from dataclasses import dataclass
from enum import IntEnum

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torchdg.discretization.norms import PerVariable

_RESOLVED = 10  # an error is known if it is so many times that of the reference
_ROUND_OFF_GROWTH = 1000  # over a whole run


class Kind(IntEnum):
    """What a sample's gain is."""

    RATIO = 0
    LOWER_BOUND = 1
    NOTHING_TO_GAIN = 2


NOTES = {
    Kind.LOWER_BOUND: "≥ marks a lower bound: the reference steady state is too coarse to resolve the enriched basis's "
    "error. A higher reference_cells in the problem sharpens it",
    Kind.NOTHING_TO_GAIN: "a variable shows no gain if it is zero everywhere, and the polynomial basis keeps it so",
}


@dataclass
class Measurement:
    """`floor` is the round-off of each variable. `uncertainty` is the error of a computed reference, or else zero."""

    error: PerVariable
    floor: PerVariable
    uncertainty: PerVariable
    is_zero: Bool[Tensor, "variable sample"]
    status: Int[Tensor, " sample"]
    time: Float[Tensor, " sample"]
    seconds: float

    @property
    def is_unresolved(self) -> Bool[Tensor, "variable sample"]:
        return self.error < _RESOLVED * self.uncertainty

    def gain_over(self, baseline: "Measurement") -> tuple[PerVariable, Int[Tensor, "variable sample"]]:
        """With its `Kind`. It is NaN where either run failed, or there is nothing to gain."""
        is_bound = self.is_unresolved | baseline.is_unresolved
        before, after = baseline.error - is_bound * baseline.uncertainty, self.error + is_bound * self.uncertainty
        gain = before.maximum(self.floor) / after.maximum(self.floor)
        noise = torch.maximum(_ROUND_OFF_GROWTH * self.floor, baseline.uncertainty)
        is_moot = self.is_zero & (baseline.error <= noise) & gain.isfinite()
        kinds = torch.where(is_bound & gain.isfinite(), Kind.LOWER_BOUND, Kind.RATIO)
        return torch.where(is_moot, torch.nan, gain), torch.where(is_moot, Kind.NOTHING_TO_GAIN, kinds)
