"""A terrain's `sides`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import reduce

import numpy as np
import yaml

from torchdg.dg.boundaries import SIDES, Boundary, Wall, ZeroGradient
from torchdg.equations.point import Field, Point
from torchdg.models.shallow_water.cases.common import in_time
from torchdg.models.shallow_water.cases.rasters import Values
from torchdg.models.shallow_water.records import Record
from torchdg.models.shallow_water.wet_dry.boundaries import Inflow, WaterLevel
from torchdg.problems.parameters import ParameterBox
from torchdg.readers.document import Document
from torchdg.readers.series import DISCHARGES, LEVELS, TIME_COLUMNS, Series, read_series

_COMPASS = {"west": "left", "east": "right", "south": "bottom", "north": "top"}
_KINDS = ("wall", "open", "{level: FILE}", "{discharge: FILE}")
_LEVEL_NAMES = (*LEVELS, "water_surface|surface|eta|wave")


@dataclass(frozen=True)
class ForcedSide:
    """A `level` or a `discharge`, as the case gives it."""

    side: str
    kind: str
    given: Series | float
    between: tuple[float, float] | None
    node: yaml.Node

    @property
    def factor(self) -> str | None:
        """The name of its parameter. A level that stands still has none."""
        return f"{self.side}_factor" if self.kind == "discharge" or isinstance(self.given, Series) else None


def read_sides(
    document: Document, node: yaml.Node | None, dimension: int
) -> tuple[dict[str, Boundary], list[ForcedSide]]:
    """The boundaries that are open or walls, and what drives the others."""
    names, plain, forcings = list(SIDES)[: 2 * dimension], dict[str, Boundary](), list[ForcedSide]()
    valid = [*names, *list(_COMPASS)[: 2 * dimension]]
    if isinstance(node, yaml.ScalarNode):
        return dict.fromkeys(names, _plain(document, node)), []
    entries = {} if node is None else document.mapping(node, "side", valid)
    for key, value in entries.items():
        if (side := _COMPASS.get(key, key)) != key and side in entries:
            raise document.error(value, f"{key} is the {side} side, which is given too. Keep one")
        if isinstance(value, yaml.ScalarNode):
            plain[side] = _plain(document, value)
            continue
        parts = [
            _forcing(document, side, part, dimension)
            for part in (value.value if isinstance(value, yaml.SequenceNode) else [value])
        ]
        if len(parts) != 1 and {part.kind for part in parts} != {"discharge"}:
            raise document.error(value, "only discharges can share a side")
        forcings += parts
    return plain, forcings


def forced_sides(forcings: list[ForcedSide], start: datetime | float) -> dict[str, Boundary]:
    sides: dict[str, Boundary] = {}
    for side in dict.fromkeys(forcing.side for forcing in forcings):
        parts = [forcing for forcing in forcings if forcing.side == side]
        inflows = (_inflow(part, start) for part in parts)
        sides[side] = _level(parts[0], start) if parts[0].kind == "level" else reduce(Inflow.__add__, inflows)
    return sides


def times_factor(given: Record | float, factor: str) -> Callable[[Point], Field]:
    return lambda at: at[factor] * (given(at) if isinstance(given, Record) else given)


def _plain(document: Document, node: yaml.Node) -> Boundary:
    kind = document.choice(node, "kind of side", _KINDS)
    return ZeroGradient() if kind == "open" else Wall()


def _forcing(document: Document, side: str, node: yaml.Node, dimension: int) -> ForcedSide:
    entries = document.mapping(node, "key", ("level", "discharge", *["between"] * (dimension == 2)))
    between = entries.pop("between", None)
    if len(entries) != 1:
        raise document.error(node, "a side takes either a level or a discharge")
    ((kind, value),) = entries.items()
    if between is not None and kind == "level":
        raise document.error(between, "only a discharge can take a part of a side")
    unit = "m" if kind == "level" else "m3/s" if dimension == 2 else "m2/s"
    given: Series | float
    if document.is_number(value):
        given = document.number(value, unit)
    else:
        path, layout = document.table(
            value, kind, (*TIME_COLUMNS, kind), ["dates", "timezone", *["datum"] * (kind == "level")]
        )
        given = read_series(path, layout, [kind], unit, _LEVEL_NAMES if kind == "level" else DISCHARGES)
        given = replace(given, values=given.values + layout.datum)
    stretch = None if between is None else document.range(between, "between", "m")
    return ForcedSide(side, kind, given, stretch, between or node)


def _level(forcing: ForcedSide, start: datetime | float) -> WaterLevel:
    """The factor scales the wave: the change since time zero."""
    given = in_time(forcing.given, start)
    if not isinstance(given, Record):
        return WaterLevel(lambda at: given + at.level_shift)
    first = given.first_value
    wave = times_factor(Record(given.times, given.values - first), f"{forcing.side}_factor")
    return WaterLevel(lambda at: first + at.level_shift, wave)


def _inflow(forcing: ForcedSide, start: datetime | float) -> Inflow:
    given, factor = in_time(forcing.given, start), f"{forcing.side}_factor"
    peak = float(abs(given.values).max()) if isinstance(given, Record) else given
    return Inflow(times_factor(given, factor), forcing.between, typical=times_factor(peak, factor))


def about_levels(
    forcings: list[ForcedSide], start: datetime | float, heights: Values, surface: Values, box: ParameterBox
) -> Iterator[str]:
    for forcing in forcings:
        if forcing.kind != "level":
            continue
        level, bed = in_time(forcing.given, start), along(forcing.side, heights)
        inside = along(forcing.side, surface)[along(forcing.side, surface) > bed]
        if np.ptp(box.ranges.get("initial_level", [0.0])):
            yield (
                f"initial_level has a range, and the {forcing.side} side's level does not follow it. To move both, "
                "give one initial_level, and the range to the parameter level_shift"
            )
        elif isinstance(level, Record) and isinstance(forcing.given, Series):
            sheet = forcing.given.sheet
            if len(inside) and abs(inside - level.first_value).min() > np.ptp(level.values) / 2 + 1e-3:
                found = f"starts at {level.first_value:.7g} m, and the water beside it at {inside.mean():.7g} m"
            elif not len(inside) and level.values.max() < np.nanmin(bed):
                found = f"stays below the {forcing.side} side's bed, at {np.nanmin(bed):.7g} m"
            else:
                continue
            advice = f"{sheet.layout.advice('datum: HEIGHT')}, with the height of its zero"
            yield f"{sheet.path}: the level {found}. If it has another datum, {advice}"


def along(side: str, values: Values) -> Values:
    axis, end = SIDES[side]
    return values.take([-end], axis=axis)
