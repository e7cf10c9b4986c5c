"""Advection against diffusion: a boundary layer that is thinner than a cell, and a prior that holds it.

torchdg-train fit --model.problem examples/boundary_layer.py:BoundaryLayer
"""

import torchdg


class AdvectionDiffusion(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return (at.speed * u[0],)

    def wave_speeds(self, u, at, axis):
        return at.speed, at.speed

    def viscous_flux(self, u, gradient, at, axis):
        return (at.nu * gradient[axis][0],)

    def diffusivity(self, u, at):
        return at.nu

    def source(self, u, at):
        return (1.0,)


class BoundaryLayer(torchdg.Problem):
    """The layer at the right end is nu/speed thick: from 0.13 to 0.4 of a cell."""

    equation, domain, cells = AdvectionDiffusion(), (0.0, 1.0), 10
    parameters = torchdg.ParameterBox(speed=(1.0, 1.5), nu=(0.02, 0.04))
    boundaries = torchdg.Dirichlet(0.0)
    final_time = 1.0
