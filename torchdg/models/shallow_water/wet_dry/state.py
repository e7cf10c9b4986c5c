"""The water in each cell: its depth and velocity, and the limiters that keep them admissible and free of overshoots."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from torchdg.dg.bases import in_each_cell
from torchdg.dg.element import Element
from torchdg.dg.limiters import fraction_within
from torchdg.dg.slope_limiters import FRONT_JUMPS, allowed_fraction, minmod, round_off
from torchdg.equations.point import State
from torchdg.models.shallow_water.wet_dry.bed import FILM, Remainder, Topography, Widths
from torchdg.stencil import Dense, Face, both_sides, of_each_cell, stored

# These values are empirical. Judge a change to one by tests/shallow_water/test_wetting_and_drying.py.
# Of the mean depth: what a cell's thinnest point keeps. At zero, round-off would choose the side of each kink there.
_THINNEST = 1e-3
_SHALLOWS = 0.005  # of the mean depth: where a cell is thinner, its velocity tends to the mean one
_TINY = 1e-20  # keeps roots and quotients finite on dry land, and their gradients
_DEEP = 4  # times the bed's relief: in less water, the surface mostly shows the bed


class Cells(NamedTuple):
    element: Element
    widths: Widths | None

    def mean(self, modes: Dense) -> Dense:
        return modes[:1] if self.widths is None else (self.widths.mode_means * modes).sum(dim=0, keepdim=True)

    def with_mean(self, modes: Dense, mean: Dense) -> Dense:
        first = mean if self.widths is None else modes[:1] + (mean - self.mean(modes))
        return torch.cat([first.expand_as(modes[:1]), modes[1:]])

    def scaled(self, modes: Dense, fraction: Dense) -> Dense:
        """Towards the mean, which is kept."""
        return self.with_mean(modes * fraction, self.mean(modes))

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

    def scaling_factor(self, depth: Dense) -> Dense:
        """Scaled by it, the depth is above zero wherever the scheme reads it.

        It is the Zhang–Shu factor, as in Xing, Zhang and Shu (2010), doi:10.1016/j.advwatres.2010.08.005.
        """
        mean = self.mean(depth)
        lowest = (self.element.everywhere @ depth).amin(dim=0, keepdim=True)
        return fraction_within(mean - lowest, (1 - _THINNEST) * mean.relu())


class Flow(NamedTuple):
    depth: Dense
    velocities: State


class Water:
    """From the modes of the depth, and of each discharge per unit width."""

    def __init__(self, cells: Cells, modes: Sequence[Dense], remainder: Remainder | None = None) -> None:
        self.cells, self.remainder, (self.depth, *self.discharges) = cells, remainder, modes
        self.mean_depth = depth = cells.mean(self.depth).relu()
        # The velocity is desingularised, as by Kurganov and Petrova (2007), doi:10.4310/CMS.2007.v5.n1.a6.
        slowness = 2 * depth / (depth.square() + depth.square().clamp(min=FILM**2))
        self.mean_velocities = tuple(slowness * cells.mean(discharge) for discharge in self.discharges)
        self.prior_weight = (
            torch.zeros_like(depth) if remainder is None else prior_weight(cells, self.depth, remainder.least_depth)
        )

    def values(self, face: Face | None) -> State:
        """The depth and the discharges on one face of each cell, or for None at its nodes."""
        element = self.cells.element
        matrix = element.values if face is None else element.traces[face]
        values = tuple(matrix @ modes for modes in (self.depth, *self.discharges))
        if self.remainder is None:
            return values
        return tuple(
            u.addcmul(rest, self.prior_weight) for u, rest in zip(values, self.remainder.state[face], strict=True)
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


def prior_weight(cells: Cells, depth: Dense, least_depth: Dense) -> Dense:
    """How much of the prior's remainder a cell has: all, until it drains to half the prior's depth."""
    lowest = (cells.element.everywhere @ depth).amin(dim=0, keepdim=True)
    is_enriched = least_depth > 0
    return torch.where(is_enriched, (4 * lowest / torch.where(is_enriched, least_depth, 1.0) - 1).clamp(0, 1), 0.0)


def admissible(cells: Cells, modes: Sequence[Dense], gravity: float) -> list[Dense]:
    """No depth is below zero, and no velocity further than √(g·h̄) from the mean one. The volume is kept."""
    water, fraction, everywhere = Water(cells, modes), cells.scaling_factor(modes[0]), cells.element.everywhere
    depth = cells.scaled(water.depth, fraction)
    inverse_room = 1 / water.deep_enough(everywhere @ depth)
    speed, result = celerity(gravity, water.mean_depth), [depth]
    for discharge, mean in zip(water.discharges, water.mean_velocities, strict=True):
        rest = cells.with_mean(discharge - mean * water.depth, torch.zeros_like(mean)) * fraction
        excess = ((everywhere @ rest).abs() * inverse_room).amax(dim=0, keepdim=True)
        result.append(mean * depth + fraction_within(excess, speed) * rest)
    return result


def limit_slopes(
    cells: Cells,
    topo: Topography,
    modes: Sequence[Dense],
    slacks: Sequence[Dense],
    is_periodic: Sequence[bool],
    *,
    everywhere: bool,
) -> list[Dense]:
    """The TVB slope limiter, as far as the surface jumps on a cell's faces; or `everywhere` that it is deep."""
    shapes = [modes[0] + topo.bed.modes, *modes[1:]]
    on_faces = [_on_faces(cells, topo, shapes, modes[0], axis, wraps) for axis, wraps in enumerate(is_periodic)]
    around = [[of_each_cell(values, (axis, side)) for side in (0, 1)] for axis, values in enumerate(on_faces)]
    for axis, (low, high) in enumerate(around):
        if not is_periodic[axis]:  # past a boundary, the inner trend goes on
            is_first, is_last = topo.ends[axis]
            around[axis] = [low + is_first * high, high + is_last * low]
    least, full = (0, 1e-12) if everywhere else FRONT_JUMPS
    jumps = torch.cat([face[:1] for faces in around for face in faces]).amax(dim=0, keepdim=True)
    nearness = ((jumps - least) / (full - least)).clamp(0, 1) * _deepness(cells, topo, modes[0])
    result = []
    for index, (own, shape) in enumerate(zip(modes, shapes, strict=True), start=1):
        bounds = [minmod(low[index, None], high[index, None]) for low, high in around]
        change = _limited(cells, shape, bounds, slacks) - shape
        result.append(own + nearness * cells.with_mean(change, torch.zeros_like(nearness)))
    return result


