"""The tables that users give: parameters, initial data and observations."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.files import PathLike
from torchdg.equations.point import AXES, Field, Point
from torchdg.errors import FileFormatError, InputError
from torchdg.problems.base import Problem
from torchdg.problems.definition import extents_of, is_curved, is_outside
from torchdg.problems.parameters import ParameterBox, Samples
from torchdg.readers.layout import Layout
from torchdg.readers.tables import Table, read_table

Columns = dict[str, Float[Tensor, " row"]]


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
    axes, variables = extents_of(problem), problem.equation.variables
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
    if is_curved(problem):
        x, y = (torch.from_numpy(table.columns[axis]) for axis in AXES)
        for row in np.flatnonzero(is_outside(problem, x, y).numpy())[:1]:
            raise table.sheet.error(row, "x", f"the point ({x[row]:.10g}, {y[row]:.10g}) is outside the domain")
        return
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
