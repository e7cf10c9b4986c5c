"""An initial level that is given pixel by pixel.

On land such a raster may hold anything: the ground's height, the sea's, or no data. So the water's own level is carried
on under its *banks*, as a lake at rest needs. Land below the nearest water, as behind a dam, stays *empty*.
"""

import numpy as np
import torch

from torchdg.discretization.mesh import Intervals
from torchdg.equations.point import Field, Point
from torchdg.shores.ground import FILM
from torchdg.shores.raster import Pixels, Raster


def level_maps(level: Pixels, bed: Pixels, intervals: Intervals) -> dict[str, Raster]:
    from scipy.ndimage import distance_transform_edt  # SciPy is slow to import

    surface, ground = (values.detach().double().cpu().numpy() for values in (level, bed))
    # A level that was copied from the bed in float32 is no water.
    is_wet = surface > ground + FILM + 1.2e-7 * abs(ground)
    distances, nearest = distance_transform_edt(~is_wet, return_indices=True)
    is_near = is_wet.any() & (distances < 1.5)
    is_empty = ~is_wet & (ground < surface[tuple(nearest)] - FILM - 1.2e-7 * abs(ground))
    masks = {"is_filled": is_wet, "is_empty": is_empty, "is_near_water": is_near}
    sources = tuple(torch.from_numpy(places.astype(np.int64)) for places in nearest) if is_wet.any() else None
    return {
        "first_level": Raster(level, intervals, sources=sources),
        **{name: Raster(torch.from_numpy(mask), intervals, is_stepped=True) for name, mask in masks.items()},
    }


def first_depth(at: Point, shift: Field | float) -> Field:
    """A cell that has both water and empty land gets its share."""
    beside_empty_land = at.is_filled / (at.is_filled + at.is_empty).clamp(min=1e-300)
    # A rise of the level floods the banks further than the first pixel.
    elsewhere = ((at.is_near_water > 0) | torch.as_tensor(shift > 0)).to(at.bed)
    share = torch.where(at.is_empty > 0, beside_empty_land, elsewhere)
    return share * (at.first_level + shift - at.bed).relu()
