"""The points, grids and gauges that users name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.mesh import Mesh
from torchdg.equations.point import AXES
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.writers.data import Line

Gauges = dict[str, tuple[float, ...]]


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
