"""Where a state is evaluated: at the nodes of a rule in every cell, or at scattered points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.element import Element
from torchdg.discretization.mesh import Mesh
from torchdg.discretization.quadrature import Rule
from torchdg.equations.point import AXES, Point
from torchdg.stencil import Dense


class Places(Protocol):
    def __matmul__(self, modes: Dense) -> Dense:
        """Modes, as `of_cells` gave them, to the values at the places."""

    def of_cells(self, values: Dense) -> Dense:
        """What each cell has, for the cells that hold the places."""

    def placed(self, at: Point) -> Point: ...


@dataclass(frozen=True)
class OnRule:
    mesh: Mesh
    element: Element
    rule: Rule

    def __matmul__(self, modes: Dense) -> Dense:
        return self.element.values_on(self.rule) @ modes

    def of_cells(self, values: Dense) -> Dense:
        return values

    def placed(self, at: Point) -> Point:
        return self.mesh.place(at, self.rule.nodes)


class Scattered:
    """Values here are [1, point, sample]."""

    def __init__(self, mesh: Mesh, element: Element, coordinates: Sequence[Float[Tensor, " point"]]) -> None:
        self._shape = mesh.shape
        self.cells, local = zip(*(mesh.locate(axis, line) for axis, line in enumerate(coordinates)), strict=True)
        self._table = element.table(local)[..., None]
        self._coordinates = {name: line[:, None] for name, line in zip(AXES, coordinates, strict=False)}

    def __matmul__(self, modes: Dense) -> Dense:
        return (self._table * modes).sum(dim=0, keepdim=True)

    def of_cells(self, values: Dense) -> Dense:
        return values.expand(-1, *self._shape, -1)[(slice(None), *self.cells)]

    def placed(self, at: Point) -> Point:
        return at.replace(**self._coordinates)
