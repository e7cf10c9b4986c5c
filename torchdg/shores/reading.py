"""The depth and the discharges that users see. A pond shows its true shore, and a level surface."""

from typing import NamedTuple

import torch

from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.places import Places
from torchdg.discretization.reading import Sight
from torchdg.equations.point import Point, State
from torchdg.shores.cells import Cells
from torchdg.shores.ground import Ground
from torchdg.shores.layout import Layout
from torchdg.shores.ponds import tilt
from torchdg.shores.remainder import bed_rest, prior_rest, section_at
from torchdg.shores.water import Water, prior_share
from torchdg.stencil import Dense
from torchdg.trees import map_tensors

_CORNER = 4  # times the depth that the lowest node would have, with all of the cell's water
_TRACE = 1e-5  # m


class ShoreSight(NamedTuple):
    """At some places: the bed and the prior beyond their projections, and the variable Q over its value per width."""

    bed_rest: Dense
    prior_rest: State | None
    section: Dense | float


def sight_of(layout: Layout, ground: Ground, prior: StateFunction | None, at: Point, places: Places) -> Sight:
    rests = None if prior is None else prior_rest(prior, layout, ground, at, places)
    return Sight(own=ShoreSight(bed_rest(layout, ground, at, places), rests, section_at(layout, at, places)))


def read_state(ground: Ground, whole: Water, pond_share: Dense, places: Places, sight: Sight) -> State:
    assert isinstance(sight.own, ShoreSight)
    unseen_bed, rests, section = sight.own
    widths = ground.widths and ground.widths._replace(faces=ground.widths.nodes)  # there are no faces here
    bed, widths, modes = map_tensors(places.of_cells, (ground.bed, widths, (whole.depth, *whole.discharges)))
    water = Water(Cells(whole.cells.element, widths), modes)
    values = [places @ own for own in modes]
    if rests is not None and ground.remainder is not None:
        share = prior_share(water.cells, water.depth, places.of_cells(ground.remainder.least_depth))
        values = [u + torch.where(share > 0, share * rest, 0.0) for u, rest in zip(values, rests, strict=True)]
        unseen_bed = (1 - share) * unseen_bed
    polynomial, *discharges = values

    # Water may lie below a cell's lowest node, where the volume does not count it. A mere trace must not fill that.
    most = _CORNER * bed.spreads[:1] * water.mean_depth * (1 + water.mean_depth / _TRACE)
    level = (polynomial - unseen_bed - places @ tilt(water, bed)).relu().minimum(most)
    depth = polynomial.relu().lerp(level, places.of_cells(pond_share))
    kept = (depth / water.deep_enough(polynomial)).clamp(max=1)
    pairs = zip(discharges, water.mean_velocities, strict=True)
    return depth, *(section * (mean * depth + kept * (q - mean * polynomial)) for q, mean in pairs)
