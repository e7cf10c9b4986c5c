"""What each loss term measures at its points. Every misfit is dimensionless, and zero on the steady state."""

from typing import Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_modules.tape import Inputs, Tape
from torchdg.dg.boundaries import SIDES, Periodic, prescribed_values
from torchdg.equations.base import with_fields
from torchdg.equations.point import AXES, Point, State, as_field, expand
from torchdg.priors.network import Prior
from torchdg.problems.base import steady_state_of
from torchdg.problems.steady_state import Scales

Points = dict[str, Float[Tensor, " point"]]
"""Coordinates and parameters by name and, under `TARGET` + a variable's name, its wanted values."""

TARGET = "target:"


class Misfit(Protocol):
    """Made once for a batch of points, and then called with many weights."""

    def __call__(self, tape: Tape) -> State: ...


def point_of(points: Points) -> Point:
    return Point({name: value for name, value in points.items() if not name.startswith(TARGET)})


class ResidualMisfit:
    """For a residual that needs only the state and its slopes at each point, as the derived one does."""

    def __init__(self, prior: Prior, points: Points) -> None:
        self.problem, self.inputs = prior.problem, Inputs.of(prior, point_of(points), with_slopes=True)

    def __call__(self, tape: Tape) -> State:
        return expand(list(self.problem.residual(tape.state(self.inputs), self.inputs.at)), self.inputs.at)


class TargetMisfit:
    def __init__(self, prior: Prior, scales: Scales, points: Points) -> None:
        self.inputs, self.sizes = Inputs.of(prior, point_of(points), with_slopes=False), scales.size
        self.targets = [points.get(TARGET + name) for name in prior.problem.equation.variables]

    def __call__(self, tape: Tape) -> State:
        columns = zip(tape.state(self.inputs)(self.inputs.at), self.targets, self.sizes, strict=True)
        return tuple((u - target) / size for u, target, size in columns if target is not None)


class BoundaryMisfit:
    """A condition is met where the state that it puts outside is the one inside."""

    def __init__(self, prior: Prior, scales: Scales, side: str, points: Points) -> None:
        problem, face, at = prior.problem, SIDES[side], point_of(points)
        self.equation, self.boundary, self.face = problem.equation, steady_state_of(problem).conditions()[face], face
        self.inputs, self.sizes, self.opposite = Inputs.of(prior, at, with_slopes=False), scales.size, None
        if isinstance(self.boundary, Periodic):
            end = torch.full_like(at.x, problem.intervals[face[0]][1 - face[1]])
            self.opposite = Inputs.of(prior, at.replace(**{AXES[face[0]]: end}), with_slopes=False)
        at = with_fields(self.equation, at).replace(t=as_field(0.0, at))
        self.data = prescribed_values(self.boundary, self.equation, at, problem.steady_state)
        self.at = at.replace(**self.boundary.fields(self.equation, self.data, at, face))

    def __call__(self, tape: Tape) -> State:
        inside = expand(tape.state(self.inputs)(self.inputs.at), self.at)
        if self.opposite is None:
            outside = self.boundary.ghost_state(self.equation, inside, self.data, self.at, self.face)
        else:
            outside = tape.state(self.opposite)(self.opposite.at)
        return tuple((beyond - u) / size for beyond, u, size in zip(outside, inside, self.sizes, strict=True))
