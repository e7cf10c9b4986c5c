"""What an ESRI ASCII grid, a GeoTIFF or a NetCDF file holds. GDAL reads the first two, and xarray the third."""

import importlib.util
import re
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

from torchdg._utils.files import check_readable, read_text
from torchdg._utils.limits import MAX_PIXELS, MAX_RASTER_BYTES
from torchdg.errors import FileFormatError, InputError, unknown_name
from torchdg.readers.sheets import Layout

if TYPE_CHECKING:
    import xarray
    from rasterio.io import DatasetReader

_TIFF, _NETCDF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (b"CDF", b"\x89HDF")
_HEADER = ("ncols", "nrows", "xllcorner", "xllcenter", "yllcorner", "yllcenter", "cellsize", "dx", "dy", "nodata_value")
_X_NAMES, _Y_NAMES = r"x|east\w*|lon\w*|projection_x\w*", r"y|north\w*|lat\w*|projection_y\w*"


class RasterFile(NamedTuple):
    """`ends` are by axis: the outer edges of the first pixel and the last. A text that the file lacks is empty."""

    values: Float[np.ndarray, "x y"]
    ends: tuple[tuple[float, float], ...]
    crs: str
    unit: str = ""
    axis_unit: str = ""
    positive: str = ""
    name: str = ""


def read_raster_file(path: Path, layout: Layout) -> RasterFile:
    """The format is told by the content."""
    check_readable(path, "raster", MAX_RASTER_BYTES)
    with path.open("rb") as file:
        start = file.read(4)
    is_netcdf = start.startswith(_NETCDF)
    if not all(map(importlib.util.find_spec, ["rasterio", "pyproj", *["xarray", "netCDF4"] * is_netcdf])):
        raise InputError(
            f'reading {path} needs the terrain extra: pip install ".[terrain]", or rasterio pyproj xarray netCDF4'
        )
    if is_netcdf:
        return _netcdf(path, layout, is_classic=start.startswith(b"CDF"))
    return _geotiff(path, layout) if start in _TIFF else _ascii_grid(path)


@contextmanager
def _opened(file: Path, driver: str, path: Path, **options: str) -> Iterator["DatasetReader"]:
    """One driver only: others would follow a file's links to anywhere."""
    import rasterio

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(file.resolve(), driver=driver, **options) as dataset,
        ):
            _check_size(path, dataset.width, dataset.height)
            yield dataset
    except rasterio.errors.RasterioError as error:
        cause = str(error.__cause__ or error).replace(str(file.resolve()), path.name)
        raise FileFormatError(f"{path} is damaged, or cut short: {cause:.200}") from None


def _check_size(path: Path, width: int, height: int) -> None:
    if width * height > MAX_PIXELS:
        raise FileFormatError(
            f"{path} has {width:,} × {height:,} pixels, past the limit of {MAX_PIXELS:,}. Crop it, or average it, "
            "as with gdalwarp -r average -tr SIZE SIZE"
        )


def _placed(path: Path, dataset: "DatasetReader", rows: Float[np.ndarray, "y x"], unit: str = "") -> RasterFile:
    place = dataset.transform
    if abs(place.b) * dataset.height > 1e-3 * abs(place.a) or abs(place.d) * dataset.width > 1e-3 * abs(place.e):
        raise FileFormatError(f"{path} is rotated. Resample it with north up, as gdalwarp does by default")
    ends = (place.c, place.c + place.a * dataset.width), (place.f, place.f + place.e * dataset.height)
    return RasterFile(rows.T, ends, dataset.crs.to_wkt() if dataset.crs else "", unit)


def _geotiff(path: Path, layout: Layout) -> RasterFile:
    with _opened(path, "GTiff", path) as dataset:
        if dataset.transform.is_identity:
            raise FileFormatError(f"{path} has no coordinates: it is a plain picture. Export it as a GeoTIFF")
        bands = [str(band) for band in dataset.indexes]
        if (layout.variable or (bands[0] if len(bands) == 1 else "")) not in bands:
            raise FileFormatError(f"{path} has {len(bands)} band(s). To choose one, {layout.advice('band: 1')}")
        index = int(layout.variable or 1) - 1
        rows = dataset.read(index + 1, masked=True).astype(float).filled(np.nan)
        return _placed(path, dataset, rows * dataset.scales[index] + dataset.offsets[index], dataset.units[index] or "")


