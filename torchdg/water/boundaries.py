"""Boundary conditions that only shallow water has."""

from collections.abc import Callable, Sequence

import torch

from torchdg.discretization.boundaries import Boundary, StateFunction
from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State
from torchdg.errors import InputError
from torchdg.water.equation import ShallowWater


class _ShallowWaterBoundary(Boundary):
    def __init__(self, value: float | Callable[[Point], Field | float]) -> None:
        self.value = value

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, ShallowWater):
            raise InputError(f"{type(self).__name__} is for shallow water, not {type(equation).__name__}")

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return (self.value(at) if callable(self.value) else self.value,)


class InflowDischarge(_ShallowWaterBoundary):
    """Subcritical inflow: the discharge along the axis is `value`, a number or a function of `at`."""

    def outside(self, equation: Equation, inside: State, data: State, at: Point, axis: int) -> State:
        return tuple(data[0] if index == 1 + axis else value for index, value in enumerate(inside))


class OutflowDepth(_ShallowWaterBoundary):
    """The depth is `value`, a number or a function of `at`, unless the flow there is supercritical."""

    def outside(self, equation: Equation, inside: State, data: State, at: Point, axis: int) -> State:
        slowest, fastest = equation.wave_speeds(inside, at, axis)
        subcritical = torch.as_tensor(slowest * fastest < 0)
        return torch.where(subcritical, data[0], inside[0]), *inside[1:]
