"""The Jacobian of one sample's steady equations, and its factors.

A cell's residual depends on its face neighbours alone. So lines of cells make a block-tridiagonal matrix, whose dense
blocks suit BLAS. SciPy's sparse and banded solvers take one right-hand side at a time, and here there are many.
"""

from collections.abc import Sequence
from itertools import count

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.boundaries import Periodic
from torchdg.reference.system import System

Block = Float[Tensor, "row column"]

_STEP = 1e-7


class Jacobian:
    """Of `system.residual` in c / `system.scale`, by differences. Cells of one colour are changed together."""

    def __init__(self, system: System, c: Coefficients) -> None:
        shape = system.mesh.shape
        periodic = [isinstance(system.problem.sides[axis, 0], Periodic) for axis in range(len(shape))]
        self.stencils, self.lines = _stencils(shape, periodic), _lines(shape, periodic)
        self.colours = _colours(shape, self.stencils)
        self.entries, residual = len(c), system.residual(c)
        # The sample axis runs over the coefficient that is changed.
        steps = _STEP * system.scale * torch.eye(len(c)).to(c).view(len(c), *[1] * len(shape), len(c))
        masks = (torch.tensor(self.colours).view(*shape, 1) == colour for colour in range(max(self.colours) + 1))
        self.changes = [((system.residual(c + steps * mask) - residual) / _STEP).flatten(1, -2) for mask in masks]

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> Block:
        """Between two lines of cells."""
        block = self.changes[0].new_zeros(len(rows), self.entries, len(columns), self.entries)
        places = {cell: place for place, cell in enumerate(columns)}
        for row, cell in enumerate(rows):
            for neighbour in self.stencils[cell] & places.keys():
                block[row, :, places[neighbour]] = self.changes[self.colours[neighbour]][:, cell]
        return block.flatten(2).flatten(0, 1)


class Factors:
    """Of `shift`·I − J. With no shift, `solve(residual)` is Newton's step."""

    def __init__(self, jacobian: Jacobian, shift: float = 0.0) -> None:
        self.lines = lines = jacobian.lines
        self.inverses: list[Block] = []
        self.below: list[Block] = []
        self.above: list[Block] = []
        for index, line in enumerate(lines):
            diagonal = -jacobian.block(line, line)
            diagonal.diagonal().add_(shift)
            if index:
                self.below.append(jacobian.block(line, lines[index - 1]))
                self.above.append(self.inverses[-1] @ jacobian.block(lines[index - 1], line))
                diagonal -= self.below[-1] @ self.above[-1]
            self.inverses.append(torch.linalg.inv_ex(diagonal)[0])

    def solve(self, residual: Coefficients) -> Coefficients:
        by_cell = residual.flatten(1, -2).transpose(0, 1)
        parts: list[Tensor] = []
        for index, line in enumerate(self.lines):
            load = by_cell[line].flatten(0, 1)
            parts.append(self.inverses[index] @ (load + self.below[index - 1] @ parts[-1] if index else load))
        result = torch.empty_like(by_cell)
        for index in reversed(range(len(parts))):
            if index < len(self.above):
                parts[index] += self.above[index] @ parts[index + 1]
            result[self.lines[index]] = parts[index].unflatten(0, (-1, len(residual)))
        return result.transpose(0, 1).reshape(residual.shape)


def _stencils(shape: Sequence[int], periodic: Sequence[bool]) -> list[set[int]]:
    """Each cell with its face neighbours."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    moved = [
        cells.take(np.arange(size) + step, axis, mode="wrap" if periodic[axis] else "clip").ravel().tolist()
        for axis, size in enumerate(shape)
        for step in (-1, 0, 1)
    ]
    return [set(neighbours) for neighbours in zip(*moved, strict=True)]


def _lines(shape: Sequence[int], periodic: Sequence[bool]) -> list[list[int]]:
    """The cells at each place along the longest axis. A periodic axis is folded, so that its ends are neighbours."""
    axis = int(np.argmax(shape))
    place = np.indices(shape)[axis].ravel()
    place = np.minimum(place, shape[axis] - 1 - place) if periodic[axis] else place
    return [np.flatnonzero(place == index).tolist() for index in range(place.max() + 1)]


def _colours(shape: Sequence[int], stencils: Sequence[set[int]]) -> list[int]:
    """No stencil has two cells of one colour. The first choice is the least pattern for a mesh that does not wrap."""
    colours: dict[int, int] = {}
    for cell, place in enumerate(np.ndindex(*shape)):
        taken = {colours.get(other) for neighbour in stencils[cell] for other in stencils[neighbour]}
        first = sum((axis + 1) * index for axis, index in enumerate(place)) % (2 * len(shape) + 1)
        colours[cell] = next(colour for colour in count(first) if colour not in taken)
    return list(colours.values())
