"""The operations by which the scheme looks beyond one cell, or differentiates. All else is arithmetic on one cell.

Here they are plain torch. The kernel generator gives its symbolic tensors their own version of each.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import TypeVar

import torch
from jaxtyping import Bool, Float
from torch import Tensor

Dense = Float[Tensor, "#entry *#cell #sample"]
"""Modes or nodal values, of every cell or of every face across one axis."""
PerSample = Float[Tensor, " #sample"]
Face = tuple[int, int]
"""An axis, and 0 for the lower side or 1 for the upper."""

Arguments = TypeVar("Arguments")


@singledispatch
def cut(values: Dense, axis: int, start: int | None, stop: int | None) -> Dense:
    """A slice along an axis of the mesh. Values that are the same all along it stay as they are."""
    return values if values.shape[1 + axis] == 1 else values[(*[slice(None)] * (1 + axis), slice(start, stop))]


@singledispatch
def padded(values: Dense, axis: int, before: Dense | None = None, after: Dense | None = None) -> Dense:
    """With one more layer at either end of an axis."""
    parts = [part for part in (before, values, after) if part is not None]
    samples = max(part.shape[-1] for part in parts)
    return torch.cat([part.expand(*part.shape[:-1], samples) for part in parts], dim=1 + axis)


@singledispatch
def largest(values: Dense) -> PerSample:
    return values.amax(dim=list(range(values.ndim - 1)))


@singledispatch
def sum_before(values: Dense) -> Dense:
    """1D: the sum over the cells to the left."""
    return values.cumsum(dim=1) - values


@singledispatch
def factored_product(values: Dense, matrix: Float[Tensor, "row entry"], *factors: Tensor) -> Dense:
    """With a matrix that all cells share. A generated kernel applies its sparse factors instead, the first first."""
    return torch.mm(matrix, values.flatten(1)).view(-1, *values.shape[1:])


@singledispatch
def confine(is_active: Bool[Tensor, "1 *cell sample"], reach: int) -> None:
    """A promise that generated kernels may use to skip work, made by a loop's body of its next iteration.

    That will change no cell more than `reach` faces from an active one, and no such cell will hold a `largest` alone.
    """


@singledispatch
def stored(values: Tensor) -> Tensor:
    """The same values. A generated kernel ends here and keeps them; else each use would compute them again."""
    return values


@singledispatch
def shared_call(values: Dense, function: Callable[[Dense, Arguments], Dense], arguments: Arguments) -> Dense:
    """`function(values, arguments)`. All such calls share their kernels, so it must close over no tensor."""
    return function(values, arguments)


@singledispatch
def with_jacobian(values: Dense, function: Callable[[Dense], Dense], results: int) -> tuple[Dense, list[Dense]]:
    """Of a function of [argument, ...] to [result, ...] that is pointwise in the other axes; and each row of that."""
    found, pull_back, *_ = torch.func.vjp(function, values)
    seeds = torch.eye(results, dtype=found.dtype, device=found.device).view(results, results, *[1] * (found.ndim - 1))
    return found, [pull_back(seed.expand_as(found))[0] for seed in seeds]


def of_each_cell(on_faces: Dense, face: Face) -> Dense:
    """Values on the K+1 faces across an axis, as values on one face of each of the K cells."""
    axis, side = face
    return cut(on_faces, axis, 1, None) if side else cut(on_faces, axis, None, -1)


def on_faces(values: Dense, face: Face) -> Dense:
    """The reverse of `of_each_cell`. The face that is left over has zeros."""
    none = torch.zeros_like(end_of(values, (face[0], 1 - face[1])))
    return padded(values, face[0], before=none) if face[1] else padded(values, face[0], after=none)


def end_of(values: Dense, face: Face) -> Dense:
    """The first or the last layer along an axis."""
    axis, side = face
    return cut(values, axis, -1, None) if side else cut(values, axis, None, 1)


def both_sides(lower: Dense, upper: Dense, axis: int, *, wraps: bool) -> tuple[Dense, Dense]:
    """From values on each cell's two faces, those left and right of the K+1 faces. A boundary sees itself, or wraps."""
    first, last = end_of(lower, (axis, 0)), end_of(upper, (axis, 1))
    before, after = (last, first) if wraps else (first, last)
    return padded(upper, axis, before=before), padded(lower, axis, after=after)
