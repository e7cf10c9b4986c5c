"""An initial level that is given pixel by pixel.

On land such a raster may hold anything: the ground's height, the sea's, or no data. So the water's own level is carried
on under its *banks*, as a lake at rest needs. Land below the nearest water, as behind a dam, stays *empty*.
"""

import numpy as np
import torch

from torchdg.equations.point import Field, Point
from torchdg.shores.ground import FILM
from torchdg.shores.raster import Raster

NAMES = ("first_level", "is_filled", "is_empty", "is_bank")


def level_maps(level: Raster, bed: Raster) -> dict[str, Raster]:
    from scipy.ndimage import distance_transform_edt  # SciPy is slow to import

    surface, ground = (raster.values.detach().double().cpu().numpy() for raster in (level, bed))
    slack = FILM + np.finfo("float32").eps * abs(ground)  # a level that was copied from the bed is no water
    is_wet = surface > ground + slack
    is_empty = is_bank = np.zeros_like(is_wet)
    if is_wet.any():
        distances, nearest = distance_transform_edt(~is_wet, return_indices=True)
        level.sources = tuple(torch.from_numpy(places.astype(np.int64)) for places in nearest)
        is_empty = ~is_wet & (ground < surface[tuple(nearest)] - slack)
        # The slopes above empty land are no banks, so with any such land only the nearest pixels are.
        is_bank = (distances < 1.5) | ~is_empty.any()
    masks = (Raster(mask, bed.intervals, is_stepped=True) for mask in (is_wet, is_empty, is_bank))
    return dict(zip(NAMES, (level, *masks), strict=True))


def first_depth(at: Point, shift: Field | float) -> Field:
    """A cell that has both water and empty land gets its share."""
    beside_empty_land = at.is_filled / (at.is_filled + at.is_empty).clamp(min=1e-300)
    share = torch.where(at.is_empty > 0, beside_empty_land, (at.is_bank > 0).to(at.bed))
    return share * (at.first_level + shift - at.bed).relu()
