"""What a problem must say, and the points of its domain at which it is asked."""

from collections.abc import Sequence

import torch

from torchdg.equations.base import Equation
from torchdg.equations.point import AXES, Field, Point, State, as_field, as_state, expand, like
from torchdg.errors import InputError
from torchdg.problems.parameters import ParameterBox

Interval = tuple[float, float]


class Definition:
    """The part of a `Problem` from which the rest is derived."""

    equation: Equation
    domain: Interval | tuple[Interval, Interval]
    parameters: ParameterBox

    name: str = ""
    """What a prior file must match. It defaults to the class name, and a subclass inherits it."""

    anchor: str = "left"
    """The end, `left` or `right`, at which `boundary_value` holds."""

    breakpoints: Sequence[float] = ()
    """1D: where the source has kinks."""

    def boundary_value(self, at: Point) -> Sequence[Field | float]:
        """The steady state at the `anchor`."""
        raise InputError(f"{self.name} needs a method boundary_value(self, at) or steady_state(self, at)")

    def steady_state(self, at: Point) -> Sequence[Field | float]:
        raise NotImplementedError

    @property
    def intervals(self) -> tuple[Interval, ...]:
        bounds = torch.tensor(self.domain, dtype=torch.float64).reshape(-1, 2).tolist()
        return tuple((low, high) for low, high in bounds)

    @property
    def dimension(self) -> int:
        return len(self.intervals)


def ends_from_anchor(problem: Definition) -> Interval:
    """1D: the anchor, and the other end."""
    low, high = problem.intervals[0]
    return (low, high) if problem.anchor == "left" else (high, low)


def at_anchor(problem: Definition, at: Point) -> Point:
    return at.replace(x=as_field(ends_from_anchor(problem)[0], at))


def on_grid(problem: Definition, at: Point, count: int) -> Point:
    """`at` on a regular grid with `count` points per axis, flattened to [point, 1]."""
    lines = [torch.linspace(low, high, count, dtype=torch.float64) for low, high in problem.intervals]
    grid = torch.meshgrid(*lines, indexing="ij")
    return at.replace(**{name: line.reshape(-1, 1).to(like(at)) for name, line in zip(AXES, grid, strict=False)})


def boundary_fields(problem: Definition, at: Point) -> State:
    given = type(problem).boundary_value is not Definition.boundary_value
    values = (problem.boundary_value if given else problem.steady_state)(at_anchor(problem, at))
    return as_state(values, at, problem.equation.variables, "the boundary value")


def steady_fields(problem: Definition, at: Point) -> State:
    """The steady state, each variable at the full shape of `at`."""
    return expand(as_state(problem.steady_state(at), at, problem.equation.variables, "the steady state"), at)
