"""The Euler–Poisson equations in spherical symmetry, and the paper's stars in hydrostatic equilibrium."""

import math
from collections.abc import Callable
from typing import Literal

import torch

from torchdg._utils.limits import check_choice, check_number
from torchdg.dg.boundaries import Dirichlet, Wall
from torchdg.equations.base import Equation
from torchdg.equations.calculus import derivative
from torchdg.equations.point import Field, Point, State, memoized
from torchdg.errors import InputError
from torchdg.models.euler import GAS_NAMES
from torchdg.problems.base import Problem
from torchdg.problems.parameters import ParameterBox
from torchdg.steady.ode import Trajectory, integrate

PressureLaw = Literal["polytropic", "temperature", "ideal-gas"]


class EulerPoisson(Equation):
    """∂ₜu + ∂ᵣF = −(2/r)·(Q, Q²/ρ, (E + p)Q/ρ) − (0, ρ, Q)·Gm/r², for u = (`rho`, `Q`, `E`) and r = `at.x`.

    F is the Euler flux, and m(r) = ∫₀ʳ 4πs²ρ ds is integrated from the current density at every stage.

    Args:
        law: The pressure. `polytropic` is κρ^γ, with the parameters `kappa` and `gamma`. `temperature` is
            κρ·exp(−αr), with the parameters `kappa` and `alpha`. `ideal-gas` is (γ − 1)(E − Q²/2ρ).
        gravity: G. Zero switches it off.
        gamma: The γ of the ideal gas.

    Raises:
        InputError: If the law is unknown, γ is not above 1, or G is negative.
    """

    variables = ("rho", "Q", "E")
    momentum = ("Q",)
    long_names = GAS_NAMES
    convex = True

    def __init__(self, law: PressureLaw, *, gravity: float = 1.0, gamma: float = 1.4) -> None:
        self.law = check_choice("pressure law", law, ("polytropic", "temperature", "ideal-gas"))
        self.gravity = check_number("gravity", gravity, allow_zero=True)
        self.gamma = check_number("gamma", gamma)
        if self.gamma <= 1:
            raise InputError(f"gamma must be above 1, not {gamma}")

    def pressure(self, u: State, at: Point) -> Field:
        rho, momentum, energy = u
        if self.law == "polytropic":
            return at.kappa * (at.gamma * rho.log()).exp()
        if self.law == "temperature":
            return at.kappa_temperature * rho
        return (self.gamma - 1) * (energy - 0.5 * momentum * (momentum / rho))

    def fields(self, at: Point) -> dict[str, Field]:
        # There is no pull at the centre.
        fields = {"pull_per_mass": self.gravity / torch.where(at.x == 0, torch.inf, at.x**2)}
        if self.law == "temperature":
            fields["kappa_temperature"] = at.kappa * (-at.alpha * at.x).exp()
        return fields

    def flux(self, u: State, at: Point, axis: int) -> State:
        rho, momentum, energy = u
        velocity, pressure = momentum / rho, self.pressure(u, at)
        return momentum, momentum * velocity + pressure, velocity * (energy + pressure)

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        exponent: Field | float = self.gamma
        if self.law != "ideal-gas":
            exponent = at.gamma if self.law == "polytropic" else 1.0
        velocity, sound = u[1] / u[0], (exponent * self.pressure(u, at) / u[0]).sqrt()
        return velocity - sound, velocity + sound

    def integrands(self, u: State, at: Point) -> dict[str, Field]:
        return {"mass": 4 * math.pi * at.x**2 * u[0]} if self.gravity else {}

    def geometric_source(self, u: State, at: Point) -> State:
        rho, momentum, energy = u
        velocity = -2 * (momentum / rho)
        return -2 * momentum, velocity * momentum, velocity * (energy + self.pressure(u, at))

    def source(self, u: State, at: Point) -> tuple[Field | float, ...]:
        if not self.gravity:
            return 0.0, 0.0, 0.0
        pull = -at.mass * at.pull_per_mass
        return 0.0, u[0] * pull, u[1] * pull

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return {"pressure": self.pressure(u, at), "velocity": u[1] / u[0]}

    def positive(self, u: State, at: Point) -> State:
        return (u[0], self.pressure(u, at)) if self.law == "ideal-gas" else (u[0],)


class _Star(Problem):
    """At rest, p′/ρ = −Gm/r² and m′ = 4πr²ρ. Each pressure law writes p′/ρ as aρ′ + b."""

    equation: EulerPoisson
    domain = (0.0, 1.0)
    boundaries = {"left": Wall()}  # noqa: RUF012
    study_boundaries = Dirichlet()  # the paper's choice. It would absorb a wave that reaches the centre
    final_time = 0.01
    cells = 10
    network_outputs = 1
    takes_paper_step = True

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
