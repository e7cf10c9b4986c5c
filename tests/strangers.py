"""Problems as a newcomer would write them: no ansatz, no residual, and whatever units come to hand."""

import math

import numpy as np
import torch
from scipy.interpolate import CubicSpline

import torchdg


class Sound(torchdg.Equation):
    """Damped acoustics. The wave p + v runs to the right and p − v to the left, and each fades at the same rate."""

    variables = ("p", "v")

    def flux(self, u, at, axis):
        return u[1], u[0]

    def wave_speeds(self, u, at, axis):
        return -1.0, 1.0

    def source(self, u, at):
        return -at.rate * u[0], -at.rate * u[1]


class Duct(torchdg.Problem):
    """No smooth state takes both end values whole."""

    equation = Sound()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(rate=(1.0, 3.0))
    boundaries = {"left": torchdg.Dirichlet(lambda at: (3.0, 1.0)), "right": torchdg.Dirichlet(lambda at: (1.0, -1.0))}
    final_time, cells = 0.5, 10

    def truth(self, at):
        forward, backward = 2 * (-at.rate * at.x).exp(), (at.rate * (at.x - 1)).exp()
        return forward + backward, forward - backward


class Reach(torchdg.Problem):
    equation = torchdg.ShallowWater(lambda at: (-1e-3 + 4e-3 * torch.sin(at.x / 80),), friction=True)
    domain = (0.0, 1000.0)
    parameters = torchdg.ParameterBox(inflow=(0.2, 3.0), manning=(0.02, 0.04))
    boundaries = {"left": torchdg.InflowDischarge(lambda at: at.inflow), "right": torchdg.OutflowDepth(2.5)}
    final_time = 100.0


class Drift(torchdg.Equation):
    variables = ("c",)

    def flux(self, u, at, axis):
        return (u[0] * (at.slant if axis else 1.0),)

    def wave_speeds(self, u, at, axis):
        return (at.slant, at.slant) if axis else (1.0, 1.0)

    def source(self, u, at):
        return (-(u[0] ** 2),)


class Smoke(torchdg.Problem):
    """It enters on the left, wraps round in y, and leaves on the right."""

    equation = Drift()
    domain = ((0.0, 1.0), (0.0, 1.0))
    parameters = torchdg.ParameterBox(slant=(0.2, 0.4))
    boundaries = {
        "left": torchdg.Dirichlet(lambda at: 2 + torch.sin(2 * math.pi * at.y) / 2),
        "right": torchdg.ZeroGradient(),
        "bottom": torchdg.Periodic(),
        "top": torchdg.Periodic(),
    }
    final_time, cells, reference_cells, enriched_nodes = 0.3, 8, (4, 7), 4

    def truth(self, at):
        return (1 / (at.x + 1 / (2 + torch.sin(2 * math.pi * (at.y - at.slant * at.x)) / 2)),)


class Column(torchdg.Problem):
    """Air at rest, of which any profile of temperature is steady. `metre` and `kilogram` are the units' sizes."""

    metre, kilogram = 1.0, 1.0
    parameters = torchdg.ParameterBox(temperature=(250.0, 300.0))
    boundaries = torchdg.Wall()
    final_time, cells = 10.0, 10

    def __init__(self):
        self.equation = torchdg.Euler(dimension=1, gravity=9.81 * self.metre)
        self.domain = (0.0, 3e4 * self.metre)

    def steady_state(self, at):
        thermal = 287 * at.temperature * self.metre**2
        rho = 1.2 * self.kilogram / self.metre**3 * torch.exp(-self.equation.gravity * at.x / thermal)
        return rho, 0.0, rho * thermal / 0.4


class ColumnInOtherUnits(Column):
    metre, kilogram = 2.0**-10, 2.0**-50


class WarmerColumn(Column):
    def steady_state(self, at):
        return super().steady_state(at.replace(temperature=1.001 * at.temperature))


class GuidedColumn(Column):
    """Its one output would have to be near 1e-4."""

    network_outputs = 1

    def ansatz(self, outputs, at):
        rho = 1.2 * torch.exp(at.x * outputs[0])
        return rho, 0.0, rho * 287 * at.temperature / 0.4


class UndecidedColumn(torchdg.Problem):
    equation, domain, parameters = torchdg.Euler(dimension=1), (0.0, 1e3), Column.parameters

    def boundary_value(self, at):
        return 1.2, 0.0, 1.2 * 287 * at.temperature / 0.4


SPLINE = CubicSpline(np.linspace(0, 1, 30), 0.2 * np.sin(5 * np.linspace(0, 1, 30)))


def in_scipy(x, order=0):
    return torch.as_tensor(SPLINE(x.detach().numpy(), order))


class Lake(torchdg.Problem):
    equation = torchdg.ShallowWater(lambda at: (in_scipy(at.x, 1),))
    domain, parameters, boundaries = (0.0, 1.0), torchdg.ParameterBox(level=(1.0, 2.0)), torchdg.Wall()

    def steady_state(self, at):
        return at.level - in_scipy(at.x), 0.0

    def network_inputs(self, at):
        return at.x, at.level, in_scipy(at.x)


class LakeWithItsOwnResidual(Lake):
    def residual(self, state, at):
        return (torch.func.jvp(lambda x: state(at.replace(x=x))[0] + in_scipy(x), (at.x,), (1 + 0 * at.x,))[1],)


class Scalar(torchdg.Problem):
    """u′ = source(u, at), from u = 1."""

    domain, parameters, cells = (0.0, 1.0), torchdg.ParameterBox(rate=(1.0, 2.0)), 10

    def __init__(self):
        self.equation = torchdg.Advection()
        self.equation.source = lambda u, at: (self.source(u[0], at),)

    def source(self, u, at):
        return -at.rate * u

    def steady_state(self, at):
        return (torch.exp(-at.rate * at.x),)


class NotFiniteInPart(Scalar):
    def source(self, u, at):
        return -at.rate * u + 0 * (at.x - 0.25).sqrt()


class DetachedState(Scalar):
    def source(self, u, at):
        return -at.rate * torch.as_tensor(u.detach().numpy())


class StateInNumPy(Scalar):
    def source(self, u, at):
        return -at.rate * torch.as_tensor(u.numpy())


class Hopeless(Scalar):
    """Its network cannot see x."""

    def network_inputs(self, at):
        return (at.rate,)
