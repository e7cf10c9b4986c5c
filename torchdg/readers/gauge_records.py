"""What gauges measured: a row for each time and place, and a column for each quantity."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torchdg.equations.point import AXES
from torchdg.errors import FileFormatError, unknown_name
from torchdg.files import PathLike
from torchdg.problems.base import Problem
from torchdg.readers.dates import read_dates
from torchdg.readers.inputs import check_in_domain
from torchdg.readers.layout import Layout
from torchdg.readers.records import DISCHARGES, LEVELS, TIME_COLUMNS, TIME_NAMES, date_texts
from torchdg.readers.sheets import Sheet, read_sheet
from torchdg.readers.tables import Column, numbers_of

_WATER_NAMES = {"level": LEVELS, "h": ("depth",), "Q": ("discharge", *DISCHARGES)}


class GaugeRecords(NamedTuple):
    """Each reading has the `indices` of its quantity, its time and its gauge."""

    quantities: list[str]
    times: Float[np.ndarray, " time"]
    gauges: list[str]
    places: Float[np.ndarray, "gauge axis"]
    indices: Int[np.ndarray, "3 reading"]
    values: Float[np.ndarray, " reading"]


def read_gauge_records(path: PathLike, problem: Problem) -> GaugeRecords:
    """An empty cell, or a mark such as −9999 in a case's units, is no reading."""
    units, axes = problem.case_details.units, AXES[: problem.dimension]
    known = [*problem.equation.variables, *["level"] * ("level" in units)]
    aliases = {**TIME_NAMES, "gauge": ("gage|station|site|name",), **(_WATER_NAMES if "level" in units else {})}
    aliases = {name: patterns for name, patterns in aliases.items() if name not in _WATER_NAMES or name in known}
    layout = Layout(bridges_gaps=True, no_data=None if units else ())
    sheet = read_sheet(path, (), [*known, *TIME_COLUMNS, "gauge", *axes], layout, aliases)
    quantities = [name for name in known if name in sheet.places]
    if "level" in quantities and "h" in quantities:  # they are one reading, and would count twice
        quantities.remove("h")
    if not quantities:
        raise FileFormatError(f"{path} needs a column of readings, named one of {', '.join(known)}")
    table = numbers_of(sheet, {name: units.get(name) for name in quantities}, quantities)
    times, when = np.unique(_times(sheet, problem), return_inverse=True)
    rows, names = _places(sheet, problem)
    places, firsts, where = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    quantities = [name for name in quantities if not np.isnan(table.columns[name]).all()]
    if not quantities:
        raise FileFormatError(f"{path} has no readings")
    values = np.stack([table.columns[name] for name in quantities])
    which, row = np.nonzero(~np.isnan(values))
    indices = np.stack([which, when[row], where.ravel()[row]])
    return GaugeRecords(quantities, times, [names[first] for first in firsts], places, indices, values[which, row])


def _times(sheet: Sheet, problem: Problem) -> Column:
    if "time" not in sheet.places and "date" not in sheet.places:
        raise sheet.error(None, "time", f"the column is missing. The header has: {', '.join(sheet.names):.200}")
    axis, start = "time" if "time" in sheet.places else "date", problem.case_details.start
    if (texts := date_texts(sheet)) is None:
        times = numbers_of(sheet, {axis: problem.case_details.units.get("t")}).columns[axis]
    else:
        dates = read_dates(sheet, axis, texts)
        if start is None:
            raise sheet.error(0, axis, "the run has no date. Give the case a `start`, or give times since it")
        if (dates[0].tzinfo is None) != (start.tzinfo is None):
            raise sheet.error(
                0, axis, f"these dates and the run's start, {start}, must both have a time zone, or neither"
            )
        times = np.array([(date - start).total_seconds() for date in dates])
    for row in np.flatnonzero(times < 0)[:1]:
        raise sheet.error(row, axis, "it is before the run starts. Delete the row, or start sooner")
    return times


def _places(sheet: Sheet, problem: Problem) -> tuple[Float[np.ndarray, "row axis"], list[str]]:
    """And each row's name for its place."""
    axes, gauges = AXES[: problem.dimension], problem.case_details.gauges
    names = [name.removeprefix("'") for name in sheet.cells("gauge")] if "gauge" in sheet.places else None
    if all(axis in sheet.places for axis in axes):
        table = numbers_of(sheet, {axis: problem.case_details.units.get(axis) for axis in axes})
        check_in_domain(table, problem)
        places = np.stack(list(table.columns.values()), axis=1)
        return places, names or [" ".join(map("{}={:.10g}".format, axes, place)) for place in places]
    if names is None and len(gauges) == 1:
        names = list(gauges) * len(sheet.rows)
    if names is None or not gauges:
        choice = ", or `gauge` with the case's names" * bool(gauges)
        raise FileFormatError(
            f"{sheet.path} does not say where it was measured. Give it the column {' and '.join(axes)}{choice}"
        )
    for row in [row for row, name in enumerate(names) if name not in gauges][:1]:
        raise sheet.error(row, "gauge", unknown_name("gauge", names[row], gauges))
    return np.array([np.atleast_1d(gauges[name]) for name in names]), names
