"""The typical sizes of a problem's variables, by which networks and losses are made dimensionless."""

from typing import NamedTuple

from torchdg.equations.base import with_fields
from torchdg.equations.point import as_field
from torchdg.problems.definition import Definition, at_anchor, boundary_fields, on_grid, steady_fields
from torchdg.problems.parameters import ensemble, survey


class Scales(NamedTuple):
    """Per variable, over the box: its typical value and size, and the size of its flux."""

    mean: list[float]
    size: list[float]
    flux: list[float]


def measure_scales(problem: Definition) -> Scales:
    equation, at = problem.equation, ensemble(problem.parameters, survey(problem.parameters))
    if problem.dimension == 1:
        at, u = at_anchor(problem, at), boundary_fields(problem, at)
    else:
        at = on_grid(problem, at, 9)
        u = steady_fields(problem, at)
    flux = [as_field(value, at) for value in equation.flux(u, with_fields(equation, at), 0)]
    state_size, flux_size = ([float(f.nan_to_num(0, 0, 0).abs().max()) or 1.0 for f in v] for v in (u, flux))
    return Scales([float(value.nanmean()) for value in u], state_size, flux_size)
