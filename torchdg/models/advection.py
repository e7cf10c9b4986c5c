"""Linear advection with a quadratic source, and the paper's problem for it."""

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox


class Advection(Equation):
    """∂ₜu + ∂ₓu = αu + βu², with the parameters `alpha` and `beta`.

    Args:
        reaction: Whether it has that source.
    """

    variables = ("u",)
    convex = True

    def __init__(self, *, reaction: bool = True) -> None:
        self.reaction = reaction

    def flux(self, u: State, at: Point, axis: int) -> State:
        return u

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[float, float]:
        return 1.0, 1.0

    def source(self, u: State, at: Point) -> tuple[Field | float]:
        return (u[0] * (at.alpha + at.beta * u[0]) if self.reaction else 0.0,)


class SteadyAdvection(Problem):
    """Advection with the source αu + βu², from the inflow value u0."""

    name = "advection"
    domain = (0.0, 1.0)
    parameters = ParameterBox(alpha=(0.5, 1.0), beta=(0.5, 1.0), u0=(0.1, 0.2))
    cells = 10
    degrees = (0, 1, 2, 3)
    enriched_nodes = 6
    takes_paper_step = True

    def __init__(self) -> None:
        self.equation = Advection()

    def boundary_value(self, at: Point) -> State:
        return (at.u0,)

    def steady_state(self, at: Point) -> State:
        return (at.u0 * (at.alpha * at.x).exp() / _denominator(at),)

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        # The denominator is monotone in x, so a pole shows at the right end.
        at = at.replace(x=torch.full_like(at.u0, self.intervals[0][1]))
        return (_denominator(at) > 0) & self.steady_state(at)[0].isfinite()

    def why_no_steady_state(self, at: Point) -> str:
        return "u grows without bound inside the domain. Lower u0, alpha or beta"

    def ansatz(self, outputs: State, at: Point) -> State:
        return (at.u0 + at.x * outputs[0],)


def _denominator(at: Point) -> Tensor:
    alpha = torch.where(at.alpha == 0, 1e-15, at.alpha)
    return 1 - at.beta * at.u0 * torch.expm1(alpha * at.x) / alpha
