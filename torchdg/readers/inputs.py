"""The tables that users give: parameters, observations, initial data and hydrographs."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.point import AXES, Field, Point, State
from torchdg.errors import FileFormatError, InputError
from torchdg.files import PathLike
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox, Samples
from torchdg.readers.tables import Table, read_table

Columns = dict[str, Float[Tensor, " row"]]


def read_parameters(path: PathLike, box: ParameterBox) -> Samples:
    """One sample per row. A parameter that the box fixes needs no column."""
    varied, fixed = _varied_and_fixed(box)
    return torch.stack(list(_parameter_columns(read_table(path, varied, fixed), box).values()), dim=1)


def read_observations(path: PathLike, problem: Problem) -> tuple[Columns, Columns]:
    """The coordinates and parameters of each row, and the variables observed there."""
    axes, variables = AXES[: problem.dimension], problem.equation.variables
    varied, fixed = _varied_and_fixed(problem.parameters)
    table = read_table(path, [*axes, *varied], [*fixed, *variables])
    observed = {name: torch.from_numpy(table.columns[name]) for name in variables if name in table.columns}
    if not observed:
        raise FileFormatError(f"{path} needs a column for at least one of the variables {', '.join(variables)}")
    for axis, (low, high) in zip(axes, problem.intervals, strict=True):
        values = table.columns[axis]
        for row in np.flatnonzero((values < low) | (values > high))[:1]:
            raise table.error(row, axis, f"{values[row]:g} is outside the domain [{low:g}, {high:g}]")
    coordinates = {axis: torch.from_numpy(table.columns[axis]) for axis in axes}
    return coordinates | _parameter_columns(table, problem.parameters), observed


def read_initial_state(path: PathLike, problem: Problem) -> Callable[[Point], State]:
    """A 1D state, linear between the rows. A variable with no column starts from the steady state."""
    from torchdg.problems.piecewise import Piecewise  # SciPy is slow to import

    if problem.dimension != 1:
        raise InputError("initial data from a table are for 1D problems. In 2D, pass a function to Solver.solve")
    variables = problem.equation.variables
    table = read_table(path, ["x"], variables).sorted_by("x")
    x, (low, high) = table.columns["x"], problem.intervals[0]
    curves = {name: Piecewise.linear(x, table.columns[name]) for name in variables if name in table.columns}
    if not curves:
        raise FileFormatError(f"{path} needs a column for at least one of the variables {', '.join(variables)}")
    slack = 1e-6 * (high - low)
    if x[0] > low + slack or x[-1] < high - slack:
        raise FileFormatError(f"{path} covers x from {x[0]:g} to {x[-1]:g}, not the whole domain [{low:g}, {high:g}]")

    def initial(at: Point) -> State:
        steady = problem.steady_state(at) if len(curves) < len(variables) else ()
        return tuple(curves[name](at.x) if name in curves else steady[i] for i, name in enumerate(variables))  # type: ignore[misc]

    return initial


def read_hydrograph(path: PathLike) -> tuple[Callable[[Point], Field], float]:
    """The inflow as a function of `at`, and the table's last time.

    A `discharge` column is the inflow itself. An `excess` column is added to each sample's steady discharge.
    """
    from torchdg.problems.piecewise import Piecewise

    table = read_table(path, ["time"], ["discharge", "excess"]).sorted_by("time")
    kinds = [name for name in table.columns if name != "time"]
    if len(kinds) != 1:
        raise FileFormatError(f"{path} needs one column named either discharge or excess, beside time")
    curve = Piecewise.linear(table.columns["time"], table.columns[kinds[0]])

    def inflow(at: Point) -> Field:
        return curve(at.t) + at.discharge if kinds == ["excess"] else curve(at.t)

    return inflow, float(table.columns["time"][-1])


def _varied_and_fixed(box: ParameterBox) -> tuple[list[str], list[str]]:
    varied = [name for name, (low, high) in box.ranges.items() if low < high]
    return varied, [name for name in box.names if name not in varied]


def _parameter_columns(table: Table, box: ParameterBox) -> Columns:
    rows = len(table.lines)
    return {name: torch.from_numpy(table.columns.get(name, np.full(rows, box.ranges[name][0]))) for name in box.names}
