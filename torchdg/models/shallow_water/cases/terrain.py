"""The case of a terrain: a raster, or in 1D a profile with `sides` or an `initial_level`."""

import math
from datetime import datetime

import numpy as np
import yaml

from torchdg.dg.boundaries import SIDES
from torchdg.errors import FileFormatError
from torchdg.models.shallow_water.cases.common import Case, about_rain, about_times, in_time, warn_of
from torchdg.models.shallow_water.cases.rasters import Grid, Values, read_raster
from torchdg.models.shallow_water.cases.sides import (
    ForcedSide,
    about_levels,
    along,
    forced_sides,
    read_sides,
    times_factor,
)
from torchdg.models.shallow_water.cases.surveys import SURVEY_COLUMNS, read_survey
from torchdg.models.shallow_water.equation import GRAVITY
from torchdg.models.shallow_water.records import Record, kinks_of
from torchdg.models.shallow_water.river.hydraulics import INTERPOLATIONS
from torchdg.models.shallow_water.terrain import Terrain
from torchdg.models.shallow_water.wet_dry.boundaries import check_stretch
from torchdg.problems.base import CaseDetails
from torchdg.problems.parameters import ParameterBox
from torchdg.readers.document import Document, Spread, is_distribution, read_parameter
from torchdg.readers.series import Series

_KEYS = ("terrain", "bottom", "initial_level", "roughness", "sides", "cell_size")
_PROFILE_PIXELS, _PROFILE_CELLS = 2**16, 200  # empirical: far more pixels than any mesh has cells
_ROUGHEST = 2.0  # no land has a higher Manning's n
_LEAST_DEPTH = 0.1  # m: for the speed of a wave, if the land is dry


