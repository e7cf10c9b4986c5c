"""Solutions, gains and peaks as files."""

import csv
import importlib.util
import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torchdg._utils.files import PathLike, atomic_path, check_writable
from torchdg.errors import InputError, Status
from torchdg.writers.data import (
    Array,
    GriddedSolution,
    Histories,
    Legend,
    Line,
    PeakMaps,
    PerSample,
    Positions,
    SampledGains,
)
from torchdg.writers.formats import (
    GEOTIFF_SUFFIXES,
    PICTURE_SUFFIXES,
    Band,
    as_text,
    check_geotiff,
    free_names,
    save_arrays,
    save_bands,
    save_solution_bands,
)

SUFFIXES = (".csv", ".npz", ".nc")
SOLUTION_SUFFIXES = (*SUFFIXES, *GEOTIFF_SUFFIXES)

_ATTRIBUTES = ("problem", "format_version", "status_meanings", "file", "allow_pickle")  # the last two are NumPy's
_TIME = {"standard_name": "time", "units_metadata": "leap_seconds: none"}
_ROWS_AT_ONCE = 10_000


def check_result_path(path: PathLike, suffixes: Sequence[str] = SUFFIXES, dimension: int = 1) -> Path:
    path = Path(path)
    if path.suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(suffixes)}")
    if path.suffix.lower() == ".nc" and not all(map(importlib.util.find_spec, ("xarray", "netCDF4"))):
        raise InputError("NetCDF output needs the netcdf extra: pip install xarray netCDF4")
    if path.suffix.lower() in GEOTIFF_SUFFIXES:
        check_geotiff(path, dimension)
    return check_writable(path)


def save_solution(solution: GriddedSolution, path: PathLike) -> None:
    path, legend, fields = (
        check_result_path(path, SOLUTION_SUFFIXES, len(solution.axes)),
        solution.legend,
        solution.fields,
    )
    if path.suffix.lower() in GEOTIFF_SUFFIXES:
        if solution.positions:
            raise InputError("a GeoTIFF has a regular grid, and this mesh is curved: give the axes `x` of such a grid")
        return save_solution_bands(solution, path)
    if path.suffix.lower() == ".csv":
        points = [grid.ravel().tolist() for grid in np.meshgrid(*solution.axes.values(), indexing="ij")]
        shape = next(iter(fields.values())).shape
        if places := {name: values[..., None, :, :] for name, values in solution.positions.items()}:
            fields = places | {free: fields[name] for name, free in free_names(fields, places, "variable_").items()}
        fields = {name: np.broadcast_to(values, shape) for name, values in fields.items()}
        return _save_rows(path, dict(zip(solution.axes, points, strict=True)), fields, {}, solution)

    # Programs rely on the list of the first five. A later one is listed only if it occurs.
    statuses = [status for status in Status if status <= max(Status.STALLED, solution.status.max())]
    meanings = " ".join(status.name.lower() for status in statuses)
    flags = {"flag_values": np.array(statuses, dtype=solution.status.dtype), "flag_meanings": meanings}
    coordinates = {
        "time": _time_axis(solution),
        **{name: space_axis(name, line, legend) for name, line in solution.axes.items()},
        **_auxiliary(solution.positions, solution.axes, legend),
        "status": Array(("sample",), solution.status, "how the run ended", more=flags),
        "time_reached": Array(("sample",), solution.time_reached, "time that the run reached", legend.units.get("t")),
    }
    attributes = {"problem": solution.problem, "status_meanings": meanings}
    if (start := solution.start) is not None:
        coordinates["date"] = Array(("time",), _dates(start, solution.times), "date", more=_TIME)
        attributes |= {"start": start.isoformat(), "time_zone": "UTC" if start.tzinfo else "not given"}
    if solution.crs is not None:
        attributes["crs_wkt"] = solution.crs
    axes, data = ("sample", "time", *solution.axes), dict(solution.balance)
    taken = {"sample", *coordinates, *data, *attributes, *_ATTRIBUTES, *["crs"] * bool(solution.crs)}
    for name, free in free_names(fields, taken, "variable_").items():
        data[free] = _described(name, axes[-fields[name].ndim :], fields[name], legend)
    save_arrays(
        path,
        data,
        _per_sample(solution.parameters, {*taken, *data}, legend) | coordinates,
        attributes,
        y_first=solution.crs is not None,
    )


