"""Boundary conditions that only shallow water has."""

from collections.abc import Callable, Sequence

import torch

from torchdg.discretization.boundaries import Boundary, StateFunction
from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State
from torchdg.errors import InputError
from torchdg.water.equation import ShallowWater

Value = float | Callable[[Point], Field | float]


class _ShallowWaterBoundary(Boundary):
    def __init__(self, value: Value) -> None:
        self.value = value

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, ShallowWater):
            raise InputError(f"{type(self).__name__} is for shallow water, not {type(equation).__name__}")

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return (_evaluated(self.value, at),)


class InflowDischarge(_ShallowWaterBoundary):
    """Subcritical inflow: the discharge along the axis is `value`, a number or a function of `at`.

    In 2D an inflow needs a second condition: `tangential` is the discharge along the side. Without it, that is the
    one inside; but zero where the boundaries must fix a steady state.
    """

    def __init__(self, value: Value, tangential: Value | None = None) -> None:
        self.value, self.tangential = value, tangential

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return [_evaluated(value, at) for value in (self.value, self.tangential) if value is not None]

    def outside(self, equation: Equation, inside: State, data: State, at: Point, axis: int) -> State:
        prescribed = dict(zip((1 + axis, 2 - axis), data, strict=False))
        return tuple(prescribed.get(index, value) for index, value in enumerate(inside))

    def well_posed(self) -> Boundary:
        return InflowDischarge(self.value, 0.0) if self.tangential is None else self


class OutflowDepth(_ShallowWaterBoundary):
    """The depth is `value`, a number or a function of `at`, unless the flow there is supercritical."""

    def outside(self, equation: Equation, inside: State, data: State, at: Point, axis: int) -> State:
        slowest, fastest = equation.wave_speeds(inside, at, axis)
        subcritical = torch.as_tensor(slowest * fastest < 0)
        return torch.where(subcritical, data[0], inside[0]), *inside[1:]


def _evaluated(value: Value, at: Point) -> Field | float:
    return value(at) if callable(value) else value