class TerrainCase(Case):
    def __init__(self, document: Document) -> None:
        super().__init__(document, _KEYS, required=())
        entries = self.entries
        if ("terrain" in entries) == ("bottom" in entries):
            raise document.error(document.root, "give either a terrain, which is a raster, or in 1D a bottom")
        self.grid = (
            read_raster(*document.raster(entries["terrain"], "terrain")) if "terrain" in entries else self.profile()
        )
        self.dimension = self.grid.values.ndim
        if np.isnan(self.grid.values).all():
            raise FileFormatError(f"{self.grid.path} has no data in any pixel")

    def build(self) -> Terrain:
        grid, rain = self.grid, self.rain()
        plain, forcings = read_sides(self.document, self.entries.get("sides"), self.dimension)
        for forcing in forcings:
            self.check_place(forcing)
        level, roughness = self.map("initial_level"), self.roughness()
        given = [*(forcing.given for forcing in forcings), rain]
        box, start = self.box(level, roughness, forcings, rain is not None), self.start(*given)
        records = [
            (series, Record(series.times_since(start), series.values)) for series in given if isinstance(series, Series)
        ]
        terrain = Terrain(
            grid.values,
            grid.intervals,
            initial_level=(lambda at: at.initial_level) if "initial_level" in box.names else level,
            sides=plain | forced_sides(forcings, start),
            rain=None if rain is None else times_factor(in_time(rain, start), "rain_factor"),
            manning=roughness,
            parameters=box,
            kinks=kinks_of(record for _, record in records),
            gravity=self.positive("gravity", None) or GRAVITY,
        )
        terrain.cells = self.cells(terrain)
        surface = np.full_like(grid.values, box.ranges.get("initial_level", [np.nan])[-1]) if level is None else level
        depths = np.nan_to_num(surface - grid.values).clip(min=0)
        if not depths.any() and not forcings and rain is None:
            raise self.no_water()

        speed = math.sqrt(GRAVITY * (depths[depths > 0].mean() if depths.any() else _LEAST_DEPTH))
        crossing_time = max(high - low for low, high in grid.intervals) / speed
        ends = [record.times[-1] for _, record in records if record.times[-1] > 0]
        terrain.final_time = self.final_time(start, max(ends) if ends else float(f"{crossing_time:.2g}"))
        terrain.waves = [
            (SIDES[forcing.side][0], wave, math.sqrt(GRAVITY * along(forcing.side, depths).max()))
            for forcing in forcings
            if isinstance(wave := in_time(forcing.given, start), Record) and along(forcing.side, depths).any()
        ]
        date = start if isinstance(start, datetime) else None
        terrain.case_details = CaseDetails(
            terrain.case_details.units, self.gauges(), date, self.document.files, grid.crs
        )

        for series, record in records:
            warn_of(about_times(series, record, crossing_time, int(np.max(terrain.cells))))
        if isinstance(rain, Series):
            warn_of(about_rain(rain, rain.times_since(start), terrain.final_time))
        warn_of(about_levels(forcings, start, grid.values, surface, box))
        if (rain or not depths.any()) and not self.names_friction():
            warn_of(["the land has no friction, so water will race over it. Give `parameters: {manning: 0.03}`"])
        return terrain

    def profile(self) -> Grid:
        """A survey, as narrow pixels."""
        survey = read_survey(*self.document.table(self.entries["bottom"], "bottom", SURVEY_COLUMNS[:3], ["datum"]))
        edges = np.linspace(survey.x[0], survey.x[-1], _PROFILE_PIXELS + 1)
        heights = INTERPOLATIONS["monotone"](survey.x, survey.z)((edges[:-1] + edges[1:]) / 2)
        return Grid(survey.sheet.path, heights, ((float(edges[0]), float(edges[-1])),), None)

    def map(self, key: str) -> Values | None:
        """A raster, on the terrain's pixels. A number, a range or a distribution is a parameter."""
        node = self.entries.get(key)
        if (
            node is None
            or isinstance(node, yaml.SequenceNode)
            or is_distribution(node)
            or self.document.is_number(node)
        ):
            return None
        if self.dimension == 1:
            raise self.document.error(node, f"with a bottom, {key} is a number or a range")
        return read_raster(*self.document.raster(node, key), is_height=key == "initial_level").on_pixels_of(self.grid)

    def roughness(self) -> Values | None:
        if (values := self.map("roughness")) is None:
            return None
        is_bad = ~((values >= 0) & (values <= _ROUGHEST)) & ~np.isnan(self.grid.values)
        for pixel in np.argwhere(is_bad)[:1]:
            axes = zip(pixel, self.grid.intervals, values.shape, strict=True)
            place = ", ".join(
                f"{low + (high - low) * (index + 0.5) / count:.10g}" for index, (low, high), count in axes
            )
            found = "no data" if np.isnan(values[*pixel]) else f"{values[*pixel]:g}"
            problem = f"the roughness has {found} at ({place}), the first of {is_bad.sum():,} such pixels"
            raise self.document.error(
                self.entries["roughness"],
                f"{problem}. Give Manning's n, from 0 to {_ROUGHEST:g}, wherever there is terrain",
            )
        return values

    def names_friction(self) -> bool:
        node = self.entries.get("parameters")
        names = self.document.mapping(node, "parameter", None) if node else {}
        return "roughness" in self.entries or "manning" in map(str.lower, names)

    def no_water(self) -> FileFormatError:
        low, high = np.nanmin(self.grid.values), np.nanmax(self.grid.values)
        return self.document.error(
            self.entries.get("initial_level"),
            f"there is no water: the bed is at {low:.7g} to {high:.7g} m. Give an initial_level above that, rain, "
            "or a side that lets water in",
        )

    def box(
        self, level: Values | None, roughness: Values | None, forcings: list[ForcedSide], rains: bool
    ) -> ParameterBox:
        """Every parameter that the case could vary. One that it leaves out changes nothing."""
        document, entries = self.document, self.entries
        defaults = {"manning": 0.0} if roughness is None else {"manning_factor": 1.0}
        if level is None:
            defaults["initial_level"] = math.nan
        defaults |= {"level_shift": 0.0} | {forcing.factor: 1.0 for forcing in forcings if forcing.factor}
        defaults |= {"rain_factor": 1.0} if rains else {}
        nodes = document.mapping(entries["parameters"], "parameter", defaults) if "parameters" in entries else {}
        for key, name in (("initial_level", "initial_level"), ("roughness", "manning")):
            if key in entries and name in defaults:
                if name in nodes:
                    raise document.error(nodes[name], f"the key {key} gives this too. Keep one of the two")
                nodes[name] = entries[key]
        if "initial_level" not in nodes:
            defaults.pop("initial_level", None)
            if level is None and not any(forcing.kind == "level" for forcing in forcings):
                if "level_shift" in nodes:
                    raise document.error(nodes["level_shift"], "there is no level to shift. Give an initial_level")
                del defaults["level_shift"]
        ranges: dict[str, Spread] = {name: (value, value) for name, value in defaults.items()}
        for name, node in nodes.items():
            unit, least = ("m", None) if "level" in name else (None, "zero")
            ranges[name] = read_parameter(document, node, name, unit, least)
        return ParameterBox(**ranges)

    def cells(self, terrain: Terrain) -> int | tuple[int, int]:
        node, size = self.entries.get("cells"), self.positive("cell_size", "m")
        if node is not None and size is not None:
            raise self.document.error(node, "give cells or cell_size, not both")
        if size is not None:
            counts = [max(1, round((high - low) / size)) for low, high in self.grid.intervals]
        elif node is None:
            return terrain.cells if self.dimension == 2 else _PROFILE_CELLS
        elif isinstance(node, yaml.SequenceNode) and len(node.value) == self.dimension:
            counts = [self.cell_count(item) for item in node.value]
        else:
            counts = [self.cell_count(node)]
        return counts[0] if len(counts) == 1 else (counts[0], counts[1])

    def gauges(self) -> dict[str, float | tuple[float, float]]:
        document, grid, places = self.document, self.grid, dict[str, float | tuple[float, float]]()
        for name, node in (
            document.mapping(self.entries["gauges"], "gauge", None) if "gauges" in self.entries else {}
        ).items():
            items = node.value if isinstance(node, yaml.SequenceNode) else [node]
            if len(items) != self.dimension:
                raise document.error(node, f"a gauge's place is {'[x, y]' if self.dimension == 2 else 'one number'}")
            place, pixel = [document.number(item, "m") for item in items], []
            for axis, value, (low, high), count in zip("xy", place, grid.intervals, grid.values.shape, strict=False):
                if not low <= value <= high:
                    problem = f"{name} is at {axis} = {value:.10g}, outside the terrain, from {low:.10g} to {high:.10g}"
                    raise document.error(node, problem)
                pixel.append(min(count - 1, int((value - low) / (high - low) * count)))
            if np.isnan(grid.values[*pixel]):
                raise document.error(node, f"{name} is where the terrain has no data, which is a wall")
            places[name] = place[0] if len(place) == 1 else (place[0], place[1])
        return places

    def check_place(self, forcing: ForcedSide) -> None:
        if forcing.between is not None:
            side = self.grid.intervals[1 - SIDES[forcing.side][0]]
            self.document.checked(forcing.node, check_stretch, forcing.between, side, forcing.side)
        if np.isnan(along(forcing.side, self.grid.values)).all():
            raise self.document.error(
                forcing.node, f"the terrain has no data along the {forcing.side} side, so it is a wall"
            )
