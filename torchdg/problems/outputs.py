"""What results hold: a solution's quantities at some points and times, and the grids and gauges that users name."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.curved import CurvedMesh
from torchdg.dg.mesh import Mesh
from torchdg.equations.base import with_fields
from torchdg.equations.point import AXES, Field, Point, State, as_state, like, trace_time
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.problems.definition import at_centre, is_curved, is_outside
from torchdg.writers.data import Corners, Legend, Line

Values = Float[Tensor, "... point"]
"""[sample, time, point]; or [point], for what depends on the place alone."""
Gauges = dict[str, tuple[float, ...]]

MESH_AXES = ("xi", "eta")


class Reading(NamedTuple):
    """`at` has the equation's fields, and the shape [time, point, sample]."""

    problem: Problem
    history: Float[Tensor, "sample time variable point"]
    at: Point

    def fields(self) -> dict[str, Values]:
        """The problem's output fields."""
        fields = self.problem.output_fields(self._state(), self.at)
        return {
            name: field[:, 0] if field.shape == (len(self.at.x), 1) else self._whole(field)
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


def coordinates_of(
    x: Any, dimension: int, device: torch.device, samples: int | None = None
) -> list[Float[Tensor, "point *sample"]]:
    """By axis. If the count of `samples` is given, in 2D each may have its own points."""
    wanted = "[point]" if dimension == 1 else "[point, 2]"
    try:
        points = torch.atleast_1d(torch.as_tensor(x, dtype=torch.float64, device=device))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"x must hold numbers in the shape {wanted}, not {x!r:.60}") from None
    if dimension == 2 and points.ndim == 3 and (len(points), points.shape[2]) == (samples, 2):
        return list(points.permute(2, 1, 0))
    if points.ndim == 1:
        points = points[:, None] if dimension == 1 else points[None]
    if points.ndim != 2 or points.shape[1] != dimension:
        raise InputError(f"x must have the shape {wanted}, not {list(torch.as_tensor(x).shape)}")
    return list(points.T)


class Grid(NamedTuple):
    """Points to save or draw. On a curved mesh it follows the cells: its `axes` are then xi and eta."""

    axes: dict[str, Line]
    points: Float[Tensor, "*sample point axis"]

    @classmethod
    def of(cls, mesh: Mesh, lines: Sequence[Line], at: Point) -> "Grid":
        """From lines in the coordinates of the mesh's edges."""
        points = like(at).new_tensor(grid_points(lines))
        if not isinstance(mesh, CurvedMesh):
            return cls(dict(zip(AXES, lines, strict=False)), points)
        mapped = torch.stack(mesh.geometry.position(at, points.T[..., None].unbind()), dim=-1).transpose(0, 1)
        return cls(dict(zip(MESH_AXES, lines, strict=True)), mapped.detach().squeeze(0))

    @property
    def shape(self) -> list[int]:
        return [len(line) for line in self.axes.values()]

    def positions(self) -> dict[str, Float[np.ndarray, "*sample xi eta"]]:
        """x and y, if they are not its axes."""
        points = self.points.unflatten(-2, self.shape).cpu().numpy()
        return {} if AXES[0] in self.axes else {name: points[..., axis] for axis, name in enumerate(AXES)}


def mean_positions(mesh: Mesh, lines: Sequence[Line], at: Point) -> dict[str, Float[np.ndarray, "xi eta"]]:
    """Those of a grid, in the mean over the μ of `at`. A Cartesian mesh has none."""
    if not isinstance(mesh, CurvedMesh):
        return {}
    positions = Grid.of(mesh, lines, at).positions()
    return {name: values.reshape(-1, *values.shape[-2:]).mean(axis=0) for name, values in positions.items()}


def corners_of(mesh: Mesh, parts: int, at: Point) -> Corners | None:
    """Of a curved mesh whose cells are split into so many parts along each axis."""
    lines = [np.append(np.linspace(edges[:-1], edges[1:], parts, endpoint=False).T, edges[-1]) for edges in mesh.edges]
    positions = mean_positions(mesh, lines, at)
    return (positions["x"], positions["y"]) if positions else None


def grid_points(axes: Sequence[Line]) -> Float[np.ndarray, "point axis"]:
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
    if is_curved(problem) and is_outside(problem, *lines):
        raise InputError("the gauge at x = {:.10g}, y = {:.10g} is outside the domain".format(*map(float, lines)))
    for axis, line, (low, high) in () if is_curved(problem) else zip(AXES, lines, problem.intervals, strict=False):
        if not low <= line <= high:
            raise InputError(
                f"the gauge at {axis} = {float(line):.10g} is outside the domain [{low:.10g}, {high:.10g}]"
            )
    return tuple(map(float, lines))
