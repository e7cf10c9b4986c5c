"""A channel with a tabulated bed and Manning friction."""

import hashlib
from collections.abc import Callable

import torch
from scipy.interpolate import CubicSpline, PchipInterpolator
from torch import Tensor

from torchdg.discretization.boundaries import Dirichlet, ZeroGradient
from torchdg.equations.base import with_fields
from torchdg.equations.calculus import derivative
from torchdg.equations.point import Field, Point, State
from torchdg.problems.base import Problem
from torchdg.problems.definition import at_anchor
from torchdg.problems.parameters import ParameterBox
from torchdg.problems.piecewise import Column, Piecewise
from torchdg.water.boundaries import InflowDischarge, OutflowDepth
from torchdg.water.equation import ShallowWater

INTERPOLATIONS = {"spline": CubicSpline, "monotone": PchipInterpolator}


class Channel(Problem):
    """Flow towards rising x. `downstream_depth` makes it subcritical, `upstream_depth` supercritical."""

    name = "channel"
    equation: ShallowWater
    cells = 50
    convergence_cells = (25, 50, 100, 200)
    network_outputs = 1

    def __init__(
        self,
        x: Column,
        z: Column,
        parameters: ParameterBox,
        *,
        gravity: float,
        interpolation: str,
        inflow: Callable[[Point], Field] | None,
    ) -> None:
        self.parameters = parameters
        self.domain, self.breakpoints = (float(x[0]), float(x[-1])), x.tolist()
        self.subcritical = "downstream_depth" in parameters.names
        self.anchor = "right" if self.subcritical else "left"
        self._mean_slope = float((z[-1] - z[0]) / (x[-1] - x[0]))
        relief = INTERPOLATIONS[interpolation](x, z - z[0])
        self._height, self._slope = Piecewise(relief), Piecewise(relief.derivative())
        self.equation = ShallowWater(lambda at: (self._slope(at.x),), gravity=gravity, friction=True)
        table = " ".join(f"{value:.9e}" for value in (*x, *(z - z[0]), gravity))
        self._signature = hashlib.sha256(f"{table} {interpolation} {self.anchor}".encode()).hexdigest()[:16]

        discharge = inflow or (lambda at: at.discharge)
        if self.subcritical:
            self.boundaries = {"left": InflowDischarge(discharge), "right": OutflowDepth(self._end_depth)}
        else:
            self.boundaries = {
                "left": Dirichlet(lambda at: (self._end_depth(at), discharge(at))),
                "right": ZeroGradient(),
            }
        depth, flow = (
            float(parameters.centre()[0, parameters.names.index(n)]) for n in (self._depth_name, "discharge")
        )
        # The time that a wave takes to cross.
        self.final_time = float(f"{(x[-1] - x[0]) / (abs(flow) / depth + (gravity * depth) ** 0.5):.2g}")

    @property
    def signature(self) -> str:
        return self._signature

    def boundary_value(self, at: Point) -> State:
        # A depth in the other regime cannot be imposed at this end.
        depth = self._end_depth(at)
        valid = (depth > 0) & (at.manning >= 0) & (self._is_subcritical(at) == self.subcritical)
        return torch.where(valid & (at.discharge >= 0), depth, torch.nan), at.discharge

    def why_no_steady_state(self, at: Point) -> str:
        if not (self._end_depth(at) > 0 and at.manning >= 0 and at.discharge >= 0):
            return f"{self._depth_name} must be above zero, and discharge and manning zero or more"
        if bool(self._is_subcritical(at)) != self.subcritical:
            critical = float(at.discharge**2 / self.equation.gravity) ** (1 / 3)
            side, other = ("above", "upstream_depth") if self.subcritical else ("below", "downstream_depth")
            return f"{self._depth_name} must be {side} the critical depth, {critical:.4g}; else give {other}"
        return super().why_no_steady_state(at)

    def network_inputs(self, at: Point) -> State:
        relief = self._height(at.x) - self._mean_slope * (at.x - self.intervals[0][0])
        return *super().network_inputs(at), relief

    def ansatz(self, outputs: State, at: Point) -> State:
        (low, high), anchor = self.intervals[0], at_anchor(self, at).x
        return self._end_depth(at) * ((at.x - anchor).abs() / (high - low) * outputs[0]).exp(), at.discharge

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """The momentum equation over gh: (1 − Fr²)·h′ + Z′ + the friction slope."""
        u, (depth_slope, _) = derivative(state, at)
        stiffness, force = self._momentum_balance(u, at)
        (low, high), depth = self.intervals[0], self._end_depth(at)
        return ((stiffness * depth_slope - force) / (self.equation.gravity * u[0]) * (high - low) / depth,)

    def _steady_slope(self, u: State, at: Point) -> State:
        stiffness, force = self._momentum_balance(u, at)
        return force / stiffness, torch.zeros_like(force)

    def _momentum_balance(self, u: State, at: Point) -> tuple[Field, Field]:
        """a and b in a·h′ = b."""
        force = torch.as_tensor(self.equation.source(u, with_fields(self.equation, at))[1])
        return self.equation.gravity * u[0] - (u[1] / u[0]) ** 2, force

    @property
    def _depth_name(self) -> str:
        return "downstream_depth" if self.subcritical else "upstream_depth"

    def _end_depth(self, at: Point) -> Field:
        return at[self._depth_name]

    def _is_subcritical(self, at: Point) -> Tensor:
        return at.discharge**2 < self.equation.gravity * self._end_depth(at) ** 3
