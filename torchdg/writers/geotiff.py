"""Maps as the bands of a GeoTIFF file."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torchdg.errors import InputError
from torchdg.files import atomic_path
from torchdg.status import Status
from torchdg.version import __version__
from torchdg.writers.data import GriddedSolution, Line

SUFFIXES = (".tif", ".tiff")

_MOST_BANDS = 65_535


class Band(NamedTuple):
    name: str
    unit: str | None
    values: Float[np.ndarray, "x y"]


def check_geotiff(path: Path, dimension: int) -> None:
    if dimension != 2:
        raise InputError(f"cannot write {path}: a GeoTIFF holds only the maps of a 2D problem. Use .nc, .npz or .csv")
    if not importlib.util.find_spec("rasterio"):
        raise InputError("GeoTIFF output needs the terrain extra: pip install rasterio pyproj")


def save_solution_bands(solution: GriddedSolution, path: Path) -> None:
    """Each field at each time: its mean over the samples that did not fail, and of several, its standard deviation."""
    ok, bands = solution.status == Status.OK, []
    if not ok.any():
        raise InputError(f"cannot write {path}: every sample failed")
    for name, values in solution.fields.items():
        unit = solution.legend.units.get(name)
        if values.ndim == 2:
            bands.append(Band(name, unit, values))
            continue
        for moment, time in enumerate(solution.times):
            samples, label = values[ok, moment], f"{name} t={time:.10g}"
            bands.append(Band(label + " mean" * (len(samples) > 1), unit, samples.mean(axis=0)))
            if len(samples) > 1:
                bands.append(Band(f"{label} sd", unit, samples.std(axis=0)))
    if min(map(len, solution.axes.values())) < 2:
        raise InputError(f"cannot write {path}: a GeoTIFF needs two or more points along each axis")
    edges = [np.append(line, 2 * line[-1] - line[-2]) - (line[1] - line[0]) / 2 for line in solution.axes.values()]
    save_bands(path, edges, solution.crs, bands)


def save_bands(path: Path, edges: Sequence[Line], crs: str | None, bands: Sequence[Band]) -> None:
    """`edges` are those of the pixels, by axis."""
    import rasterio

    for widths in map(np.diff, edges):
        if widths[0] <= 0 or not np.allclose(widths, widths[0], rtol=1e-6, atol=0):
            raise InputError(f"cannot write {path}: a GeoTIFF needs points that rise evenly. Use .nc")
    if len(bands) > _MOST_BANDS:
        raise InputError(f"cannot write {path}: a GeoTIFF holds at most {_MOST_BANDS:,} maps. Use .nc")
    (x, y), (width, height) = edges, bands[0].values.shape
    # North is up, so the rows run down y.
    transform = rasterio.Affine(np.ptp(x) / width, 0, x[0], 0, -np.ptp(y) / height, y[-1])
    layout = {"width": width, "height": height, "count": len(bands), "crs": crs, "transform": transform}
    storage = {"dtype": "float64", "nodata": np.nan, "compress": "deflate", "interleave": "band", "bigtiff": "if_safer"}
    with atomic_path(path) as draft, rasterio.open(draft, "w", driver="GTiff", **layout, **storage) as file:
        file.update_tags(TIFFTAG_SOFTWARE=f"torchdg {__version__}")
        for index, band in enumerate(bands, start=1):
            file.write(band.values.T[::-1].astype(np.float64), index)
            file.set_band_description(index, band.name)
            file.set_band_unit(index, band.unit or "")
