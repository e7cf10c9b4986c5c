"""Named arrays as an NPZ file, or as a NetCDF file that follows the CF conventions."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchdg.files import atomic_path
from torchdg.version import __version__

FORMAT_VERSION = 1


class Array(NamedTuple):
    axes: tuple[str, ...]
    values: np.ndarray
    long_name: str
    units: str | None = None
    more: Mapping[str, object] = {}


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
