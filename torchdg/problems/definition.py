"""What a problem must say, and the points of its domain at which it is asked."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.dg.boundaries import Boundary, Dirichlet, Periodic, checked_ghost, prescribed_values
from torchdg.dg.geometry import Curved, Geometry
from torchdg.equations.base import Equation, is_viscous, with_fields
from torchdg.equations.mapped import Mapped
from torchdg.equations.point import (
    AXES,
    Field,
    Point,
    State,
    StateFunction,
    as_field,
    as_state,
    expand,
    like,
    shaped_like,
    without_time,
)
from torchdg.errors import InputError
from torchdg.problems.parameters import ParameterBox, ensemble, survey
from torchdg.stencil import Face

Interval = tuple[float, float]
_VANISHING = 1e-3  # of a variable's largest value: below it, the prior cannot stand in for the constants; empirical
Hook = TypeVar("Hook", bound=Callable[..., object])

_DEFAULT_HOOKS: set[object] = set()


def default(hook: Hook) -> Hook:
    """Marks a method that a user may replace, for `has_own`."""
    _DEFAULT_HOOKS.add(hook)
    return hook


def has_own(problem: "Definition", hook: str) -> bool:
    return getattr(getattr(problem, hook), "__func__", None) not in _DEFAULT_HOOKS


class Definition:
    """The part of a `Problem` from which the rest is derived."""

    equation: Equation
    """An instance of the balance law."""
    domain: Interval | tuple[Interval, Interval]
    """`(low, high)`, or in 2D two such pairs. With a `mapping`, it is the rectangle that is mapped."""
    parameters: ParameterBox
    """The box of μ."""

    name: str = ""
    """In titles and results, and what a prior file must match. By default the class name; a subclass inherits it."""

    anchor: str = "left"
    """The end, `left` or `right`, at which `boundary_value` holds."""

    breakpoints: Sequence[float] = ()
    """1D: where the source has kinks."""

    boundaries: Boundary | Mapping[str, Boundary] = Dirichlet()
    """One condition, or a dict for some of `left`, `right`, `bottom` and `top`; the rest hold the steady state."""

    reference_cells: int | Sequence[int] | None = None
    """The mesh of a reference that has to be computed. By default torchdg chooses one."""

    final_time: float = 0.1
    """That of a solve or a study, by default."""

    prior_depends_on_time: bool = False
    """Whether its prior is the whole solution from `initial_state` up to `final_time`, and not a steady state."""

    @default
    def boundary_value(self, at: Point) -> Sequence[Field | float]:
        """The steady state at the `anchor`."""
        raise InputError(f"{self.name} needs a method boundary_value(self, at) or steady_state(self, at)")

    def steady_state(self, at: Point) -> Sequence[Field | float]:
        raise NotImplementedError

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        raise NotImplementedError

    @default
    def initial_state(self, at: Point) -> Sequence[Field | float]:
        """The state that a solve starts from: by default the steady state."""
        return self.steady_state(without_time(at))

    @default
    def exact_solution(self, at: Point) -> Sequence[Field | float]:
        """With `prior_depends_on_time`: the solution at `at.t`. Without this method, a finer solve is the reference."""
        raise InputError(f"{self.name} has no method exact_solution(self, at)")

    @default
    def mapping(self, xi: Field, eta: Field, at: Point) -> Sequence[Field | float]:
        """2D: the physical x and y of the point (xi, eta) of `domain`. `at` has the parameters."""
        return xi, eta

    @property
    def intervals(self) -> tuple[Interval, ...]:
        bounds = torch.tensor(self.domain, dtype=torch.float64).reshape(-1, 2).tolist()
        return tuple((low, high) for low, high in bounds)

    @property
    def dimension(self) -> int:
        return len(self.intervals)


def lacks_reference(problem: Definition) -> bool:
    """Whether its prior depends on time, and only a finer solve can say what that should be."""
    return problem.prior_depends_on_time and not has_own(problem, "exact_solution")


def is_curved(problem: Definition) -> bool:
    return has_own(problem, "mapping") and callable(problem.mapping)


def geometry_of(problem: Definition) -> Geometry:
    if not is_curved(problem):
        return Geometry(problem.intervals)
    return Curved(problem.intervals, problem.mapping, ensemble(problem.parameters, problem.parameters.centre()))


def is_outside(problem: Definition, x: Float[Tensor, " point"], y: Float[Tensor, " point"]) -> Bool[Tensor, " point"]:
    """Of a curved domain, for every one of some μ that span the box."""
    at = ensemble(problem.parameters, survey(problem.parameters))
    with torch.no_grad():
        return geometry_of(problem).unmapped(at, (x[:, None], y[:, None]))[0].isnan().all(dim=1)


def equation_across_boundaries(problem: Definition) -> Equation:
    """As a condition sees it `on_boundary`: there, the boundary's axis stands for its normal."""
    return Mapped(problem.equation) if is_curved(problem) else problem.equation


