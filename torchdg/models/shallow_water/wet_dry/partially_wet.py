"""Keeps a lake at rest in the cells that its shore cuts.

No polynomial has the depth of such a cell. The one that stands for it is scaled to be nowhere negative, so over the
true bed its surface would tilt, and drive a flow. The scheme therefore sees a bed that is *sunk* by just that tilt.

But a film on a hillside, or a front that runs up a beach, must feel the true bed. So the bed sinks only in a *pond*:
a cell whose water is slow, and has no lower neighbour to run into. To judge by the depth's own shape is unstable.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.models.shallow_water.wet_dry.bed import Bed, Ground
from torchdg.models.shallow_water.wet_dry.state import Cells, Water
from torchdg.stencil import Dense, Face, PerSample, both_sides, end_of, of_each_cell, padded, stored

# Between these, a cell goes from a pond to none: the drop to a neighbour's level, over the bed's relief;
_DROP = (0.1, 1.0)
# and its squared speed, over g times that relief. Below 1, the currents that a tilt drives would keep themselves going.
_SPEED = (1.0, 2.0)
_SHORE = (0.1, 0.3)  # the depth at rest over a cell's highest point, as a share of the mean: from a shore to none
_CALMING = 0.3  # of a ripple, in each Euler step
_LEAST_RELIEF, _OUTFALL = 1e-9, 1e4  # m


class Ponds(NamedTuple):
    share: Dense
    sunk: Dense
    """The modes of how far each cell's bed is sunk."""


def find_ponds(water: Water, ground: Ground, is_periodic: Sequence[bool], gravity: float) -> Ponds:
    if not water.cells.element.degree:
        return Ponds(*[torch.zeros_like(water.depth)] * 2)
    share = pond_share(water, ground, is_periodic, gravity)
    both = stored(torch.cat([share, share * tilt(water, ground.bed)]))
    return Ponds(both[:1], both[1:])


def calming(water: Water, bed: Bed, ponds: Ponds, euler_step: PerSample) -> list[Dense]:
    """For each variable, the rate at which ripples within a pond's shore cell die. Past degree 1, they would grow."""
    cells = water.cells
    thinnest = resting_level(water, bed) - (cells.element.everywhere @ bed.modes).amax(dim=0, keepdim=True)
    rate = _falling(thinnest / (water.mean_depth + 1e-15), *_SHORE) * (_CALMING / (euler_step + 1e-15))
    pairs = zip(water.discharges, water.mean_velocities, strict=True)
    ripples = [ponds.share * (water.depth + bed.modes) - ponds.sunk]
    ripples += [ponds.share * (discharge - velocity * water.depth) for discharge, velocity in pairs]
    return [rate * cells.with_mean(ripple, torch.zeros_like(rate)) for ripple in ripples]


def resting_level(water: Water, bed: Bed) -> Dense:
    """That at which a cell's nodes hold its water. If it is dry, its floor."""
    return (bed.spreads * water.mean_depth + bed.offsets).amin(dim=0, keepdim=True)


def tilt(water: Water, bed: Bed) -> Dense:
    """The modes of the surface that the depth at rest would have over the true bed, less its level."""
    cells, level = water.cells, resting_level(water, bed)
    lake = cells.project((level - bed.nodes).relu())
    surface = cells.scaled(lake, cells.wet_share(lake)) + bed.modes
    return torch.cat([surface[:1] - level, surface[1:]])


def pond_share(water: Water, ground: Ground, is_periodic: Sequence[bool], gravity: float) -> Dense:
    """From 0 to 1."""
    bed, level, drops = ground.bed, resting_level(water, ground.bed), []
    for axis, wraps in enumerate(is_periodic):
        left, right = both_sides(level, level, axis, wraps=wraps)
        leftwards = stored(right - left + ground.rises[axis] + ground.outfalls[axis])
        drops += [of_each_cell(leftwards, (axis, 0)), -of_each_cell(leftwards, (axis, 1))]
    # A dry cell's floor may be above a lake that reaches its lowest face.
    drop = torch.cat(drops).amax(dim=0, keepdim=True) - bed.dip
    speed = sum(velocity.square() for velocity in water.mean_velocities) / gravity
    return _falling(drop / bed.relief, *_DROP) * _falling(speed / bed.relief, *_SPEED)


def bed_of(cells: Cells, heights: Dense) -> Bed:
    """If the lowest k nodes are wet, the level is a straight line in the mean depth."""
    rule_weights = heights.new_tensor(cells.element.mean.array).view(-1, *[1] * (heights.ndim - 1))
    weights = cells.weighted(rule_weights)
    weights = weights / weights.sum(dim=0, keepdim=True)
    ordered, order = heights.sort(dim=0)
    if cells.widths is not None or rule_weights.unique().numel() > 1:
        weights = weights.expand_as(heights).gather(0, order)
    spreads, modes = 1 / weights.cumsum(dim=0), cells.project(heights)
    relief = (cells.spread(modes) + _LEAST_RELIEF**2).sqrt()
    dip = (cells.element.everywhere @ -modes).amax(dim=0, keepdim=True).relu()
    return Bed(heights, modes, relief, dip, spreads, (weights * ordered).cumsum(dim=0) * spreads)


def with_outfalls(ground: Ground, cliffs: Mapping[Face, Bool[Tensor, "1 *cell sample"]]) -> Ground:
    """Beside these cells of each side, the water beyond is far lower. Else runoff would pond there."""
    outfalls = list(ground.outfalls)
    for (axis, end), is_cliff in cliffs.items():
        drops = _OUTFALL * is_cliff.to(ground.floor)
        none, layer = torch.zeros_like(drops), end_of(drops, (axis, end))
        outfalls[axis] = outfalls[axis] + (
            padded(none, axis, after=-layer) if end else padded(none, axis, before=layer)
        )
    return ground._replace(outfalls=tuple(outfalls))


def is_far_from_water(water: Water) -> Bool[Tensor, "1 *cell sample"]:
    """Whether a cell and all around it are dry."""
    is_wet = water.mean_depth > 0
    for axis in range(water.cells.element.dimension):
        either = torch.logical_or(*both_sides(is_wet, is_wet, axis, wraps=False))
        is_wet = of_each_cell(either, (axis, 0)) | of_each_cell(either, (axis, 1))
    return ~is_wet


def _falling(value: Dense, start: float, stop: float) -> Dense:
    return ((stop - value) / (stop - start)).clamp(0, 1)