def _deepness(cells: Cells, topo: Topography, depth: Dense) -> Dense:
    return (cells.mean(depth) / (_DEEP * topo.bed.relief + FILM) - 1).clamp(0, 1)


def _on_faces(cells: Cells, topo: Topography, shapes: Sequence[Dense], depth: Dense, axis: int, wraps: bool) -> Dense:
    """The surface's jump, as a fraction of the depth; and then the change in each mean. On a boundary there is none."""
    element, (low, high) = cells.element, [(axis, 0), (axis, 1)]
    means = torch.cat([cells.mean(depth).relu(), _deepness(cells, topo, depth), *map(cells.mean, shapes)])
    surfaces = {face: element.traces[face] @ shapes[0] for face in (low, high)}
    if (remainder := topo.remainder) is not None:
        surfaces = {face: value + remainder.state[face][0] + remainder.bed[face] for face, value in surfaces.items()}
    lower, upper = (torch.cat([element.face_mean @ surfaces[face], means]) for face in (low, high))
    (left, right), rise = both_sides(lower, upper, axis, wraps=wraps), topo.rises[axis]
    change = right - left
    jump = (change[:1] + rise).abs() * 2 / (left[1:2] + right[1:2] + FILM) * torch.minimum(left[2:3], right[2:3])
    return stored(torch.cat([jump, change[3:4] + rise, change[4:]]))


def _limited(cells: Cells, shape: Dense, bounds: Sequence[Dense], slacks: Sequence[Dense]) -> Dense:
    """A cell whose face values overshoot keeps only its limited slopes."""
    element = cells.element
    kept = [torch.zeros_like(shape[:1])] * element.modes
    if element.degree > 1:
        excess, noise = cells.with_mean(shape, kept[0]), round_off(1 + shape[:1].abs())
        fractions = [
            allowed_fraction(
                (2 * side - 1) * (element.face_mean @ (element.traces[axis, side] @ excess)), *limits, noise
            )
            for axis, limits in enumerate(zip(bounds, slacks, strict=True))
            for side in (0, 1)
        ]
        kept = [(torch.cat(fractions) == 1).all(dim=0, keepdim=True).to(shape.dtype)] * element.modes
    for axis, linear in enumerate(element.linear_modes):
        on_face = shape[linear, None] * float(element.traces[axis, 1].array[0, linear])
        kept[linear] = torch.maximum(kept[linear], allowed_fraction(on_face, bounds[axis], slacks[axis]))
    return shape * torch.cat(kept)
