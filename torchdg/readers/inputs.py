"""The tables that users give: parameters, initial data, observations and the records of gauges."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.files import PathLike
from torchdg.equations.point import AXES, Field, Point
from torchdg.errors import FileFormatError, InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox, Samples
from torchdg.readers.dates import read_dates
from torchdg.readers.series import DISCHARGES, LEVELS, TIME_COLUMNS, TIME_NAMES, date_texts
from torchdg.readers.sheets import Layout, Sheet, read_sheet
from torchdg.readers.tables import Column, Table, numbers_of, read_table

Columns = dict[str, Float[Tensor, " row"]]
_WATER_NAMES = {"level": LEVELS, "h": ("depth",), "Q": ("discharge", *DISCHARGES)}


@dataclass(eq=False)
class InitialTable:
    """A 1D state, linear between the rows. A variable with no column starts from the steady state."""

    problem: Problem
    table: Table
    curves: Mapping[str, Callable[[Field], Field]]

    def __call__(self, at: Point) -> list[Field | float]:
        variables = self.problem.equation.variables
        steady = self.problem.steady_state(at) if len(self.curves) < len(variables) else ()
        return [self.curves[name](at.x) if name in self.curves else steady[i] for i, name in enumerate(variables)]

    def has_zero(self, name: str) -> bool:
        return name in self.curves and bool((self.table.columns[name] == 0).any())


def read_parameters(path: PathLike, problem: Problem) -> Samples:
    """One sample per row. A parameter that the box fixes needs no column."""
    table = read_table(path, *_varied_and_fixed(problem.parameters), units=problem.case_details.units)
    return torch.stack(list(_parameter_columns(table, problem.parameters).values()), dim=1)


def read_observations(path: PathLike, problem: Problem) -> tuple[Columns, Columns]:
    """The coordinates and parameters of each row, and the variables observed there."""
    axes, variables = AXES[: problem.dimension], problem.equation.variables
    varied, fixed = _varied_and_fixed(problem.parameters)
    table = read_table(
        path, [*axes, *varied], [*fixed, *variables], units=problem.case_details.units, measured=_measured(problem)
    )
    observed = {name: torch.from_numpy(table.columns[name]) for name in variables if name in table.columns}
    if not observed:
        raise FileFormatError(f"{path} needs a column for at least one of the variables {', '.join(variables)}")
    check_in_domain(table, problem)
    coordinates = {axis: torch.from_numpy(table.columns[axis]) for axis in axes}
    return coordinates | _parameter_columns(table, problem.parameters), observed


def read_initial_state(path: PathLike, problem: Problem, layout: Layout | None = None) -> InitialTable:
    from torchdg.equations.piecewise import Piecewise  # SciPy is slow to import

    if problem.dimension != 1:
        raise InputError("initial data from a table are for 1D problems. In 2D, pass a function to Solver.solve")
    variables = problem.equation.variables
    table = read_table(
        path, ["x"], variables, units=problem.case_details.units, measured=_measured(problem), layout=layout
    )
    table = table.sorted_by("x")
    x, (low, high) = table.columns["x"], problem.intervals[0]
    curves = {name: Piecewise.linear(x, table.columns[name]) for name in variables if name in table.columns}
    if not curves:
        raise FileFormatError(f"{path} needs a column for at least one of the variables {', '.join(variables)}")
    slack = 1e-6 * (high - low)
    if x[0] > low + slack or x[-1] < high - slack:
        raise FileFormatError(f"{path} covers x from {x[0]:g} to {x[-1]:g}, not the whole domain [{low:g}, {high:g}]")

    return InitialTable(problem, table, curves)


def check_in_domain(table: Table, problem: Problem) -> None:
    """Refuse the first row whose coordinates lie outside."""
    for axis, (low, high) in zip(AXES, problem.intervals, strict=False):
        values = table.columns[axis]
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise table.sheet.error(row, axis, f"{values[row]:.10g} is outside the domain [{low:.10g}, {high:.10g}]")


def _measured(problem: Problem) -> Sequence[str]:
    """The columns in which a number may mark missing data. In units that are not known, any number may be meant."""
    return problem.equation.variables if problem.case_details.units else ()


def _varied_and_fixed(box: ParameterBox) -> tuple[list[str], list[str]]:
    return box.varied, [name for name in box.names if name not in box.varied]


def _parameter_columns(table: Table, box: ParameterBox) -> Columns:
    rows = len(table.sheet.lines)
    return {name: torch.from_numpy(table.columns.get(name, np.full(rows, box.ranges[name][0]))) for name in box.names}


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
    rows, names = _gauge_places(sheet, problem)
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


def _gauge_places(sheet: Sheet, problem: Problem) -> tuple[Float[np.ndarray, "row axis"], list[str]]:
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
