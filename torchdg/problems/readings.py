"""A solution's variables at some points and times, and all that follows from them there."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.base import with_fields
from torchdg.equations.point import Field, Point, State, as_state
from torchdg.errors import InputError, unknown_name
from torchdg.problems.base import Problem
from torchdg.problems.definition import on_grid
from torchdg.problems.parameters import ensemble

Values = Float[Tensor, "... point"]
"""[sample, time, point]; or [point], for what depends on the place alone."""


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


def check_quantity(problem: Problem, name: str) -> None:
    """Refuse, before any work, a name that a reading would not know."""
    quantity_of(problem, name, *_any_state(problem))


def _any_state(problem: Problem) -> tuple[State, Point]:
    at = with_fields(problem.equation, on_grid(problem, ensemble(problem.parameters, problem.parameters.centre()), 2))
    return (torch.ones_like(at.x),) * len(problem.equation.variables), at.replace(t=at.x.new_zeros(1))