def lengths_of(problem: Definition) -> list[float]:
    """Physical ones."""
    return geometry_of(problem).lengths


def extents_of(problem: Definition) -> dict[str, Interval]:
    """The coordinates that its prior depends on, with the range of each in `domain` and in time."""
    in_time = {"t": (0.0, problem.final_time)} if problem.prior_depends_on_time else {}
    return dict(zip(AXES, problem.intervals, strict=False)) | in_time


def ends_from_anchor(problem: Definition) -> Interval:
    """1D: the anchor, and the other end."""
    low, high = problem.intervals[0]
    return (low, high) if problem.anchor == "left" else (high, low)


def at_anchor(problem: Definition, at: Point) -> Point:
    return at.replace(x=as_field(ends_from_anchor(problem)[0], at))


def distance_from_anchor(problem: Definition, at: Point) -> Field:
    """1D: as a fraction of the domain."""
    start, stop = ends_from_anchor(problem)
    return (at.x - start) / (stop - start)


def on_grid(problem: Definition, at: Point, count: int) -> Point:
    """`at` on a regular grid with `count` points per axis, flattened to [point, 1]; or on its image."""
    lines = [torch.linspace(low, high, count, dtype=torch.float64) for low, high in problem.intervals]
    grid = torch.meshgrid(*lines, indexing="ij")
    at = at.replace(**{name: line.reshape(-1, 1).to(like(at)) for name, line in zip(AXES, grid, strict=False)})
    return geometry_of(problem).mapped(at)


def at_centre(problem: Definition, count: int) -> Point:
    """The centre of the box, on such a grid."""
    return on_grid(problem, ensemble(problem.parameters, problem.parameters.centre()), count)


def on_boundary(problem: Definition, at: Point, face: Face, count: int) -> Point:
    """`at` on `count` points along one boundary, [point, 1]."""
    lines = [torch.linspace(low, high, count, dtype=torch.float64) for low, high in problem.intervals]
    lines[face[0]].fill_(problem.intervals[face[0]][face[1]])
    at = at.replace(**{name: line[:, None].to(like(at)) for name, line in zip(AXES, lines, strict=False)})
    return geometry_of(problem).on_boundary(at, face)


def boundary_responses(problem: Definition, boundaries: Mapping[Face, Boundary], u: State, at: Point) -> list[Field]:
    """What each condition makes of a state, [point, sample], if that were on its boundary."""
    equation, responses = equation_across_boundaries(problem), list[Field]()
    for face, boundary in boundaries.items():
        side = with_fields(equation, on_boundary(problem, at, face, len(at.x)))
        data = prescribed_values(boundary, equation, side, problem.steady_state)
        side = side.replace(**boundary.fields(equation, data, side, face))
        responses += checked_ghost(boundary, equation, u, data, side, face)
        if is_viscous(equation) and not isinstance(boundary, Periodic):
            flux = boundary.viscous_flux(equation, u, [u] * problem.dimension, data, side, face)
            responses += shaped_like(u, [*boundary.viscous_state(equation, u, data, side, face), *flux])
    return responses


def boundary_fields(problem: Definition, at: Point) -> State:
    given = has_own(problem, "boundary_value")
    values = (problem.boundary_value if given else problem.steady_state)(at_anchor(problem, at))
    return as_state(values, at, problem.equation.variables, "the boundary value")


def steady_fields(problem: Definition, at: Point) -> State:
    """The steady state, each variable at the full shape of `at`."""
    return expand(as_state(problem.steady_state(at), at, problem.equation.variables, "the steady state"), at)


@torch.no_grad()
def shapes_of(problem: Definition, function: StateFunction, device: torch.device) -> tuple[str, ...]:
    """Whether each variable of a prior is `constant`, `vanishing` somewhere, or `regular`.

    It is judged on a fixed survey of the box, so that a sample's basis does not depend on its batch.
    """
    at = ensemble(problem.parameters, survey(problem.parameters).to(device))
    at = on_grid(problem, at, 257 if problem.dimension == 1 else 17)
    at = without_time(with_fields(problem.equation, at))
    shapes = []
    for values in expand(as_state(function(at), at, problem.equation.variables, "the prior"), at):
        values = values[:, values.isfinite().all(dim=0)]
        low, high = values.amin(dim=0), values.amax(dim=0)
        size = torch.maximum(low.abs(), high.abs())
        if not values.numel():
            shapes.append("regular")
        elif (high - low <= 1e-13 * size).all():
            shapes.append("constant")
        else:
            away_from_zero = (low > _VANISHING * size) | (high < -_VANISHING * size)
            shapes.append("regular" if away_from_zero.all() else "vanishing")
    return tuple(shapes)
