"""Each sample's peaks at the gauges as a table, and their maps in any format."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torchdg.files import PathLike
from torchdg.writers import geotiff
from torchdg.writers.arrays import Array, save_arrays
from torchdg.writers.data import PeakMaps, PerSample
from torchdg.writers.names import as_text, free_names
from torchdg.writers.results import PICTURE_SUFFIXES, SOLUTION_SUFFIXES, check_result_path, space_axis, write_csv


def check_maps_path(path: PathLike, dimension: int) -> Path:
    return check_result_path(path, [*SOLUTION_SUFFIXES, *PICTURE_SUFFIXES], dimension)


def save_peak_maps(maps: PeakMaps, path: PathLike) -> None:
    path = check_maps_path(path, len(maps.axes))
    suffix, axes, arrays = path.suffix.lower(), tuple(maps.axes), dict[str, Array]()
    if suffix in PICTURE_SUFFIXES:
        from torchdg.writers.peak_plots import peaks_figure  # Matplotlib is slow to import
        from torchdg.writers.plots import save_figure

        return save_figure(peaks_figure(maps), path)
    names = free_names([layer.name for layer in maps.layers], (), "map_")
    for layer in maps.layers:
        arrays[names[layer.name]] = Array(axes, layer.values, f"{layer.subject}: {layer.statistic}", layer.unit)
    if maps.bed is not None:
        arrays["bed"] = Array(axes, maps.bed, "height of the bed", maps.legend.units.get("bed"))
    if suffix in geotiff.SUFFIXES:
        bands = [geotiff.Band(name, array.units, array.values) for name, array in arrays.items()]
        return geotiff.save_bands(path, maps.edges, maps.crs, bands)
    if suffix == ".csv":
        grids = [*np.meshgrid(*maps.axes.values(), indexing="ij"), *(array.values for array in arrays.values())]
        return write_csv(path, [*axes, *arrays], zip(*map(_cells, grids), strict=True))
    coordinates = {name: space_axis(name, line, maps.legend) for name, line in maps.axes.items()}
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
