"""Means, projections and scalings within each cell."""

from typing import NamedTuple

import torch

from torchdg.discretization.bases import in_each_cell
from torchdg.discretization.element import Element
from torchdg.discretization.limiters import share_within
from torchdg.shores.ground import Widths
from torchdg.stencil import Dense

# Of the mean depth: what a cell's thinnest point keeps. At zero, round-off would choose the side of each kink there.
_THINNEST = 1e-3


class Cells(NamedTuple):
    element: Element
    widths: Widths | None

    def mean(self, modes: Dense) -> Dense:
        return modes[:1] if self.widths is None else (self.widths.mode_means * modes).sum(dim=0, keepdim=True)

    def with_mean(self, modes: Dense, mean: Dense) -> Dense:
        first = mean if self.widths is None else modes[:1] + (mean - self.mean(modes))
        return torch.cat([first.expand_as(modes[:1]), modes[1:]])

    def scaled(self, modes: Dense, share: Dense) -> Dense:
        """Towards the mean, which is kept."""
        return self.with_mean(modes * share, self.mean(modes))

    def spread(self, modes: Dense) -> Dense:
        """The variance."""
        return modes[1:].square().sum(dim=0, keepdim=True) if len(modes) > 1 else torch.zeros_like(modes)

    def weighted(self, nodal: Dense) -> Dense:
        return nodal if self.widths is None else self.widths.nodes * nodal

    def solve(self, moments: Dense) -> Dense:
        """The modes of the function that has these weighted moments."""
        return moments if self.widths is None else in_each_cell(self.widths.inverse_mass, moments)

    def project(self, nodal: Dense) -> Dense:
        return self.solve(self.element.moments @ self.weighted(nodal))

    def wet_share(self, depth: Dense) -> Dense:
        """Zhang and Shu's factor: scaled by it, the depth is above zero wherever the scheme reads it."""
        mean = self.mean(depth)
        lowest = (self.element.everywhere @ depth).amin(dim=0, keepdim=True)
        return share_within(mean - lowest, (1 - _THINNEST) * mean.relu())
