"""The evaluation of a state: at the nodes of a rule in every cell, at scattered points, or at probes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.element import Element, Rule
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator, without_lost_jumps
from torchdg.equations.point import AXES, Point, State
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
    """Values here are [1, point, sample]. They are NaN where a point is outside a sample's curved domain.

    The coordinates are physical, and a curved mesh needs the μ of `at` to find them.
    """

    def __init__(
        self, mesh: Mesh, element: Element, coordinates: Sequence[Float[Tensor, "point *#sample"]], at: Point
    ) -> None:
        lines = [line if line.ndim > 1 else line[:, None] for line in coordinates]
        self._shape, self._coordinates = mesh.shape, dict(zip(AXES, lines, strict=False))
        self.numbers, self.local, self.is_inside = mesh.find(at, lines)
        self._table = element.table(self.local)

    def __matmul__(self, modes: Dense) -> Dense:
        return (self._table * modes).sum(dim=0, keepdim=True).where(self.is_inside, torch.nan)

    def of_cells(self, values: Dense) -> Dense:
        values = values.expand(-1, *self._shape, -1).flatten(1, -2)
        if self.numbers.shape[1] == 1:
            return values[:, self.numbers[:, 0]]
        return values.expand(-1, -1, self.numbers.shape[1]).gather(1, self.numbers.expand(len(values), -1, -1))

    def placed(self, at: Point) -> Point:
        return at.replace(**self._coordinates)


class Probes(NamedTuple):
    """Equally many points in every cell, each cell with its own. Unlike scattered points, a kernel can read them."""

    table: Float[Tensor, "mode_by_probe *cell #sample"]
    coordinates: tuple[Float[Tensor, "probe *cell #sample"], ...]

    @classmethod
    def of(cls, mesh: Mesh, element: Element, local: Float[Tensor, "axis probe *cell #sample"], at: Point) -> "Probes":
        """`local` is the place in the reference cell."""
        coordinates = []
        for axis, place in enumerate(local):
            widths = place.new_tensor(mesh.widths(axis))
            starts = place.new_tensor(mesh.edges[axis][:-1]).view(widths.shape)
            coordinates.append(starts + (place + 1) / 2 * widths)
        at = mesh.mapped(at.replace(**dict(zip(AXES, coordinates, strict=False))))
        return cls(element.table(list(local)).flatten(0, 1), tuple(at[name] for name in AXES[: mesh.dimension]))

    def __matmul__(self, modes: Dense) -> Dense:
        by_mode = self.table.split(len(self.table) // len(modes))
        return torch.stack([weights * mode for weights, mode in zip(by_mode, modes.split(1), strict=True)]).sum(dim=0)

    def of_cells(self, values: Dense) -> Dense:
        return values

    def placed(self, at: Point) -> Point:
        return at.replace(**dict(zip(AXES, self.coordinates, strict=False)))


class EvaluationData(NamedTuple):
    """At some places: the prior, and the sum of its jumps. Another scheme than the general one has `extra`."""

    prior: State | None = None
    steps: State | None = None
    extra: tuple[object, ...] = ()


def read_values(
    operator: Operator, c: Coefficients, data: Assembled | None, places: Places, evaluation_data: EvaluationData
) -> Iterable[Dense]:
    """Only a prior with jumps needs the `data`."""
    priors = evaluation_data.prior or [None] * len(operator.spaces)
    columns = zip(operator.spaces, operator.split(places.of_cells(c).double()), priors, strict=True)
    u = (space.values(modes, places, prior if space.uses_prior else None) for space, modes, prior in columns)
    if evaluation_data.steps is None:
        return u
    assert data is not None and data.jumps is not None
    modes, is_lost = places.of_cells(data.jumps.modes), places.of_cells(operator.has_lost_jump(c, data))
    return without_lost_jumps(tuple(u), evaluation_data.steps, operator.split(modes), places, is_lost)
