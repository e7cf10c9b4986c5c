"""The Euler equations of an ideal gas under uniform gravity, and an atmosphere at rest. Its units are SI."""

import math
from collections.abc import Sequence

import torch

from torchdg._utils.limits import check_integer, check_number
from torchdg.dg.boundaries import Wall
from torchdg.equations.base import Equation, motion, rotated
from torchdg.equations.point import Field, Point, State
from torchdg.errors import InputError
from torchdg.problems.base import CaseDetails, Problem
from torchdg.problems.parameters import ParameterBox

GAS_NAMES = {"rho": "density", "Q": "momentum", "Q1": "momentum along x", "Q2": "momentum along y", "E": "energy"}
GAS_CONSTANT = 287.0  # J/(kg·K)
STANDARD_PRESSURE = 1e5  # Pa: where the potential temperature is the temperature

_AIR = {"theta": (280.0, 320.0), "ground_pressure": (0.95e5, 1.05e5)}


class Euler(Equation):
    """The Euler equations: ∂ₜρ + ∇·Q = 0, ∂ₜQ + ∇·(Q⊗Q/ρ + p) = −ρg·e and ∂ₜE + ∇·((E + p)Q/ρ) = −gQ·e.

    The pressure is p = (γ − 1)(E − |Q|²/2ρ). The upward direction e is the last axis: y in 2D, and x in 1D. The
    variables are `rho`, `Q` or in 2D `Q1` and `Q2`, and `E`.

    Args:
        dimension: 1 or 2.
        gravity: g. Zero switches it off.
        gamma: The ratio of specific heats γ.

    Raises:
        InputError: If γ is not above 1, or g is negative.
    """

    long_names = GAS_NAMES
    convex = True

    def __init__(self, *, dimension: int = 2, gravity: float = 9.81, gamma: float = 1.4) -> None:
        self.gravity = check_number("gravity", gravity, allow_zero=True)
        self.gamma = check_number("gamma", gamma)
        if self.gamma <= 1:
            raise InputError(f"gamma must be above 1, not {gamma}")
        self.momentum = ("Q",) if check_integer("dimension", dimension, 1, 2) == 1 else ("Q1", "Q2")
        self.variables = ("rho", *self.momentum, "E")

    def pressure(self, u: State) -> Field:
        rho, *momentum, energy = u
        return (self.gamma - 1) * (energy - 0.5 * sum(part * part for part in momentum) / rho)

    def flux(self, u: State, at: Point, axis: int) -> State:
        rho, *momentum, energy = u
        velocity, pressure = momentum[axis] / rho, self.pressure(u)
        carried = [velocity * part for part in momentum]
        carried[axis] = carried[axis] + pressure
        return momentum[axis], *carried, velocity * (energy + pressure)

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        velocity, sound = u[1 + axis] / u[0], (self.gamma * self.pressure(u) / u[0]).sqrt()
        return velocity - sound, velocity + sound

    def normal_wave_speeds(self, u: State, at: Point, normal: Sequence[Field]) -> tuple[Field, Field]:
        return self.wave_speeds(rotated(u, normal, 1), at, 0)

    def source(self, u: State, at: Point) -> tuple[Field | float, ...]:
        return *[0.0] * len(self.momentum), -self.gravity * u[0], -self.gravity * u[-2]

    def relaxation_rate(self, u: State, at: Point) -> float:
        return 0.0  # gravity's Jacobian is nilpotent

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return {"pressure": self.pressure(u)} | motion([momentum / u[0] for momentum in u[1:-1]])

    def positive(self, u: State, at: Point) -> State:
        return u[0], self.pressure(u)


class Atmosphere(Problem):
    """Air at rest between walls, 1 km wide and high, with the potential temperature theta at every height."""

    name = "atmosphere"
    equation: Euler
    domain = ((0.0, 1000.0), (0.0, 1000.0))
    parameters = ParameterBox(**_AIR)
    boundaries = Wall()
    final_time = 1.0
    cells = 10
    degrees: tuple[int, ...] = (0, 1)
    convergence_cells = (5, 10, 20, 40)
    enriched_nodes = 4
    case_details = CaseDetails(
        {"x": "m", "y": "m", "t": "s", "rho": "kg/m3", "Q1": "kg/m2/s", "Q2": "kg/m2/s", "E": "J/m3", "speed": "m/s"}
        | {"pressure": "Pa", "ground_pressure": "Pa", "theta": "K", "warming": "K"}
    )

    def __init__(self) -> None:
        self.equation = Euler(dimension=2)

    def steady_state(self, at: Point) -> State:
        return self._warmer_by(0.0, at)

    def why_no_steady_state(self, at: Point) -> str:
        return "the air ends below the top of the domain. Raise theta or ground_pressure"

    def network_inputs(self, at: Point) -> State:
        return at.y, at.theta, at.ground_pressure

    def _warmer_by(self, kelvins: Field | float, at: Point) -> State:
        """At the pressure of the air at rest."""
        gamma, gravity = self.equation.gamma, self.equation.gravity
        kappa = (gamma - 1) / gamma
        exner = (at.ground_pressure / STANDARD_PRESSURE) ** kappa - kappa * gravity * at.y / (GAS_CONSTANT * at.theta)
        pressure, rest = STANDARD_PRESSURE * exner ** (1 / kappa), torch.zeros_like(at.theta)
        return pressure / (GAS_CONSTANT * exner * (at.theta + kelvins)), rest, rest, pressure / (gamma - 1)


class WarmBubble(Atmosphere):
    """That atmosphere, with a bubble of radius 250 m whose centre is warmer by `warming` kelvins."""

    name = "warm-bubble"
    parameters = ParameterBox(**_AIR, warming=(0.25, 1.0))
    final_time = 200.0
    cells = 20

    def initial_state(self, at: Point) -> State:
        # The shape is that of Giraldo and Restelli (2008), doi:10.1016/j.jcp.2007.12.009.
        distance = (torch.hypot(at.x - 500, at.y - 350) / 250).clamp(max=1)
        return self._warmer_by(at.warming / 2 * (1 + torch.cos(math.pi * distance)), at)
