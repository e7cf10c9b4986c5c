"""The steady DG equations of some samples, on one mesh and at one degree."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.assembly import Assembler, project
from torchdg.discretization.bases import Polynomial
from torchdg.discretization.boundaries import Boundary, StateFunction
from torchdg.discretization.element import Element, reference_element
from torchdg.discretization.fluxes import rusanov
from torchdg.discretization.mesh import Intervals, Mesh
from torchdg.discretization.operator import Operator
from torchdg.discretization.quadrature import quadrature_rule
from torchdg.equations.base import Equation
from torchdg.equations.point import Point
from torchdg.equations.sizes import natural_sizes
from torchdg.stencil import Face, PerSample

Rows = Float[Tensor, "sample parameter"]

TOLERANCE = 2e-13
"""On the change that a steady state still makes while a wave crosses a cell. Round-off is some ten times less."""


@dataclass(frozen=True)
class BoundaryProblem:
    """`guess` is where a search starts. `cells` is the mesh, if the user chose one."""

    name: str
    equation: Equation
    intervals: Intervals
    sides: Mapping[Face, Boundary]
    guess: StateFunction
    parameters: Sequence[str]
    centre: Rows
    breakpoints: Sequence[float]
    cells: int | Sequence[int] | None

    @property
    def lengths(self) -> list[float]:
        return [high - low for low, high in self.intervals]


def element_of(dimension: int, degree: int) -> Element:
    return reference_element(dimension, degree, quadrature_rule("legendre", degree + 2))


class System:
    def __init__(self, problem: BoundaryProblem, mesh: Mesh, degree: int, mu: Rows) -> None:
        self.problem, self.mesh, self.element = problem, mesh, element_of(mesh.dimension, degree)
        spaces = [Polynomial(self.element)] * len(problem.equation.variables)
        self.operator = Operator(problem.equation, self.element, spaces, rusanov, problem.sides, problem.guess)
        self._assembler = Assembler(self.operator, mesh, None)
        self._at = Point(dict(zip(problem.parameters, mu.T.contiguous(), strict=True)))
        self.data = self._assembler.assemble(self._at)
        rule = element_of(mesh.dimension, 0).rule
        guess = self._assembler.sample(problem.guess, "the initial state", self._at, rule)
        self.sizes = natural_sizes(problem.equation, guess, mesh.place(self._at, rule.nodes), problem.lengths)

    @cached_property
    def scale(self) -> Coefficients:
        """The size of each coefficient."""
        sizes = self.sizes.variables.repeat_interleave(self.element.modes, dim=0)
        return sizes.view(len(sizes), *[1] * self.mesh.dimension, -1)

    def guess(self) -> Coefficients:
        nodal = self._assembler.sample(self.problem.guess, "the initial state", self._at)
        return project(self.operator, nodal, self.data)

    def residual(self, c: Coefficients) -> Coefficients:
        """The relative change in the time that a wave takes to cross the domain."""
        return self.operator.rates(c, self.data, c.new_zeros(1)) * (self.sizes.crossing_time / self.scale)

    def imbalance(self, residual: Coefficients) -> PerSample:
        """What `TOLERANCE` bounds."""
        cells_across = max(self.problem.lengths) * sum(self.data.inverse_widths)
        return (residual / cells_across).square().flatten(0, -2).mean(dim=0).sqrt()


def raised(c: Coefficients, lower: Element, higher: Element) -> Coefficients:
    """The same polynomials, as coefficients of a higher degree."""
    modes = c.unflatten(0, (-1, lower.modes))
    result = modes.new_zeros(len(modes), higher.modes, *modes.shape[2:])
    result[:, [higher.exponents.index(powers) for powers in lower.exponents]] = modes
    return result.flatten(0, 1)
