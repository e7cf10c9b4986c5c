"""Dye from an outfall, carried along a winding current while it fades. Its steady state has no formula."""

import torch

import torchdg

WIDTH = 20.0  # metres


def velocity(at, axis):
    along, across = torch.pi * at.x / 40, torch.pi * at.y / WIDTH
    if axis == 0:
        return 0.5 * (1 + at.winding * along.sin() * across.cos())
    return -0.25 * at.winding * along.cos() * across.sin()


def inflow(at):
    return 0.1 + torch.exp(-(((at.y - 8) / 5) ** 2))


class Dye(torchdg.Equation):
    variables = ("c",)

    def fields(self, at):
        return {"velocity_0": velocity(at, 0), "velocity_1": velocity(at, 1)}

    def flux(self, u, at, axis):
        return (at[f"velocity_{axis}"] * u[0],)

    def source(self, u, at):
        return (-at.fading * u[0] ** 2,)

    def wave_speeds(self, u, at, axis):
        return at[f"velocity_{axis}"], at[f"velocity_{axis}"]

    def positive(self, u, at):
        return (u[0],)


class Outfall(torchdg.Problem):
    equation = Dye()
    domain = ((0.0, 60.0), (0.0, WIDTH))
    parameters = torchdg.ParameterBox(winding=(0.1, 0.4), fading=(0.005, 0.02))
    boundaries = {
        "left": torchdg.Dirichlet(inflow),
        "right": torchdg.ZeroGradient(),
        "bottom": torchdg.ZeroGradient(),  # nothing crosses the banks
        "top": torchdg.ZeroGradient(),
    }
    cells, final_time = (12, 8), 60.0


class GuidedOutfall(Outfall):
    def ansatz(self, outputs, at):
        return (inflow(at) * torch.exp(at.x / 60 * outputs[0]),)
