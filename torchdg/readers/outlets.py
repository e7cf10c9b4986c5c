"""A case's `outlet`."""

from dataclasses import replace

import numpy as np
import yaml

from torchdg.errors import FileFormatError
from torchdg.readers.document import Document
from torchdg.readers.doubts import other_direction
from torchdg.readers.records import DISCHARGES, LEVELS, TIME_COLUMNS, Series, read_one_of, read_series
from torchdg.readers.sheets import Sheet
from torchdg.readers.surveys import Survey
from torchdg.readers.tables import Column, numbers_of
from torchdg.water.ends import GivenDepth, NormalDepth, Outlet, RatingCurve
from torchdg.water.reach import Reach

_KINDS = ("normal-depth", "critical", "{rating: FILE}", "{level: FILE}")
_HEIGHTS = ("level", "depth")


def read_outlet(document: Document, node: yaml.Node, survey: Survey, reach: Reach, flow_unit: str) -> Outlet | Series:
    """A level in time comes as a series of depths, since the case's start is yet to be fixed."""
    if not isinstance(node, yaml.MappingNode):
        if document.choice(node, "outlet", _KINDS) == "critical":
            return GivenDepth(0.0)
        if (slope := reach.end_slope(at_inlet=False)) < 1e-9:
            problem = "the bed does not fall, so there is no normal depth"
            uphill = f" {other_direction(survey)}." if slope < -1e-9 else ""
            raise document.error(node, f"{problem}.{uphill} To give the slope, write `outlet: {{normal-depth: 0.001}}`")
        return NormalDepth(slope)
    entries = document.mapping(node, "outlet", ("normal-depth", "rating", "level"))
    if len(entries) != 1:
        raise document.error(node, "an outlet is one of normal-depth, rating and level")
    ((kind, value),), bed = entries.items(), float(reach.z[:: reach.direction][-1])
    if kind == "normal-depth":
        if (slope := document.number(value)) <= 0:
            raise document.error(value, "the slope must be above zero: the fall per metre, downstream")
        return NormalDepth(slope)
    if kind == "rating":
        return _rating(document, value, bed, flow_unit)
    if document.is_number(value):
        if (depth := document.number(value, "m") - bed) <= 0:
            raise document.error(
                value, f"the level is below the outlet's bed, at {bed:.7g} m. Give it above the bed's datum"
            )
        return GivenDepth(depth)
    path, layout = document.table(value, "level", (*TIME_COLUMNS, *_HEIGHTS), ["dates", "timezone", "datum"])
    series = read_series(path, layout, _HEIGHTS, "m", LEVELS)
    return replace(series, values=_depths(series.sheet, series.quantity, series.values, bed))


def _rating(document: Document, node: yaml.Node, bed: float, flow_unit: str) -> RatingCurve:
    path, layout = document.table(node, "rating", ("discharge", *_HEIGHTS), ["datum"])
    sheet, height = read_one_of(path, layout, _HEIGHTS, LEVELS, ["discharge"], (), {"discharge": DISCHARGES})
    table = numbers_of(sheet, {height: "m", "discharge": flow_unit}, ["discharge"]).sorted_by(height)
    # Below the level at which the flow ceases, a rating may go on with zeros.
    discharges = table.columns["discharge"]
    first = max(0, int(np.argmax(discharges > 0)) - 1)
    for row in first + 1 + np.flatnonzero(np.diff(discharges[first:]) <= 0)[:1]:
        raise table.sheet.error(row, "discharge", f"it must rise with the {height}. Correct the row, or delete it")
    return RatingCurve(_depths(sheet, height, table.columns[height], bed)[first:], discharges[first:])


def _depths(sheet: Sheet, quantity: str, values: Column, bed: float) -> Column:
    depths = values if quantity == "depth" else values + sheet.layout.datum - bed
    if depths.max() <= 0:
        advice = sheet.layout.advice(f"datum: {bed:.7g}")
        raise FileFormatError(
            f"{sheet.path}: every {quantity} is below the outlet's bed, at {bed:.7g} m. If they count from a gauge's "
            f"own zero, {advice}, with the height of that zero"
        )
    return depths
