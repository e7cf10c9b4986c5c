"""The file formats: NPZ, NetCDF that follows the CF conventions, GeoTIFF, and the names that they can hold."""

import importlib.util
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torchdg._utils.files import atomic_path
from torchdg.errors import InputError, Status
from torchdg.version import __version__
from torchdg.writers.data import Array, GriddedSolution, Line

_FORMULA_OR_VALUE = re.compile(r"[=+\-@\t\r].*|\s*[\d.,(][\d.,\s:/()%eE+-]*|true|false", re.IGNORECASE | re.DOTALL)
FORMAT_VERSION = 1
PICTURE_SUFFIXES = (".png", ".pdf", ".svg")
GEOTIFF_SUFFIXES = (".tif", ".tiff")

_MOST_BANDS = 65_535


def free_names(names: Iterable[str], taken: Collection[str], prefix: str) -> dict[str, str]:
    """Each name as a file has it. One that is taken, or that NetCDF cannot hold, gets the prefix."""
    names, found = list(names), dict[str, str]()
    for name in names:
        free = re.sub(r"[/\x00-\x1f]", "_", name).rstrip()
        while free in taken or free in found.values() or (free != name and free in names) or not re.match(r"\w", free):
            free = prefix + free
        found[name] = free
    return found


def as_text(cell: object) -> object:
    """An apostrophe marks text in any spreadsheet."""
    return f"'{cell}" if isinstance(cell, str) and _FORMULA_OR_VALUE.fullmatch(cell) else cell


def save_arrays(
    path: Path,
    data: dict[str, Array],
    coordinates: dict[str, Array],
    attributes: dict[str, Any],
    *,
    y_first: bool = False,
) -> None:
    """`y_first` is for NetCDF: it is the order of CF and of GIS programs."""
    attributes = attributes | {"format_version": FORMAT_VERSION}
    with atomic_path(path) as draft:
        if path.suffix.lower() != ".npz":
            return _save_netcdf(draft, data, coordinates, attributes, y_first)
        named: dict[str, Any] = {name: array.values for name, array in (coordinates | data).items()}
        with draft.open("wb") as file:
            np.savez(file, **named | attributes)


def _save_netcdf(
    path: Path, data: dict[str, Array], coordinates: dict[str, Array], attributes: dict[str, Any], y_first: bool
) -> None:
    import xarray

    def described(arrays: dict[str, Array]) -> dict[str, xarray.Variable]:
        variables = {}
        for name, (axes, values, long_name, units, more) in arrays.items():
            variables[name] = xarray.Variable(
                axes, values, {"long_name": long_name, **({"units": units} if units else {}), **more}
            )
        return variables

    about = {
        "Conventions": "CF-1.11",
        "title": f"torchdg: {attributes['problem']}",
        "history": f"torchdg {__version__}",
    }
    dataset = xarray.Dataset(described(data), described(coordinates), about | attributes)
    if "crs_wkt" in attributes:  # as GIS programs expect it
        import pyproj

        dataset["crs"] = xarray.Variable((), np.int32(0), pyproj.CRS(attributes["crs_wkt"]).to_cf())
        for name in (name for name, array in data.items() if "x" in array.axes):
            dataset[name].attrs["grid_mapping"] = "crs"
    if y_first and "y" in dataset.dims:
        dataset = dataset.transpose(..., "y", "x")
    dataset.to_netcdf(path, engine="netcdf4", encoding={name: {"_FillValue": None} for name in coordinates})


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
