"""Flows between curved walls, whose solutions are known."""

import math
from collections.abc import Sequence

import torch

import torchdg
from torchdg import Point

Field = torch.Tensor
State = Sequence[Field | float]


def isentropic(rho: Field | float, velocity: Sequence[Field | float]) -> State:
    """Of a gas whose speed of sound is one where its density is."""
    return rho, *(rho * part for part in velocity), rho**1.4 / 0.56 + rho * sum(v * v for v in velocity) / 2


class SupersonicVortex(torchdg.Problem):
    """A free vortex turns through a right angle between two walls. `wobble` bends the mesh, but not the walls."""

    equation, domain, final_time = torchdg.Euler(gravity=0), ((0.0, 1.0), (0.0, 1.0)), 2.0
    parameters = torchdg.ParameterBox(mach=(2.0, 2.5), outer=(1.3, 1.468), wobble=0.1)
    boundaries = {"right": torchdg.ZeroGradient(), "bottom": torchdg.Wall(), "top": torchdg.Wall()}  # noqa: RUF012
    cells, enriched_nodes = 8, 5

    def mapping(self, xi: Field, eta: Field, at: Point) -> State:
        radius = 1 + (at.outer - 1) * (eta + at.wobble * (math.pi * eta).sin() * (math.tau * xi).sin())
        return radius * (math.pi / 2 * xi).sin(), radius * (math.pi / 2 * xi).cos()

    def steady_state(self, at: Point) -> State:
        square = at.x**2 + at.y**2
        rho = (1 + 0.2 * at.mach**2 * (1 - 1 / square)) ** 2.5
        return isentropic(rho, (at.mach * at.y / square, -at.mach * at.x / square))


class Cylinder(torchdg.Problem):
    """A stream past a cylinder of radius one, from a uniform start. Far away, it is the incompressible flow."""

    equation, domain = torchdg.Euler(gravity=0), ((0.0, math.log(20)), (0.0, math.tau))
    parameters, final_time = torchdg.ParameterBox(mach=0.2), 150.0

    def __init__(self) -> None:
        ring = dict.fromkeys(("bottom", "top"), torchdg.Periodic())
        self.boundaries = {"left": torchdg.Wall(), "right": torchdg.Dirichlet(self.far_field), **ring}

    def mapping(self, xi: Field, eta: Field, at: Point) -> State:
        return xi.exp() * eta.cos(), xi.exp() * eta.sin()

    def far_field(self, at: Point) -> State:
        square = at.x**2 + at.y**2
        u, v = at.mach * (1 - (at.x**2 - at.y**2) / square**2), -2 * at.mach * at.x * at.y / square**2
        return isentropic((1 + 0.2 * (at.mach**2 - u * u - v * v)) ** 2.5, (u, v))

    def initial_state(self, at: Point) -> State:
        return isentropic(torch.ones_like(at.x), (at.mach, 0.0))

    @staticmethod
    def surface_speed(angle: Field, mach: float) -> Field:
        """Over that of the stream: the first two terms of the Janzen–Rayleigh expansion."""
        return (2 * angle.sin() + mach**2 * (2 / 3 * angle.sin() - (3 * angle).sin() / 2)).abs()
