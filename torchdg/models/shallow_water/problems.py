"""The built-in shallow water problems: the paper's flows over a bump and its vortex, and flow past a mound."""

import math
from collections.abc import Callable

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.dg.boundaries import Wall
from torchdg.equations.calculus import derivative
from torchdg.equations.point import Field, Point, State
from torchdg.models.shallow_water.equation import InflowDischarge, OutflowDepth, ShallowWater
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox

LENGTH, WIDTH, OUTLET_DEPTH = 4.0, 2.0, 1.0


class _FlowOverBump(Problem):
    """The bed is Z = β·ω(α(x − ½)), with ω(s) = exp(−50s²)/4."""

    equation: ShallowWater
    domain = (0.0, 1.0)
    final_time = 0.05
    convergence_cells: tuple[int, ...] = (20, 40, 80, 160, 320)
    network_outputs = 1
    takes_paper_step = True

    def __init__(self) -> None:
        self.equation = ShallowWater(self.slope)

    def bottom(self, at: Point) -> Field:
        return at.beta / 4 * (-50 * (at.alpha * (at.x - 0.5)) ** 2).exp()

    def slope(self, at: Point) -> State:
        return (-100 * at.alpha**2 * (at.x - 0.5) * self.bottom(at),)

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """(1 − Fr²)·h′ + Z′: the momentum equation divided by gh."""
        (h, _), (h_slope, _) = derivative(state, at)
        return ((1 - at.Q0**2 / (self.equation.gravity * h**3)) * h_slope + self.slope(at)[0],)

    def _critical_depth(self, at: Point) -> Field:
        return (at.Q0**2 / self.equation.gravity) ** (1 / 3)


class SubcriticalFlow(_FlowOverBump):
    """Subcritical flow over a Gaussian bump, with the depth h0 at x = 0."""

    name = "shallow-water-subcritical"
    parameters = ParameterBox(alpha=(0.5, 1.5), beta=(0.5, 1.5), h0=(2.0, 3.0), Q0=(3.0, 4.0))

    def boundary_value(self, at: Point) -> State:
        return at.h0, at.Q0

    def steady_state(self, at: Point) -> State:
        still = at.Q0 == 0
        critical = self._critical_depth(at.replace(Q0=torch.where(still, 1.0, at.Q0)))
        excess = torch.where(still, 1.0, self._head(at) / critical - 1.5)
        depth = critical * _depth_ratio(excess.sqrt() * (at.h0 - critical).sign())
        return torch.where(still, self._head(at), depth), at.Q0

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        # The bed is highest at the crest or, under a hollow, at the ends.
        head = self._head(at.replace(x=at.h0.new_tensor([[0.0], [0.5]]))).amin(dim=0)
        return (at.h0 > 0) & (head > 1.5 * self._critical_depth(at))

    def why_no_steady_state(self, at: Point) -> str:
        if bool(at.h0 <= 0):
            return "the depth h0 must be above zero"
        return "the flow is choked: it has too little energy to pass the bump. Lower beta, or change h0 or Q0"

    def network_inputs(self, at: Point) -> State:
        # By the steady equation, dh/dZ depends on h and Q0 alone: x, α and β matter only through Z.
        return self._rise(at), at.h0, at.Q0

    def ansatz(self, outputs: State, at: Point) -> State:
        return at.h0 + self._rise(at) * outputs[0], at.Q0

    def _rise(self, at: Point) -> Field:
        return self.bottom(at) - self.bottom(at.replace(x=torch.zeros_like(at.h0)))

    def _head(self, at: Point) -> Field:
        """The specific energy h + Q²/2gh², by Bernoulli's law."""
        return at.h0 + at.Q0**2 / (2 * self.equation.gravity * at.h0**2) - self._rise(at)


class CompactSubcriticalFlow(SubcriticalFlow):
    """Subcritical flow over a bump of compact support."""

    name = "shallow-water-subcritical-compact"
    enriched_nodes = 16  # the bump is not analytic, so quadrature converges slowly
    _HALF_WIDTH = 0.15

    def bottom(self, at: Point) -> Field:
        return at.beta / 4 * (1 - 1 / self._gap(at)).exp()

    def slope(self, at: Point) -> State:
        gap_slope = -2 * (at.alpha / self._HALF_WIDTH) ** 2 * (at.x - 0.5)
        return (self.bottom(at) * gap_slope / self._gap(at) ** 2,)

    def _gap(self, at: Point) -> Field:
        # At the floor the exponential underflows to zero, in float32 and float64 alike.
        return (1 - (at.alpha * (at.x - 0.5) / self._HALF_WIDTH) ** 2).clamp(min=1e-3)


