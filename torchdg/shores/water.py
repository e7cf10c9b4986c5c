"""The water in each cell: its depth and its velocity, at any of the cell's points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchdg.discretization.limiters import share_within
from torchdg.equations.point import State
from torchdg.shores.cells import Cells
from torchdg.shores.ground import FILM, Remainder
from torchdg.stencil import Dense, Face

_SHALLOWS = 0.005  # of the mean depth: where a cell is thinner, its velocity tends to the mean one
_TINY = 1e-20  # keeps roots and quotients finite on dry land, and their gradients


class Flow(NamedTuple):
    depth: Dense
    velocities: State


class Water:
    """From the modes of the depth, and of each discharge per unit width."""

    def __init__(self, cells: Cells, modes: Sequence[Dense], remainder: Remainder | None = None) -> None:
        self.cells, self.remainder, (self.depth, *self.discharges) = cells, remainder, modes
        self.mean_depth = depth = cells.mean(self.depth).relu()
        slowness = 2 * depth / (depth.square() + depth.square().clamp(min=FILM**2))
        self.mean_velocities = tuple(slowness * cells.mean(discharge) for discharge in self.discharges)
        self.prior_share = (
            torch.zeros_like(depth) if remainder is None else prior_share(cells, self.depth, remainder.least_depth)
        )

    def values(self, face: Face | None) -> State:
        """The depth and the discharges on one face of each cell, or for None at its nodes."""
        element = self.cells.element
        matrix = element.values if face is None else element.traces[face]
        values = tuple(matrix @ modes for modes in (self.depth, *self.discharges))
        if self.remainder is None:
            return values
        return tuple(
            u.addcmul(rest, self.prior_share) for u, rest in zip(values, self.remainder.state[face], strict=True)
        )

    def flow(self, face: Face | None) -> Flow:
        depth, *discharges = self.values(face)
        inverse, pairs = 1 / self.deep_enough(depth), zip(discharges, self.mean_velocities, strict=True)
        return Flow(depth.relu(), tuple(mean + (discharge - mean * depth) * inverse for discharge, mean in pairs))

    def deep_enough(self, depth: Dense) -> Dense:
        """To divide by."""
        return torch.maximum(depth, _SHALLOWS * self.mean_depth + _TINY)


def celerity(gravity: float, depth: Dense) -> Dense:
    return (gravity * depth + _TINY).sqrt()


def prior_share(cells: Cells, depth: Dense, least_depth: Dense) -> Dense:
    """How much of the prior's remainder a cell has: all, until it drains to half the prior's depth."""
    lowest = (cells.element.everywhere @ depth).amin(dim=0, keepdim=True)
    is_enriched = least_depth > 0
    return torch.where(is_enriched, (4 * lowest / torch.where(is_enriched, least_depth, 1.0) - 1).clamp(0, 1), 0.0)


def admissible(cells: Cells, modes: Sequence[Dense], gravity: float) -> list[Dense]:
    """No depth is below zero, and no velocity further than √(g·h̄) from the mean one. The volume is kept."""
    water, share, everywhere = Water(cells, modes), cells.wet_share(modes[0]), cells.element.everywhere
    depth = cells.scaled(water.depth, share)
    inverse_room = 1 / water.deep_enough(everywhere @ depth)
    speed, result = celerity(gravity, water.mean_depth), [depth]
    for discharge, mean in zip(water.discharges, water.mean_velocities, strict=True):
        rest = cells.with_mean(discharge - mean * water.depth, torch.zeros_like(mean)) * share
        excess = ((everywhere @ rest).abs() * inverse_room).amax(dim=0, keepdim=True)
        result.append(mean * depth + share_within(excess, speed) * rest)
    return result