def save_histories(histories: Histories, path: PathLike) -> None:
    places = {"gauge": [*map(as_text, histories.names)]} | {
        name: line.tolist() for name, line in histories.coordinates.items()
    }
    _save_rows(check_result_path(path, [".csv"]), places, histories.values, histories.parameters, histories)


def save_gains(study: SampledGains, path: PathLike) -> None:
    path, gains = check_result_path(path), dict[str, Array]()
    for (basis, degree, variable), values in study.gains.items():
        gains[f"{basis}_q{degree}_{variable}"] = Array(
            ("sample",), values, f"gain on {variable}, {basis}, degree {degree}", "1"
        )
    for (basis, degree, variable), flags in study.is_lower_bound.items():
        meanings = {"flag_values": np.array([0, 1], dtype=np.int8), "flag_meanings": "ratio lower_bound"}
        gains[f"{basis}_q{degree}_{variable}_is_lower_bound"] = Array(
            ("sample",), flags.astype(np.int8), "kind of gain", more=meanings
        )
    gains = {free: gains[name] for name, free in free_names(gains, (), "gain_").items()}
    if path.suffix.lower() != ".csv":
        samples = _per_sample(study.parameters, {*gains, *_ATTRIBUTES}, study.legend)
        return save_arrays(path, gains, samples, {"problem": study.problem})
    columns = _per_sample(study.parameters, gains, study.legend) | gains
    starts = range(0, len(columns["sample"].values), _ROWS_AT_ONCE)
    parts = ([array.values[start : start + _ROWS_AT_ONCE].tolist() for array in columns.values()] for start in starts)
    write_csv(path, list(columns), (row for part in parts for row in zip(*part, strict=True)))


def _save_rows(
    path: Path,
    places: dict[str, list[object]],
    fields: dict[str, np.ndarray],
    parameters: dict[str, PerSample],
    run: GriddedSolution | Histories,
) -> None:
    """A row for each sample, time and place. A failed sample's last are its frozen state, at its own time."""

    def rows() -> Iterator[Sequence[object]]:
        for sample, reached in enumerate(run.time_reached.tolist()):
            mu = [float(values[sample]) for values in parameters.values()]
            for moment, time in enumerate(run.times.tolist()):
                state, time = (
                    [values[sample, moment].ravel().tolist() for values in fields.values()],
                    min(time, reached),
                )
                date = [(run.start + timedelta(seconds=round(time, 3))).isoformat()] if run.start else []
                yield from ((sample, time, *row, *mu, *date) for row in zip(*places.values(), *state, strict=True))
                if time >= reached:
                    break

    first, last = ["sample", "time", *places], ["date"] * (run.start is not None)
    variables = list(free_names(fields, first + last, "variable_").values())
    write_csv(
        path,
        [*first, *variables, *free_names(parameters, first + variables + last, "parameter_").values(), *last],
        rows(),
    )


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic_path(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, header))
        writer.writerows(rows)


def space_axis(name: str, line: Line, legend: Legend) -> Array:
    more = {"axis": name.upper(), "standard_name": f"projection_{name}_coordinate"} if name in legend.units else {}
    return Array((name,), line, name, legend.units.get(name), more)


def _auxiliary(positions: Positions, axes: Collection[str], legend: Legend) -> dict[str, Array]:
    """The coordinates of a curved grid."""
    return {name: _described(name, ("sample", *axes)[-x.ndim :], x, legend) for name, x in positions.items()}


def _time_axis(solution: GriddedSolution) -> Array:
    """CF's time must have a unit and an origin. A problem with no units has only a plain axis."""
    if "t" not in solution.legend.units:
        return Array(("time",), solution.times, "time since the start")
    origin = _dates(solution.start or datetime(1970, 1, 1), np.zeros(1))[0]
    more = (
        _TIME | {"axis": "T", "calendar": "standard"} | ({} if solution.start else {"comment": "the run has no date"})
    )
    # Units ignore letter case. With a small s, xarray would turn the numbers that programs rely on into dates.
    return Array(("time",), solution.times, "time since the start", f"seconds Since {origin}".replace("T", " "), more)


