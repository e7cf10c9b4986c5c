"""Dry air at rest in a vertical slice, and a warm bubble that rises through it. All units are SI."""

import math

import torch

from torchdg.discretization.boundaries import Wall
from torchdg.equations.euler import Euler
from torchdg.equations.point import Field, Point, State
from torchdg.problems.base import CaseDetails, Problem
from torchdg.problems.parameters import ParameterBox

GAS_CONSTANT = 287.0  # J/(kg·K)
STANDARD_PRESSURE = 1e5  # Pa: where the potential temperature is the temperature

_AIR = {"theta": (280.0, 320.0), "ground_pressure": (0.95e5, 1.05e5)}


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
        # The shape is Giraldo and Restelli's, J. Comput. Phys. 227 (2008).
        distance = (torch.hypot(at.x - 500, at.y - 350) / 250).clamp(max=1)
        return self._warmer_by(at.warming / 2 * (1 + torch.cos(math.pi * distance)), at)
