"""Keeps a lake at rest in the cells that its shore cuts.

No polynomial has the depth of such a cell. The one that stands for it is scaled to be nowhere negative, so over the
true bed its surface would slope, and drive a flow. The scheme therefore sees a bed that is *sunk* by just that slope.

But a film on a hillside, or a front that runs up a beach, must feel the true bed. So the bed sinks only in a *pond*:
a cell whose water is slow, and lies as it would at rest.
"""

from typing import NamedTuple

import torch

from torchdg.shores.ground import Bed
from torchdg.shores.water import Water
from torchdg.stencil import Dense

# Between these, a cell goes from a pond to none: its depth's squared misfit with that at rest, as a share;
_MISFIT = (0.5, 0.9)
# and its squared speed, over g times the bed's relief.
_SPEED = (1.0, 2.0)
_FLAT_DEPTH, _FLAT_BED = 1e-3, 1e-6  # of the mean depth, and of the relief: shapes that are too slight to judge


class Pond(NamedTuple):
    share: Dense
    """From 0 to 1."""
    tilt: Dense
    """The modes of the surface that the depth at rest would have, over the true bed, less its level."""


def pond(water: Water, bed: Bed, gravity: float) -> Pond:
    cells, depth = water.cells, water.mean_depth
    level = (bed.spreads * depth + bed.offsets).amin(dim=0, keepdim=True)
    lake = cells.project((level - bed.nodes).relu())
    at_rest = cells.scaled(lake, cells.wet_share(lake))
    tilt = at_rest + bed.modes
    tilt = torch.cat([tilt[:1] - level, tilt[1:]])

    slight = (_FLAT_DEPTH * depth + _FLAT_BED * bed.relief).square()
    misfit = cells.spread(water.depth - at_rest) / (cells.spread(at_rest) + slight)
    speed = sum(velocity.square() for velocity in water.mean_velocities) / (gravity * bed.relief)
    return Pond(_falling(misfit, *_MISFIT) * _falling(speed, *_SPEED), tilt)


def _falling(value: Dense, start: float, stop: float) -> Dense:
    return ((stop - value) / (stop - start)).clamp(0, 1)