def _dates(start: datetime, times: Line) -> np.ndarray:
    first = np.datetime64((start.astimezone(UTC) if start.tzinfo else start).replace(tzinfo=None), "ms")
    return first + (1000 * times).round().astype("timedelta64[ms]")


def _described(name: str, axes: tuple[str, ...], values: np.ndarray, legend: Legend) -> Array:
    return Array(axes, values, legend.long_names.get(name, name), legend.units.get(name))


def _per_sample(parameters: dict[str, PerSample], taken: Collection[str], legend: Legend) -> dict[str, Array]:
    arrays = {"sample": Array(("sample",), np.arange(len(next(iter(parameters.values())))), "number of the sample")}
    for name, free in free_names(parameters, {*arrays, *taken}, "parameter_").items():
        arrays[free] = _described(name, ("sample",), parameters[name], legend)
    return arrays


def check_maps_path(path: PathLike, dimension: int) -> Path:
    return check_result_path(path, [*SOLUTION_SUFFIXES, *PICTURE_SUFFIXES], dimension)


def save_peak_maps(maps: PeakMaps, path: PathLike) -> None:
    path = check_maps_path(path, len(maps.axes))
    suffix, axes, arrays = path.suffix.lower(), tuple(maps.axes), dict[str, Array]()
    if suffix in PICTURE_SUFFIXES:
        from torchdg.writers.maps import peaks_figure  # Matplotlib is slow to import
        from torchdg.writers.plots import save_figure

        return save_figure(peaks_figure(maps), path)
    names = free_names([layer.name for layer in maps.layers], (), "map_")
    for layer in maps.layers:
        arrays[names[layer.name]] = Array(axes, layer.values, f"{layer.subject}: {layer.statistic}", layer.unit)
    for name, values in maps.fields.items():
        arrays[name] = Array(axes, values, maps.presentation.mapped[name], maps.legend.units.get(name))
    if suffix in GEOTIFF_SUFFIXES:
        if maps.positions:
            raise InputError("a GeoTIFF has a regular grid, and this mesh is curved: save its maps in another format")
        bands = [Band(name, array.units, array.values) for name, array in arrays.items()]
        return save_bands(path, maps.edges, maps.crs, bands)
    positions = _auxiliary(maps.positions, axes, maps.legend)
    if suffix == ".csv":
        arrays = positions | arrays
        grids = [*np.meshgrid(*maps.axes.values(), indexing="ij"), *(array.values for array in arrays.values())]
        return write_csv(path, [*axes, *arrays], zip(*map(_cells, grids), strict=True))
    coordinates = {name: space_axis(name, line, maps.legend) for name, line in maps.axes.items()} | positions
    attributes = {"problem": maps.problem, "samples": maps.samples} | ({"crs_wkt": maps.crs} if maps.crs else {})
    save_arrays(path, arrays, coordinates, attributes, y_first=True)


def save_gauge_peaks(
    path: PathLike,
    gauges: Sequence[str],
    places: Mapping[str, Sequence[float]],
    measures: Mapping[str, Float[np.ndarray, "sample gauge"]],
    parameters: Mapping[str, PerSample],
) -> None:
    def rows() -> Iterator[Sequence[object]]:
        for sample, mu in enumerate(zip(*parameters.values(), strict=True)):
            found = (_cells(values[sample]) for values in measures.values())
            for row in zip(map(as_text, gauges), *places.values(), *found, strict=True):
                yield sample, *row, *map(float, mu)

    header = ["sample", "gauge", *places, *measures]
    write_csv(
        check_result_path(path, [".csv"]), [*header, *free_names(parameters, header, "parameter_").values()], rows()
    )


def _cells(values: np.ndarray) -> list[float | None]:
    """What is no number leaves its cell empty."""
    return [None if math.isnan(value) else value for value in values.ravel().tolist()]
