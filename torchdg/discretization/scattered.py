"""A state at scattered points, each in its own cell."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.assembly import Assembler
from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.jumps import without_lost_jumps
from torchdg.equations.point import AXES, Point, State, as_state, memoized
from torchdg.stencil import Dense


class Scattered:
    def __init__(self, assembler: Assembler, coordinates: Sequence[Float[Tensor, " point"]]) -> None:
        self.assembler = assembler
        located = (assembler.mesh.locate(axis, line) for axis, line in enumerate(coordinates))
        self.cells, local = zip(*located, strict=True)
        self._table = assembler.element.table(local)[..., None]
        self._placed = {name: line[:, None] for name, line in zip(AXES, coordinates, strict=False)}

    def __matmul__(self, modes: Dense) -> Dense:
        """The modes of each point's cell, to the value there."""
        return (self._table * modes).sum(dim=0, keepdim=True)

    def values(self, at: Point, c: Coefficients) -> Float[Tensor, "variable point sample"]:
        assembler, operator, here = self.assembler, self.assembler.operator, (slice(None), *self.cells)
        priors = [None] * len(operator.spaces) if assembler.prior is None else self._sampled(assembler.prior, at)
        columns = zip(operator.spaces, operator.split(c[here]), priors, strict=True)
        u = tuple(space.values(modes, self, prior if space.uses_prior else None) for space, modes, prior in columns)
        if assembler.steps is not None and (lost := assembler.lost_jumps(at, c)) is not None:
            steps = self._sampled(assembler.steps, at)
            u = without_lost_jumps(u, steps, operator.split(lost.modes[here]), self, lost.is_lost[here])
        return torch.cat(u)

    def _sampled(self, function: StateFunction, at: Point) -> State:
        placed, variables = at.replace(**self._placed), self.assembler.equation.variables
        return memoized(at, (self, function), lambda: as_state(function(placed), placed, variables, "the prior"))
