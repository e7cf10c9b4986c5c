"""Subsonic Euler flow through a nozzle: a balance law that torchdg does not know."""

import torchdg

GAMMA = 1.4


def pressure(u):
    rho, momentum, energy = u
    return (GAMMA - 1) * (energy - momentum**2 / (2 * rho))


class NozzleFlow(torchdg.Equation):
    variables = ("rho", "m", "E")

    def flux(self, u, at, axis):
        rho, momentum, energy = u
        return momentum, momentum**2 / rho + pressure(u), momentum / rho * (energy + pressure(u))

    def source(self, u, at):
        rho, momentum, energy = u
        dent = at.narrowing * (-30 * (at.x - 0.5) ** 2).exp()  # the section is A = 1 - dent
        rate = -60 * (at.x - 0.5) * dent / (1 - dent) * momentum / rho  # -u A'/A
        return rate * rho, rate * momentum, rate * (energy + pressure(u))

    def wave_speeds(self, u, at, axis):
        velocity, sound = u[1] / u[0], (GAMMA * pressure(u) / u[0]).sqrt()
        return velocity - sound, velocity + sound


class Nozzle(torchdg.Problem):
    equation = NozzleFlow()
    domain = (0.0, 1.0)
    parameters = torchdg.ParameterBox(mach=(0.1, 0.3), narrowing=(0.1, 0.3))

    def boundary_value(self, at):
        momentum = at.mach * GAMMA**0.5  # the density and the pressure are 1 at the inlet
        return 1.0, momentum, 1 / (GAMMA - 1) + momentum**2 / 2
