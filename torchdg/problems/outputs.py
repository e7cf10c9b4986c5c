"""What results hold: a solution's quantities at some points and times, and the grids and gauges that users name."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.mesh import Mesh
from torchdg.equations.base import with_fields
from torchdg.equations.point import AXES, Field, Point, State, as_state, trace_time
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.problems.definition import at_centre
from torchdg.writers.data import Legend, Line

Values = Float[Tensor, "... point"]
"""[sample, time, point]; or [point], for what depends on the place alone."""
Gauges = dict[str, tuple[float, ...]]


class Reading(NamedTuple):
    """`at` has the equation's fields, and the shape [time, point, sample]."""

    problem: Problem
    history: Float[Tensor, "sample time variable point"]
    at: Point

    def fields(self) -> dict[str, Values]:
        """The problem's output fields."""
        fields = self.problem.output_fields(self._state(), self.at)
        return {
            name: field[:, 0] if field.shape == self.at.x.shape else self._whole(field)
            for name, field in fields.items()
        }

    def results(self) -> dict[str, Values]:
        """The variables, and then those fields."""
        return dict(zip(self.problem.equation.variables, self.history.unbind(dim=2), strict=True)) | self.fields()

    def quantity(self, name: str, *, deviation: bool = False) -> Float[Tensor, "sample time point"]:
        """A variable, a field or a derived quantity; as a `deviation`, less its value in the steady state."""
        value = quantity_of(self.problem, name, self._state(), self.at)
        return self._whole(value - steady_quantity(self.problem, name, self.at) if deviation else value)

    def _state(self) -> State:
        return tuple(self.history.double().permute(2, 1, 3, 0))

    def _whole(self, field: Field) -> Float[Tensor, "sample time point"]:
        samples, times, _, points = self.history.shape
        return field.expand(times, points, samples).permute(2, 0, 1)


def quantity_of(problem: Problem, name: str, u: State, at: Point) -> Field:
    """A variable, a field or a derived quantity. `at` has the equation's fields."""
    known = dict(zip(problem.equation.variables, u, strict=True))
    if name not in known:
        known |= problem.output_fields(u, at)
    if name not in known:
        known |= problem.equation.derived_quantities(u, at)
    if name not in known:
        raise InputError(unknown_name("quantity", name, known))
    return known[name]


def steady_quantity(problem: Problem, name: str, at: Point) -> Field:
    steady = as_state(problem.steady_state(at), at, problem.equation.variables, "the steady state")
    return quantity_of(problem, name, steady, at)


def known_fields(problem: Problem) -> list[str]:
    """The names of the problem's output fields."""
    return list(problem.output_fields(*_any_state(problem)))


def reads_time(problem: Problem, name: str) -> bool:
    u, at = _any_state(problem)
    return trace_time(partial(quantity_of, problem, name, u), at)[1]


def check_quantity(problem: Problem, name: str) -> None:
    """Refuse, before any work, a name that a reading would not know."""
    quantity_of(problem, name, *_any_state(problem))


def _any_state(problem: Problem) -> tuple[State, Point]:
    at = with_fields(problem.equation, at_centre(problem, 2))
    return (torch.ones_like(at.x),) * len(problem.equation.variables), at.replace(t=at.x.new_zeros(1))


def legend_of(problem: Problem) -> Legend:
    return Legend(problem.equation.long_names, problem.case_details.units, problem.dimension)


def grid_axes(x: Any, mesh: Mesh, degree: int) -> list[Line]:
    """By default each cell has q+1 evenly spread points per axis."""
    if x is None:
        inside = (np.arange(degree + 1) + 0.5) / (degree + 1)
        return [(edges[:-1, None] + np.diff(edges)[:, None] * inside).ravel() for edges in mesh.edges]
    try:
        lines = [x] if mesh.dimension == 1 else x
        axes = [torch.as_tensor(line, dtype=torch.float64).cpu().numpy() for line in lines]
    except (TypeError, ValueError):
        axes = []
    if len(axes) != mesh.dimension or any(line.ndim != 1 or not len(line) for line in axes):
        raise InputError("x must be a list of points, or in 2D a pair of such lists, one for each axis")
    return axes


def coordinates_of(x: Any, dimension: int, device: torch.device) -> list[Float[Tensor, " point"]]:
    wanted = "[point]" if dimension == 1 else "[point, 2]"
    try:
        points = torch.atleast_1d(torch.as_tensor(x, dtype=torch.float64, device=device))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"x must hold numbers in the shape {wanted}, not {x!r:.60}") from None
    if points.ndim == 1:
        points = points[:, None] if dimension == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != dimension:
        raise InputError(f"x must have the shape {wanted}, not {list(torch.as_tensor(x).shape)}")
    return list(points.T)


def grid_points(axes: list[Line]) -> Float[np.ndarray, "point axis"]:
    return np.stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")], axis=1)


def gauges_of(problem: Problem, given: Any = None) -> Gauges:
    """By default the case's. Else a dict of places by name; or one or a list of places and of the case's names."""
    named = problem.case_details.gauges
    if given is None and not named:
        raise InputError(f"{problem.name} has no gauges of its own. Give their places")
    if given is None or isinstance(given, Mapping):
        return {str(name): _place(problem, place) for name, place in (named if given is None else given).items()}
    items = [given] if isinstance(given, str) or _is_one_place(given, problem.dimension) else list(given)
    gauges = {}
    for item in items:
        if isinstance(item, str) and item not in named:
            raise InputError(unknown_name("gauge", item, named) if named else f"{problem.name} has no gauge {item!r}")
        place = _place(problem, named[item] if isinstance(item, str) else item)
        gauges[item if isinstance(item, str) else " ".join(map("{}={:.10g}".format, AXES, place))] = place
    return gauges


def _is_one_place(given: Any, dimension: int) -> bool:
    try:
        return torch.as_tensor(given).ndim < dimension
    except (TypeError, ValueError, RuntimeError):
        return not hasattr(given, "__iter__")


def _place(problem: Problem, given: Any) -> tuple[float, ...]:
    lines = coordinates_of(given, problem.dimension, torch.device("cpu"))
    if len(lines[0]) != 1:
        raise InputError(f"a gauge has one place, not {given!r:.60}")
    for axis, line, (low, high) in zip(AXES, lines, problem.intervals, strict=False):
        if not low <= line <= high:
            raise InputError(
                f"the gauge at {axis} = {float(line):.10g} is outside the domain [{low:.10g}, {high:.10g}]"
            )
    return tuple(map(float, lines))
