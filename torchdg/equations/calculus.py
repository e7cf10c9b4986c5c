"""Derivatives of a user's pointwise physics, and the sizes that make it dimensionless."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.autograd import recording_gradients
from torchdg.equations.base import Equation, Gradient, has_product, is_viscous, with_fields
from torchdg.equations.point import COORDINATES, Field, Point, State, as_field, expand, is_one

Pointwise = Callable[[Point], State]

_DIFFERENCE_STEP = 1e-4  # of the domain; a five-point formula then errs by round-off, about 1e-12


def derivative(function: Pointwise, at: Point, axis: int = 0) -> tuple[State, State]:
    """A function's values, and its derivatives along an axis of `COORDINATES`, by forward-mode autodiff."""
    coordinate = at[COORDINATES[axis]].contiguous()
    along_axis = partial(_moved, function, at, axis)
    values, slopes, *_ = torch.func.jvp(along_axis, (coordinate,), (torch.ones_like(coordinate),))
    return values, slopes


def derivative_by_any_means(function: Pointwise, at: Point, axis: int, length: float) -> tuple[State, State]:
    """By the quickest way that works. The last, differences, serves a function that calls NumPy or SciPy."""
    with suppress(RuntimeError):  # a real mistake is raised again by the last way
        # Twice reverse mode is several times quicker than forward mode, but a NaN behind a `where` spoils it.
        coordinate = at[COORDINATES[axis]]
        values, pull_back, *_ = torch.func.vjp(partial(_moved, function, at, axis), coordinate)
        push_forward = torch.func.vjp(pull_back, tuple(map(torch.zeros_like, values)))[1]
        (slopes,) = push_forward((torch.ones_like(coordinate),))
        if all(slope.isfinite().all() for slope in slopes):
            return values, slopes
    with suppress(RuntimeError):
        return derivative(function, at, axis)
    step = _DIFFERENCE_STEP * length
    states = [_moved(function, at, axis, at[COORDINATES[axis]] + count * step) for count in range(-2, 3)]
    return states[2], tuple((8 * (d - b) - (e - a)) / (12 * step) for a, b, _, d, e in zip(*states, strict=True))


def with_gradient(function: Pointwise, at: Point, lengths: Sequence[float]) -> tuple[State, Gradient]:
    """A function's values, and its slopes along each axis of a domain with these lengths."""
    values, slopes = zip(*(derivative_by_any_means(function, at, *along) for along in enumerate(lengths)), strict=True)
    return values[0], slopes


def pointwise_jacobian(
    function: Callable[[State], Sequence[Field | float]], arguments: State, at: Point, results: int | None = None
) -> Float[Tensor, "*point result argument"]:
    """Of a pointwise function with so many results: by default, as many as arguments."""
    tracked, count = torch.is_grad_enabled(), results or len(arguments)
    # One copy of the arguments for each result, so that one backward pass gives every row.
    copies = [value.expand(count, *value.shape) for value in torch.broadcast_tensors(*arguments)]
    with recording_gradients():
        # Unlike detaching, adding a leaf keeps any tangent.
        copies = [value + torch.zeros_like(value, requires_grad=True) for value in copies]
        values = function(tuple(copies))
        rows = [as_field(value, at).expand_as(copies[0])[index].sum() for index, value in enumerate(values)]
        total = torch.stack(rows).sum() + 0 * copies[0].sum()  # even constants then have a graph
        columns = torch.autograd.grad(total, copies, create_graph=tracked, allow_unused=True, materialize_grads=True)
    return torch.stack(columns, dim=-1).movedim(0, -2)


def _moved(function: Pointwise, at: Point, axis: int, coordinate: Field) -> State:
    return tuple(as_field(value, at) for value in function(at.replace(**{COORDINATES[axis]: coordinate})))


class Sizes(NamedTuple):
    """A variable's size is its largest value, or the change that its flux or source would make in a crossing time.

    So the momentum of a gas at rest has a size too: the pressure over the speed of sound.
    """

    variables: Float[Tensor, "variable sample"]
    crossing_time: Float[Tensor, " sample"]


def natural_sizes(equation: Equation, u: State, at: Point, lengths: Sequence[float]) -> Sizes:
    """From a state on points [*point, sample] all over the domain."""

    def largest(fields: Sequence[Field | float]) -> Tensor:
        values = torch.stack(expand([as_field(value, at) for value in fields], at))
        return values.nan_to_num(0, 0, 0).abs().flatten(1, -2).amax(dim=1)

    equation, at, axes = equation._physical, with_fields(equation, at), range(len(lengths))
    speed = largest([equation.fastest_wave(u, at, axis) for axis in axes]).amax(dim=0)
    if is_viscous(equation):
        speed = speed + largest([equation.diffusivity(u, at)])[0] * max(lengths) / min(lengths) ** 2
    speed = torch.where(speed > 0, speed, 1.0)
    source = largest(equation.source(u, at.replace(**equation.integrands(u, at))))
    drives = [source * max(lengths), *(largest(equation.flux(u, at, axis)) for axis in axes)]
    if has_product(equation):
        # The part of w that is data, such as an altitude, drives nothing.
        halved = equation.product_variables(tuple(value / 2 for value in u), at)
        change = tuple(whole - half for whole, half in zip(equation.product_variables(u, at), halved, strict=True))
        drives += [largest(equation.nonconservative_product(u, change, at, axis)) for axis in axes]
    capacities = equation.capacity_functions(at)
    scale = speed if all(map(is_one, capacities)) else speed * largest(capacities)
    sizes = torch.stack([largest(u), *(drive / scale for drive in drives)]).amax(dim=0)
    return Sizes(torch.where(sizes > 0, sizes, 1.0), max(lengths) / speed)
