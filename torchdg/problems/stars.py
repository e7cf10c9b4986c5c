"""The paper's Euler–Poisson problems: stars in hydrostatic equilibrium, with ρ(0) = 1."""

import math
from collections.abc import Callable

import torch

from torchdg.discretization.boundaries import Dirichlet, Wall
from torchdg.equations.calculus import derivative
from torchdg.equations.euler_poisson import EulerPoisson
from torchdg.equations.point import Field, Point, State, memoized
from torchdg.problems.base import Problem
from torchdg.problems.ode import Trajectory, integrate
from torchdg.problems.parameters import ParameterBox


class _Star(Problem):
    """At rest, p′/ρ = −Gm/r² and m′ = 4πr²ρ. Each pressure law writes p′/ρ as aρ′ + b."""

    equation: EulerPoisson
    domain = (0.0, 1.0)
    boundaries = {"left": Wall()}  # noqa: RUF012
    study_boundaries = Dirichlet()  # the paper's choice. It would absorb a wave that reaches the centre
    final_time = 0.01
    cells = 10
    network_outputs = 1

    def boundary_value(self, at: Point) -> State:
        return self._at_rest(torch.ones_like(at.kappa), at)

    def steady_state(self, at: Point) -> State:
        def slope(r: Field, y: State) -> State:
            rho, mass = y
            a, b = self._pressure_gradient(rho, at.replace(x=r))
            return -(self.equation.gravity * mass / r**2 + b) / a, 4 * math.pi * r**2 * rho

        def compute() -> Trajectory:
            centre = torch.stack([torch.ones_like(at.kappa), torch.zeros_like(at.kappa)])
            return integrate(slope, centre, *self.intervals[0])

        return self._at_rest(memoized(at, (self, "star", torch.is_grad_enabled()), compute)(at.x)[0], at)

    def has_steady_state(self, at: Point) -> torch.Tensor:
        return super().has_steady_state(at) & (at.kappa > 0)

    def why_no_steady_state(self, at: Point) -> str:
        return "the density falls to zero inside the domain, or the pressure is not positive. Raise kappa"

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """(r²p′/ρ)′/r² + 4πGρ."""

        def density_and_force(at: Point) -> State:
            (rho,), (rho_slope,) = derivative(lambda at: state(at)[:1], at)
            a, b = self._pressure_gradient(rho, at)
            return rho, a * rho_slope + b

        (rho, force), (_, force_slope) = derivative(density_and_force, at)
        return (force_slope + 2 * force / at.x + 4 * math.pi * self.equation.gravity * rho,)

    def _pressure_gradient(self, rho: Field, at: Point) -> tuple[Field, Field | float]:
        raise NotImplementedError

    def _at_rest(self, rho: Field, at: Point) -> State:
        raise NotImplementedError


class PolytropicStar(_Star):
    """A self-gravitating gas sphere with p = κρ^γ."""

    name = "euler-poisson-polytropic"
    parameters = ParameterBox(kappa=(2.0, 5.0), gamma=(1.5, 3.5))
    default_mu = {"kappa": 2.0, "gamma": 2.5}  # noqa: RUF012

    def __init__(self) -> None:
        self.equation = EulerPoisson("polytropic")

    def has_steady_state(self, at: Point) -> torch.Tensor:
        return super().has_steady_state(at) & (at.gamma > 1)

    def why_no_steady_state(self, at: Point) -> str:
        return "gamma must be above 1" if bool(at.gamma <= 1) else super().why_no_steady_state(at)

    def network_inputs(self, at: Point) -> State:
        # The density is even in r.
        return at.x**2, 1 / at.kappa, at.gamma

    def ansatz(self, outputs: State, at: Point) -> State:
        return self._at_rest(1 + at.x**2 * outputs[0], at)

    def _pressure_gradient(self, rho: Field, at: Point) -> tuple[Field, float]:
        return at.kappa * at.gamma * ((at.gamma - 2) * rho.log()).exp(), 0.0

    def _at_rest(self, rho: Field, at: Point) -> State:
        return rho, torch.zeros_like(at.kappa), at.kappa * (at.gamma * rho.log()).exp() / (at.gamma - 1)


class TemperatureStar(_Star):
    """A self-gravitating gas sphere with p = κρ·exp(−αr)."""

    name = "euler-poisson-temperature"
    parameters = ParameterBox(kappa=(2.0, 5.0), alpha=(0.5, 1.5))
    default_mu = {"kappa": 3.5, "alpha": 0.5}  # noqa: RUF012

    def __init__(self) -> None:
        self.equation = EulerPoisson("temperature")

    def network_inputs(self, at: Point) -> State:
        return at.x, 1 / at.kappa, at.alpha

    def ansatz(self, outputs: State, at: Point) -> State:
        # ρ′(0) = α, because the pressure is flat at the centre.
        return self._at_rest((at.alpha * at.x + at.x**2 * outputs[0]).exp(), at)

    def _pressure_gradient(self, rho: Field, at: Point) -> tuple[Field, Field]:
        thermal = at.kappa * (-at.alpha * at.x).exp()
        return thermal / rho, -at.alpha * thermal

    def _at_rest(self, rho: Field, at: Point) -> State:
        return rho, torch.zeros_like(at.kappa), at.kappa * (-at.alpha * at.x).exp() * rho
