"""A raster in metres, with x and y rising and NaN for no data; or a refusal that says why it cannot be one."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float

from torchdg.errors import FileFormatError, InputError
from torchdg.models.shallow_water.wet_dry.raster import Overlaps, averaged
from torchdg.readers.raster_files import RasterFile, read_raster_file
from torchdg.readers.sheets import Layout
from torchdg.readers.tables import marks_among, to_si

Values = Float[np.ndarray, "x y"]

_REPROJECT = "Reproject it to a system in metres, such as its UTM zone: gdalwarp -t_srs EPSG:CODE -r average"
# These values are empirical. Judge a change to one by tests/readers/test_rasters.py.
_CLIFF = 10  # a slope: most of a terrain is gentler, unless its x and y are degrees
_STRETCH = 0.02  # the error in lengths that a projection may make
_HIGHEST = 1e6  # m


@dataclass(frozen=True)
class Grid:
    path: Path
    values: Values
    intervals: tuple[tuple[float, float], ...]
    crs: str | None

    def on_pixels_of(self, terrain: "Grid") -> Values:
        """Averaged, if its own pixels are others."""
        from rasterio.crs import CRS

        if self.crs and terrain.crs and CRS.from_wkt(self.crs).to_dict() != CRS.from_wkt(terrain.crs).to_dict():
            raise FileFormatError(f"{self.path} has another reference system than {terrain.path}. Reproject it to that")
        lines = []
        for axis, (own, (low, high)) in enumerate(zip(self.intervals, terrain.intervals, strict=True)):
            slack = 0.01 * (high - low) / terrain.values.shape[axis]
            if own[0] > low + slack or own[1] < high - slack:
                raise FileFormatError(
                    f"{self.path} covers {'xy'[axis]} from {own[0]:.10g} to {own[1]:.10g}, and not all of the "
                    f"terrain, which runs from {low:.10g} to {high:.10g}"
                )
            own = (low, high) if np.allclose(own, (low, high), rtol=0, atol=slack) else own
            lines.append(
                Overlaps(axis, np.linspace(low, high, terrain.values.shape[axis] + 1), own, self.values.shape[axis])
            )
        return averaged(torch.from_numpy(self.values), lines).contiguous().numpy()


def read_raster(path: Path, layout: Layout, *, is_height: bool = True) -> Grid:
    file = read_raster_file(path, layout)
    values = _without_marks(path, file.values, layout)
    try:
        scale = 1.0 if "degree" in file.axis_unit.lower() else to_si(file.axis_unit, "m")
        if is_height:
            values = values * (_sign(path, file, layout) * to_si(layout.units.get("z", file.unit), "m")) + layout.datum
    except FileFormatError:
        raise
    except InputError as error:
        raise FileFormatError(f"{path}: {error}") from None
    values = np.flip(values, tuple(axis for axis, (first, last) in enumerate(file.ends) if last < first)).copy()
    intervals = tuple((scale * min(ends), scale * max(ends)) for ends in file.ends)
    if "degree" in file.axis_unit.lower():
        raise FileFormatError(f"{path} is in degrees. {_REPROJECT}")
    crs = None if layout.crs == "local" else layout.crs or file.crs or None
    if crs is not None:
        crs = _checked_crs(path, crs, intervals)
    elif is_height and layout.crs is None and _looks_like_degrees(values, intervals):
        raise FileFormatError(
            f"{path} seems to be in degrees: it names no reference system, and in metres it would be all cliffs. "
            f"{_REPROJECT}. If it is in metres, {layout.advice('crs: local')}"
        )
    return Grid(path, values, intervals, crs)


def _without_marks(path: Path, values: Values, layout: Layout) -> Values:
    for mark in layout.no_data or ():
        values = np.where(np.isclose(values, mark, rtol=1e-6, atol=0), np.nan, values)
    known = values[~np.isnan(values)]
    extremes = [known.min(), known.max()] if len(known) else []
    marks = [value for value in extremes if abs(value) > _HIGHEST]
    if layout.no_data is None and len(known):
        marks += marks_among(np.concatenate([extremes, known[:: 1 + len(known) // 100_000]]))
    for mark in marks[:1]:
        raise FileFormatError(
            f"{path} has the value {mark:.8g}, which it does not mark as missing. If it stands for no data, "
            + layout.advice(f"no_data: {mark:.8g}")
        )
    return values


def _sign(path: Path, file: RasterFile, layout: Layout) -> int:
    positive = layout.positive or file.positive
    if not positive and "depth" in file.name.lower():
        raise FileFormatError(
            f"{path} does not say which way {file.name} counts. If it is above zero under water, "
            f"{layout.advice('positive: down')}; else the same with up"
        )
    return -1 if positive == "down" else 1


def _checked_crs(path: Path, text: str, intervals: tuple[tuple[float, float], ...]) -> str:
    from rasterio import Env
    from rasterio.crs import CRS
    from rasterio.errors import CRSError

    try:
        with Env():  # it sends GDAL's complaints to a log
            crs = CRS.from_epsg(int(text[5:])) if text.upper().startswith("EPSG:") else CRS.from_wkt(text)
    except (CRSError, ValueError):
        raise FileFormatError(
            f"{path}: {text!r:.60} is no reference system. Give one as EPSG:32630, or local"
        ) from None
    if crs.is_geographic:
        raise FileFormatError(f"{path} is in degrees. {_REPROJECT}")
    if crs.is_projected and not math.isclose(crs.linear_units_factor[1], 1):
        raise FileFormatError(f"{path} has its x and y in the unit {crs.linear_units}. {_REPROJECT}")
    if crs.is_projected and abs((stretch := _stretch(crs.to_wkt(), intervals)) - 1) > _STRETCH:
        raise FileFormatError(
            f"{path}: its projection makes lengths there {stretch:.3g} times the true ones, as Web Mercator does. "
            + _REPROJECT
        )
    return str(crs.to_wkt())


def _stretch(crs: str, intervals: tuple[tuple[float, float], ...]) -> float:
    """Of a metre at the centre, along the axis where it is worse. One if it cannot be told."""
    from rasterio.warp import transform

    x, y = (sum(interval) / 2 for interval in intervals)
    try:  # to coordinates about the Earth's centre
        points = np.transpose(transform(crs, "EPSG:4978", [x, x + 100, x], [y, y, y + 100], [0, 0, 0]))
    except Exception:  # GDAL's errors have no public base class
        return 1.0
    stretches = 100 / np.linalg.norm(points[1:] - points[0], axis=1)
    return float(np.nan_to_num(stretches[abs(stretches - 1).argmax()], nan=1.0, posinf=1.0))


def _looks_like_degrees(heights: Values, intervals: tuple[tuple[float, float], ...]) -> bool:
    (west, east), (south, north) = intervals
    if west < -181 or east > 361 or south < -91 or north > 91:
        return False
    widths = ((high - low) / count for (low, high), count in zip(intervals, heights.shape, strict=True))
    slopes = np.concatenate([abs(np.diff(heights, axis=axis)).ravel() / width for axis, width in enumerate(widths)])
    steep, sloping = (slopes > _CLIFF).sum(), (slopes > 0).sum()
    return bool(steep > sloping / 3 and steep > 0.1 * np.isfinite(slopes).sum())
