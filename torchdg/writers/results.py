"""Solutions and gains as CSV, NPZ or NetCDF files."""

import csv
import importlib.util
from datetime import UTC, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from torchdg.errors import InputError
from torchdg.files import PathLike, atomic_path, check_writable
from torchdg.status import Status
from torchdg.writers.data import GriddedSolution, PerSample, SampledGains

FORMAT_VERSION = 1
SUFFIXES = (".csv", ".npz", ".nc")

Arrays = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Named arrays, each with the names of its axes."""


def check_result_path(path: PathLike) -> Path:
    path = Path(path)
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(SUFFIXES)}")
    if path.suffix.lower() == ".nc" and not all(map(importlib.util.find_spec, ("xarray", "netCDF4"))):
        raise InputError("NetCDF output needs the netcdf extra: pip install xarray netCDF4")
    return check_writable(path)


def save_solution(solution: GriddedSolution, path: PathLike) -> None:
    path = check_result_path(path)
    if path.suffix.lower() == ".csv":
        _save_solution_rows(solution, path)
        return
    arrays: Arrays = {name: ((name,), line) for name, line in ({"time": solution.times} | solution.axes).items()}
    arrays["status"] = (("sample",), solution.status)
    arrays["time_reached"] = (("sample",), solution.time_reached)
    dimensions = ("sample", "time", *solution.axes)
    data: Arrays = {
        name: (dimensions[-values.ndim :], values) for name, values in (solution.variables | solution.extras).items()
    }
    attributes = {"problem": solution.problem, "status_meanings": " ".join(status.name.lower() for status in Status)}
    if (start := solution.start) is not None:
        first = np.datetime64((start.astimezone(UTC) if start.tzinfo else start).replace(tzinfo=None), "ms")
        arrays["date"] = (("time",), first + (1000 * solution.times).round().astype("timedelta64[ms]"))
        attributes |= {"start": start.isoformat(), "time_zone": "UTC" if start.tzinfo else "not given"}
    data |= {name: (dimensions[:2], values) for name, values in solution.totals.items()}
    if solution.crs is not None:
        attributes["crs_wkt"] = solution.crs
    _save_arrays(path, data, _per_sample(solution.parameters) | arrays, attributes)


def save_gains(study: SampledGains, path: PathLike) -> None:
    path, samples = check_result_path(path), _per_sample(study.parameters)
    gains: Arrays = {
        f"{basis}_q{degree}_{variable}": (("sample",), values)
        for (basis, degree, variable), values in study.gains.items()
    }
    for (basis, degree, variable), flags in study.is_lower_bound.items():
        gains[f"{basis}_q{degree}_{variable}_is_lower_bound"] = (("sample",), flags.astype(np.int8))
    if path.suffix.lower() != ".csv":
        _save_arrays(path, gains, samples, {"problem": study.problem})
        return
    columns = {name: values for name, (_, values) in (samples | gains).items()}
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for start in range(0, len(columns["sample"]), 10_000):
            writer.writerows(
                zip(*(values[start : start + 10_000].tolist() for values in columns.values()), strict=True)
            )


def _save_solution_rows(solution: GriddedSolution, path: Path) -> None:
    points = [grid.ravel().tolist() for grid in np.meshgrid(*solution.axes.values(), indexing="ij")]
    shape, start = next(iter(solution.variables.values())).shape, solution.start
    columns = solution.variables | {name: np.broadcast_to(values, shape) for name, values in solution.extras.items()}
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["sample", "time", *solution.axes, *columns, *["date"] * (start is not None)])
        for sample, reached in enumerate(solution.time_reached.tolist()):
            # A failed sample's rows end with its frozen state, at the time that it reached.
            for moment, time in enumerate(solution.times.tolist()):
                state, time = (
                    [values[sample, moment].ravel().tolist() for values in columns.values()],
                    min(time, reached),
                )
                date = [(start + timedelta(seconds=round(time, 3))).isoformat()] if start else []
                writer.writerows((sample, time, *row, *date) for row in zip(*points, *state, strict=True))
                if time >= reached:
                    break


def _per_sample(parameters: dict[str, PerSample]) -> Arrays:
    columns = {"sample": np.arange(len(next(iter(parameters.values()))))} | parameters
    return {name: (("sample",), values) for name, values in columns.items()}


def _save_arrays(path: Path, data: Arrays, coordinates: Arrays, attributes: dict[str, Any]) -> None:
    attributes = attributes | {"format_version": FORMAT_VERSION}
    with atomic_path(path) as draft:
        if path.suffix.lower() == ".npz":
            named: dict[str, Any] = {name: values for name, (_, values) in (coordinates | data).items()}
            with draft.open("wb") as file:
                np.savez(file, **named | attributes)
        else:
            import xarray

            dataset = xarray.Dataset(data, coordinates, attributes)
            if "crs_wkt" in attributes:  # as GIS programs expect it
                dataset["crs"] = xarray.DataArray(np.int32(0), attrs={"crs_wkt": attributes["crs_wkt"]})
                for axis in "xy":
                    dataset[axis].attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "m"}
                for name in (name for name, (axes, _) in data.items() if "x" in axes):
                    dataset[name].attrs["grid_mapping"] = "crs"
                dataset = dataset.transpose(..., "y", "x")
            dataset.to_netcdf(draft, engine="netcdf4")
