"""Solutions and gains as CSV, NPZ or NetCDF files."""

import csv
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Float

from torchdg.equations.point import AXES
from torchdg.errors import InputError
from torchdg.files import PathLike, atomic_path, check_writable
from torchdg.solution import Solution, mesh_of
from torchdg.stepping.status import Status

if TYPE_CHECKING:
    from torchdg.studies.gains import GainStatistics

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


def grid_values(
    solution: Solution, x: Any = None
) -> tuple[list[np.ndarray], Float[np.ndarray, "sample time variable *point"]]:
    """The axes of a grid, and the solution on it. By default each cell has q+1 evenly spread points per axis."""
    mesh, degree = mesh_of(solution)
    if x is None:
        inside = (np.arange(degree + 1) + 0.5) / (degree + 1)
        axes = [(edges[:-1, None] + np.diff(edges)[:, None] * inside).ravel() for edges in mesh.edges]
    else:
        try:
            axes = [
                torch.as_tensor(line, dtype=torch.float64).cpu().numpy() for line in ([x] if mesh.dimension == 1 else x)
            ]
        except (TypeError, ValueError):
            axes = []
        if len(axes) != mesh.dimension or any(line.ndim != 1 or not len(line) for line in axes):
            raise InputError("x must be a list of points, or in 2D a pair of such lists, one for each axis")
    points = np.stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")], axis=1)
    with torch.no_grad():
        values = solution.history(points).cpu().numpy()
    return axes, values.reshape(*values.shape[:3], *map(len, axes))


def save_solution(solution: Solution, path: PathLike, x: Any) -> None:
    path = check_result_path(path)
    axes, values = grid_values(solution, x)
    problem, space = solution.problem, AXES[: len(axes)]
    times, reached = solution.times.cpu().numpy(), solution.time.cpu().numpy()
    if path.suffix.lower() == ".csv":
        with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["sample", "time", *space, *problem.equation.variables])
            points = [grid.ravel().tolist() for grid in np.meshgrid(*axes, indexing="ij")]
            for sample, history in enumerate(values):
                # A failed sample's rows end with its frozen state, at the time that it reached.
                for time, state in zip(times.tolist(), history, strict=True):
                    columns = [*points, *(variable.ravel().tolist() for variable in state)]
                    stamp = min(time, float(reached[sample]))
                    writer.writerows((sample, stamp, *row) for row in zip(*columns, strict=True))
                    if time >= reached[sample]:
                        break
        return
    arrays: Arrays = {"time": (("time",), times)} | {
        name: ((name,), line) for name, line in zip(space, axes, strict=True)
    }
    arrays["status"] = (("sample",), solution.status.cpu().numpy())
    arrays["time_reached"] = (("sample",), reached)
    data: Arrays = {
        name: (("sample", "time", *space), values[:, :, i]) for i, name in enumerate(problem.equation.variables)
    }
    meanings = " ".join(status.name.lower() for status in Status)
    _save_arrays(path, data, _per_sample(solution) | arrays, {"problem": problem.name, "status_meanings": meanings})


def save_gains(statistics: "GainStatistics", path: PathLike) -> None:
    path = check_result_path(path)
    gains: Arrays = {
        f"{basis}_q{degree}_{variable}": (("sample",), values.numpy())
        for (basis, degree, variable), values in statistics.gains.items()
    }
    if path.suffix.lower() != ".csv":
        _save_arrays(path, gains, _per_sample(statistics), {"problem": statistics.problem.name})
        return
    columns = {name: values for name, (_, values) in (_per_sample(statistics) | gains).items()}
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        for start in range(0, len(statistics.mu), 10_000):
            writer.writerows(
                zip(*(values[start : start + 10_000].tolist() for values in columns.values()), strict=True)
            )


def _per_sample(result: "Solution | GainStatistics") -> Arrays:
    mu = result.mu.detach().cpu().numpy()
    columns = {"sample": np.arange(len(mu))} | dict(zip(result.problem.parameters.names, mu.T, strict=True))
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

            xarray.Dataset(data, coordinates, attributes).to_netcdf(draft, engine="netcdf4")
