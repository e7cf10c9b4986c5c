"""Derivatives of pointwise functions, such as a user's physics."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.point import AXES, Field, Point, State, as_field

Pointwise = Callable[[Point], State]

_DIFFERENCE_STEP = 1e-4  # of the domain


def derivative(function: Pointwise, at: Point, axis: int = 0) -> tuple[State, State]:
    """A function's values, and its derivatives along an axis, by forward-mode autodiff."""
    coordinate = at[AXES[axis]].contiguous()
    along_axis = partial(_moved, function, at, axis)
    values, slopes, *_ = torch.func.jvp(along_axis, (coordinate,), (torch.ones_like(coordinate),))
    return values, slopes


def derivative_by_any_means(function: Pointwise, at: Point, axis: int, length: float) -> tuple[State, State]:
    """By the quickest way that works. The last, differences, serves a function that calls NumPy or SciPy."""
    with suppress(RuntimeError):  # a real mistake is raised again by the last way
        # Twice reverse mode is several times quicker than forward mode, but a NaN behind a `where` spoils it.
        coordinate = at[AXES[axis]]
        values, pull_back, *_ = torch.func.vjp(partial(_moved, function, at, axis), coordinate)
        push_forward = torch.func.vjp(pull_back, tuple(map(torch.zeros_like, values)))[1]
        (slopes,) = push_forward((torch.ones_like(coordinate),))
        if all(slope.isfinite().all() for slope in slopes):
            return values, slopes
    with suppress(RuntimeError):
        return derivative(function, at, axis)
    step = _DIFFERENCE_STEP * length
    states = [_moved(function, at, axis, at[AXES[axis]] + count * step) for count in range(-2, 3)]
    return states[2], tuple((8 * (d - b) - (e - a)) / (12 * step) for a, b, _, d, e in zip(*states, strict=True))


def pointwise_jacobian(
    function: Callable[[State], Sequence[Field | float]], arguments: State, at: Point, results: int | None = None
) -> Float[Tensor, "*point result argument"]:
    """Of a pointwise function with so many results: by default, as many as arguments."""
    tracked, count = torch.is_grad_enabled(), results or len(arguments)
    # One copy of the arguments for each result, so that one backward pass gives every row.
    copies = [value.expand(count, *value.shape) for value in torch.broadcast_tensors(*arguments)]
    with torch.enable_grad():
        copies = [value if tracked and value.requires_grad else value.detach().requires_grad_() for value in copies]
        values = function(tuple(copies))
        rows = [as_field(value, at).expand_as(copies[0])[index].sum() for index, value in enumerate(values)]
        total = torch.stack(rows).sum() + 0 * copies[0].sum()  # even constants then have a graph
        columns = torch.autograd.grad(total, copies, create_graph=tracked, allow_unused=True, materialize_grads=True)
    return torch.stack(columns, dim=-1).movedim(0, -2)


def _moved(function: Pointwise, at: Point, axis: int, coordinate: Field) -> State:
    return tuple(as_field(value, at) for value in function(at.replace(**{AXES[axis]: coordinate})))
