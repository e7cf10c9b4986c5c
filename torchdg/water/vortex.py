"""The paper's 2D shallow water problem."""

from collections.abc import Callable

import torch

from torchdg.equations.calculus import derivative
from torchdg.equations.point import Field, Point, State
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox
from torchdg.water.equation import ShallowWater


class SteadyVortex(Problem):
    """A vortex around a round Gaussian bump, in two dimensions."""

    name = "shallow-water-2d"
    equation: ShallowWater
    domain = ((-3.0, 3.0), (-3.0, 3.0))
    parameters = ParameterBox(alpha=(0.25, 0.75), Gamma=(0.1, 0.4), r0=(0.5, 1.25))
    final_time = 0.01
    cells = 25
    convergence_cells = (20, 40, 80, 160, 320)
    enriched_nodes = 5
    network_outputs = 2

    def __init__(self) -> None:
        self.equation = ShallowWater(self.slope, dimension=2)

    def bottom(self, at: Point) -> Field:
        return at.Gamma * (at.alpha * (at.r0**2 - at.x**2 - at.y**2)).exp()

    def slope(self, at: Point) -> State:
        factor = -2 * at.alpha * self.bottom(at)
        return factor * at.x, factor * at.y

    def steady_state(self, at: Point) -> State:
        bottom = self.bottom(at)
        rotation = at.alpha * bottom * bottom
        return _swirl(2 - bottom - rotation * bottom * bottom / (8 * self.equation.gravity), rotation, at)

    def why_no_steady_state(self, at: Point) -> str:
        return "the bump rises out of the water. Lower Gamma, alpha or r0"

    def network_inputs(self, at: Point) -> State:
        # The bed height stands for the radius, on which alone the depth and the rotation depend.
        return self.bottom(at), at.alpha, at.Gamma, at.r0

    def ansatz(self, outputs: State, at: Point) -> State:
        bottom = self.bottom(at)
        return _swirl(2 + bottom * outputs[0], bottom * outputs[1], at)

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """∂ᵣ(h + Z) − v²/gr, taken on the x axis. It holds for any swirl v: the data loss picks one."""
        at = at.replace(x=torch.hypot(at.x, at.y), y=torch.zeros_like(at.y))
        (depth, _, discharge), (depth_slope, _, _) = derivative(state, at)
        return (depth_slope + self.slope(at)[0] - (discharge / depth) ** 2 / (self.equation.gravity * at.x),)


def _swirl(depth: Field, rotation: Field, at: Point) -> State:
    discharge = depth * rotation
    return depth, at.y * discharge, -at.x * discharge
