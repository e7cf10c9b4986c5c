"""Brackish water over salt water, across a sill. Each layer presses on the other: a non-conservative product."""

import torchdg

G, RATIO = 9.81, 0.98  # the upper density over the lower


class TwoLayers(torchdg.Equation):
    variables = ("h1", "q1", "h2", "q2")  # the upper layer, and the lower

    def fields(self, at):
        return {"bed": at.sill * (-(((at.x - 500) / 100) ** 2)).exp()}

    def flux(self, u, at, axis):
        h1, q1, h2, q2 = u
        return q1, q1**2 / h1, q2, q2**2 / h2

    def product_variables(self, u, at):
        """The pressure head in each layer. At rest both are level, over any bed."""
        h1, _, h2, _ = u
        return h1 + h2 + at.bed, RATIO * h1 + h2 + at.bed

    def nonconservative_product(self, u, change, at, axis):
        return 0.0, G * u[0] * change[0], 0.0, G * u[2] * change[1]

    def wave_speeds(self, u, at, axis):
        """Bounds will do."""
        h1, q1, h2, q2 = u
        celerity = (G * (h1 + h2)).sqrt()
        return (q1 / h1).minimum(q2 / h2) - celerity, (q1 / h1).maximum(q2 / h2) + celerity

    def positive(self, u, at):
        return u[0], u[2]


class Fjord(torchdg.Problem):
    equation = TwoLayers()
    domain = (0.0, 1000.0)
    parameters = torchdg.ParameterBox(current=(0.1, 0.3), sill=(5.0, 10.0))
    final_time = 60.0

    def boundary_value(self, at):
        return 10.0, 10 * at.current, 30.0, 30 * at.current