def _ascii_grid(path: Path) -> RasterFile:
    """GDAL reads the header. It would take a cell that is no number for zero, so NumPy reads the cells."""
    lines = [(number, line) for number, line in enumerate(read_text(path).split("\n"), start=1) if line.strip()]
    count = next((i for i, (_, line) in enumerate(lines) if line.split()[0].lower() not in _HEADER), len(lines))
    header = {words[0].lower(): words[1:] for words in (line.replace(",", ".").split() for _, line in lines[:count])}
    if not header:
        raise FileFormatError(f"{path} is no ESRI ASCII grid, which begins with ncols, and no GeoTIFF or NetCDF file")
    for names in ("ncols", "nrows", "xllcorner xllcenter", "yllcorner yllcenter", "cellsize dx", "cellsize dy"):
        if not header.keys() & names.split():
            raise FileFormatError(f"{path}: the header lacks {names.split()[0]}")
    for number, line in lines[:count]:
        name, *words = line.lower().split()
        values = _numbers(path, number, words)
        is_size = name in ("ncols", "nrows", "cellsize", "dx", "dy")
        if len(values) != 1 or (name != "nodata_value" and not (0 if is_size else -np.inf) < values[0] < np.inf):
            raise FileFormatError(f"{path}, line {number}: {name} must be one number{' above zero' * is_size}")
    width, height = (int(float(header[name][0])) for name in ("ncols", "nrows"))
    _check_size(path, width, height)
    if any("." in line for _, line in lines[count:]):
        for number in [number for number, line in lines[count:] if "," in line][:1]:
            raise FileFormatError(f"{path}, line {number}: it mixes points and commas. Put only spaces between values")
    cells = np.concatenate([[], *(_numbers(path, number, line.split()) for number, line in lines[count:])])
    if len(cells) != width * height:
        raise FileFormatError(f"{path} has {len(cells):,} values, but its header says {width:,} × {height:,}")
    if "nodata_value" in header:
        cells[np.isclose(cells, float(header["nodata_value"][0]), rtol=1e-6, atol=0)] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "grid.asc")
        plain.write_text("".join(f"{name} {header[name][0]}\n" for name in _HEADER if name in header) + "0 " * 100)
        for sidecar in filter(Path.is_file, (path.with_suffix(".prj"), path.with_suffix(".PRJ"))):
            plain.with_suffix(".prj").write_text(read_text(sidecar), encoding="utf-8")
        with _opened(plain, "AAIGrid", path) as dataset:
            return _placed(path, dataset, cells.reshape(height, width))


def _numbers(path: Path, line: int, words: list[str]) -> Float[np.ndarray, " word"]:
    try:
        return np.array([word.replace(",", ".") for word in words], dtype=float)
    except ValueError as error:
        raise FileFormatError(f"{path}, line {line}: {str(error).rpartition(': ')[2]:.40} is not a number") from None


def _netcdf(path: Path, layout: Layout, *, is_classic: bool) -> RasterFile:
    import xarray

    try:
        with xarray.open_dataset(path.resolve(), engine="netcdf4", decode_times=False) as dataset:
            # The library would read what a classic file lacks as zeros.
            stored = sum(
                part.size * np.dtype(part.encoding["dtype"]).itemsize
                for part in dataset.variables.values()
                if part.dtype.kind in "fi"
            )
            if is_classic and path.stat().st_size < stored:
                raise OSError(f"it should have over {stored:,} bytes")
            return _variable_of(path, dataset, layout)
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError) as error:
        raise FileFormatError(f"{path} is damaged, or cut short: {error!s:.200}") from None


def _variable_of(path: Path, dataset: "xarray.Dataset", layout: Layout) -> RasterFile:
    grids = [str(name) for name, grid in dataset.data_vars.items() if sum(size > 1 for size in grid.shape) == 2]
    grids = [name for name in grids if name == layout.variable or not re.search(r"_b(ou)?nds$|^l(on|at)\w*$", name)]
    if not grids:
        raise FileFormatError(f"{path} has no variable on a grid of two axes")
    if layout.variable is None and len(grids) > 1:
        advice = layout.advice(f"variable: {grids[0]}")
        raise FileFormatError(f"{path} has the variables {', '.join(grids):.200}. To choose one, {advice}")
    if (name := layout.variable or grids[0]) not in grids:
        raise FileFormatError(f"{path}: {unknown_name('variable', name, grids)}")
    grid = dataset[name].squeeze()
    _check_size(path, *grid.shape[::-1])
    for axis in set(grid.dims) - set(grid.coords):
        raise FileFormatError(f"{path} gives no coordinates along {axis}. A curved or rotated grid must be resampled")
    first, second = (grid[axis] for axis in grid.dims)
    x, y = (first, second) if _is_axis(first, _X_NAMES) or _is_axis(second, _Y_NAMES) else (second, first)
    mapping = dataset.get(grid.attrs.get("grid_mapping", "crs"))
    known = {} if mapping is None else mapping.attrs
    is_geographic = (
        re.match("lon", str(x.name).lower()) or known.get("grid_mapping_name") == "rotated_latitude_longitude"
    )
    crs = known.get("crs_wkt") or known.get("spatial_ref") or dataset.attrs.get("crs_wkt")
    is_depth = "depth" in grid.attrs.get("standard_name", "")
    return RasterFile(
        grid.transpose(x.name, y.name).to_numpy().astype(float),
        (_ends(path, x), _ends(path, y)),
        str(crs or (_crs_from_parameters(known) if known else "")),
        str(grid.attrs.get("units", "")),
        "degrees" if is_geographic else str(x.attrs.get("units", "")),
        str(grid.attrs.get("positive", "down" if is_depth else "")).lower(),
        name,
    )


def _crs_from_parameters(mapping: dict[str, object]) -> str:
    """A CF grid mapping may give only the projection's numbers."""
    import pyproj

    try:
        return pyproj.CRS.from_cf(mapping).to_wkt()
    except (pyproj.exceptions.CRSError, KeyError):
        return ""


def _is_axis(line: "xarray.DataArray", names: str) -> bool:
    said = (line.name, line.attrs.get("axis"), line.attrs.get("standard_name"))
    return any(re.fullmatch(names, str(name).lower()) for name in said)


def _ends(path: Path, line: "xarray.DataArray") -> tuple[float, float]:
    centres = line.to_numpy().astype(float)
    step = (centres[-1] - centres[0]) / (len(centres) - 1)
    rounding = np.spacing(abs(line.to_numpy()).max()) if line.dtype.kind == "f" else 0.0
    if not (abs(centres - np.linspace(centres[0], centres[-1], len(centres))) < 0.01 * abs(step) + rounding).all():
        raise FileFormatError(f"{path}: {line.name} is not evenly spaced. Resample it on a regular grid")
    return float(centres[0] - step / 2), float(centres[-1] + step / 2)
