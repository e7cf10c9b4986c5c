"""A family of tokamak equilibria that have no closed form. The major radius and the toroidal field there are one."""

from collections.abc import Callable, Sequence

import torch
from torch.nn.functional import logsigmoid

from torchdg.equations.calculus import derivative_by_any_means
from torchdg.equations.point import Field, Point, State, memoized
from torchdg.models.mhd.equation import MHD, Vector
from torchdg.models.mhd.grad_shafranov import FluxFunction, solve_grad_shafranov
from torchdg.problems.base import Problem
from torchdg.problems.definition import Interval, lengths_of
from torchdg.problems.parameters import ParameterBox

RECTANGLE = ((0.65, 1.35), (-0.5, 0.5))
MINOR_RADIUS, EDGE_PRESSURE = 0.25, 0.01
_CORE, _EDGE_WIDTH = 0.5, 0.2  # in ψ: where the core's profiles fall off, and over what range
_NEWTON_STEPS, _DIFFERENCE = 5, 1e-4  # they find the wall to round-off, all over the box


class Tokamak(Problem):
    """A plasma at rest in a torus, whose flux function ψ solves the Grad–Shafranov equation."""

    name = "tokamak"
    equation: MHD
    domain = RECTANGLE
    parameters = ParameterBox(
        elongation=(1.4, 1.8),
        triangularity=(0.15, 0.35),
        core_pressure=(0.3, 0.6),
        core_current=(-0.4, 0.0),
        poloidal_field=(0.15, 0.2),
    )
    final_time = 0.2
    cells = 12
    degrees: tuple[int, ...] = (1, 2)
    convergence_cells = (12, 24, 48)
    enriched_nodes = 5
    network_outputs = 1

    def __init__(self) -> None:
        self.equation = MHD(axisymmetric=True, cleaning_speed=1.5)

    @property
    def flux_intervals(self) -> Sequence[Interval]:
        """The rectangle on which the Grad–Shafranov equation is solved."""
        return self.intervals

    def steady_state(self, at: Point) -> Vector:
        def solved() -> FluxFunction:
            mu = Point({name: at[name].flatten() for name in self.parameters.names})
            return solve_grad_shafranov(self.current, self.force_free_flux, self.flux_intervals, mu)

        psi, psi_x, psi_y = memoized(at, (self, torch.is_grad_enabled()), solved)(at.x, at.y)
        return self.ansatz((), at.replace(psi=psi, psi_x=psi_x, psi_y=psi_y))

    def why_no_steady_state(self, at: Point) -> str:
        return "no admissible Grad–Shafranov equilibrium was found. Lower core_pressure, core_current or poloidal_field"

    def force_free_flux(self, at: Point) -> Field:
        """ψ on the walls, and with no core: a Solov'ev solution, 0 on its axis and about 1 at the minor radius."""
        square, height = at.x.square(), at.y.square() / at.elongation**2
        shaping = at.triangularity / MINOR_RADIUS
        round_part, vacuum_part = square * at.x.log() - (square - 1) / 2, (square - 1).square() / 4
        flux = round_part + shaping / at.elongation**2 * (round_part - vacuum_part)
        return (flux + (1 + shaping * (square - 1)) * height) / MINOR_RADIUS**2

    def current(self, psi: Field, at: Point) -> Field:
        """Δ*ψ: R times the toroidal current density, −R²p′ − FF′, in the units of ψ."""
        core = torch.sigmoid((_CORE - psi) / _EDGE_WIDTH) * (at.core_pressure * at.x.square() + at.core_current)
        return 2 * (1 + at.elongation**-2) / MINOR_RADIUS**2 * (1 + core)

    def network_inputs(self, at: Point) -> State:
        shape = at.elongation, at.triangularity, at.core_pressure, at.core_current
        return at.x, at.y.square(), self.force_free_flux(at), *shape

    def potentials(self, outputs: State, at: Point) -> dict[str, Field]:
        (left, right), (bottom, top) = self.flux_intervals
        bubble = (
            (at.x - left) * (right - at.x) * (at.y - bottom) * (top - at.y) / ((right - left) * (top - bottom)) ** 2
        )
        return {"psi": self.force_free_flux(at) + 4 * bubble * outputs[0]}

    def ansatz(self, outputs: State, at: Point) -> Vector:
        """The pressure p and F = R·B₃ are functions of ψ, and the poloidal field is its curl."""
        core = -_EDGE_WIDTH * logsigmoid((at.psi - _CORE) / _EDGE_WIDTH)
        unit, energy = _flux_unit(at) / at.x, at.poloidal_field**2 * (1 + at.elongation**-2)
        toroidal = (1 - energy * (at.psi - at.core_current * core)).sqrt() / at.x
        pressure = EDGE_PRESSURE + energy / 2 * at.core_pressure * core
        return self.equation.state(1.0, (0.0, 0.0, 0.0), (-unit * at.psi_y, unit * at.psi_x, toroidal), pressure)

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """That of the Grad–Shafranov equation. Δ*ψ is R times the curl of the poloidal field."""
        width, height = lengths_of(self)
        (vertical,) = derivative_by_any_means(lambda at: state(at)[5:6], at, 0, width)[1]
        (radial,) = derivative_by_any_means(lambda at: state(at)[4:5], at, 1, height)[1]
        return ((at.x * (vertical - radial) / _flux_unit(at) - self.current(at.psi, at)) * MINOR_RADIUS**2,)


class DShapedTokamak(Tokamak):
    """The same equilibria inside a D-shaped wall, whose elongation and triangularity are those of the plasma."""

    name = "tokamak-d-shaped"
    domain = ((-1.0, 1.0), (-1.0, 1.0))
    cells = 8
    convergence_cells = (8, 16, 32)

    @property
    def flux_intervals(self) -> Sequence[Interval]:
        return RECTANGLE

    def mapping(self, xi: Field, eta: Field, at: Point) -> tuple[Field, Field]:
        """The square goes to a disc, which is stretched until its edge is the flux surface 1 of `force_free_flux`."""
        across, up = xi * (1 - eta.square() / 2).sqrt(), eta * (1 - xi.square() / 2).sqrt()
        inside = (1 - xi.square()) * (1 - eta.square())

        def position(stretch: Field) -> tuple[Field, Field]:
            return 1 + MINOR_RADIUS * across * stretch, MINOR_RADIUS * at.elongation * up * stretch

        def excess(stretch: Field) -> Field:
            x, y = position(stretch)
            return self.force_free_flux(at.replace(x=x, y=y)) + inside * stretch.square() - 1

        stretch = torch.ones_like(xi)
        for _ in range(_NEWTON_STEPS):
            slope = (excess(stretch + _DIFFERENCE) - excess(stretch - _DIFFERENCE)) / (2 * _DIFFERENCE)
            stretch = stretch - excess(stretch) / slope
        return position(stretch)


def _flux_unit(at: Point) -> Field:
    """With it, the poloidal field at the minor radius is about `poloidal_field`."""
    return at.poloidal_field * MINOR_RADIUS / 2