class SupercriticalFlow(SubcriticalFlow):
    """Supercritical flow over a Gaussian bump, with the depth h0 at x = 0."""

    name = "shallow-water-supercritical"
    parameters = ParameterBox(alpha=(0.5, 1.5), beta=(0.5, 1.5), h0=(0.5, 0.75), Q0=(4.0, 5.0))


class TranscriticalFlow(_FlowOverBump):
    """Flow that turns from sub- to supercritical at the crest of a Gaussian bump."""

    name = "shallow-water-transcritical"
    parameters = ParameterBox(alpha=(0.75, 1.25), beta=(0.5, 1.5), Q0=(2.0, 3.0))
    convergence_cells = (40, 80, 160, 320, 640)

    def steady_state(self, at: Point) -> State:
        critical = self._critical_depth(at)
        return critical * _depth_ratio(-self._root_of_drop(at) / critical.sqrt()), at.Q0

    def why_no_steady_state(self, at: Point) -> str:
        return "critical flow at the crest needs a bump (beta > 0) and a discharge (Q0 ≠ 0)"

    def network_inputs(self, at: Point) -> State:
        return self._root_of_drop(at), at.Q0

    def ansatz(self, outputs: State, at: Point) -> State:
        # Critical at the crest. The minus sign starts training on the branch where the depth falls.
        return self._critical_depth(at) * (self._root_of_drop(at) * (outputs[0] - 1)).exp(), at.Q0

    def _root_of_drop(self, at: Point) -> Field:
        """±√(Z(½) − Z(x)), negative upstream of the crest: a smooth function of x."""
        s = math.sqrt(50) * at.alpha.abs() * (at.x - 0.5)
        square = (s * s).clamp(min=1e-18)
        return s * (at.beta / 4 * -torch.expm1(-square) / square).sqrt()


def _depth_ratio(sigma: Field) -> Field:
    """The root η = h/h_critical of η + 1/2η² = 3/2 + σ²: subcritical for σ > 0, supercritical for σ < 0.

    This form of the cubic's trigonometric solution is smooth through σ = 0, where the two roots meet.
    """
    a = 2 / 3 * sigma**2
    angle = 2 * torch.atan(sigma * (2 + a * (2 + 2 / 3 * a)).sqrt())
    return (1 + a) / 2 * (1 + 2 * torch.cos((math.pi - angle) / 3))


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
    takes_paper_step = True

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


class FlowPastMound(Problem):
    """Flow with friction past a mound in a walled channel, in two dimensions. Only its boundaries are given."""

    name = "shallow-water-mound"
    equation: ShallowWater
    domain = ((0.0, LENGTH), (0.0, WIDTH))
    parameters = ParameterBox(discharge=(0.5, 1.0), height=(0.1, 0.25), manning=(0.02, 0.04))
    boundaries = {  # noqa: RUF012
        "left": InflowDischarge(lambda at: at.discharge),
        "right": OutflowDepth(OUTLET_DEPTH),
        "bottom": Wall(),
        "top": Wall(),
    }
    final_time = 2.0
    cells = (20, 10)
    degrees = (1,)
    convergence_cells = ((10, 5), (20, 10), (40, 20))
    enriched_nodes = 5

    def __init__(self) -> None:
        self.equation = ShallowWater(self.slope, dimension=2, friction=True)

    def bottom(self, at: Point) -> Field:
        return at.height * (-4 * ((at.x - 2) ** 2 + (at.y - 0.8) ** 2)).exp()

    def slope(self, at: Point) -> State:
        factor = -8 * self.bottom(at)
        return factor * (at.x - 2), factor * (at.y - 0.8)

    def network_inputs(self, at: Point) -> State:
        return at.x, at.y, at.discharge**2, at.height, at.manning**2, self.bottom(at)

    def ansatz(self, outputs: State, at: Point) -> State:
        # The surface is smooth where the bed is not, and what the mound does to the flow grows with its height.
        along, across = at.x / LENGTH, at.y / WIDTH
        dip = at.height * outputs[0] / self.equation.gravity
        level = OUTLET_DEPTH + at.discharge**2 * (1 - along) * (at.manning**2 * LENGTH + 2 * dip)
        swell = at.discharge * at.height
        return (
            level - self.bottom(at),
            at.discharge + swell * outputs[1],
            4 * across * (1 - across) * swell * outputs[2],
        )
