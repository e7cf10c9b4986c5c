"""The steady residual and the steady ODE of any balance law, derived from its flux and source."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.base import Equation, with_fields
from torchdg.equations.point import Point, State, as_field, derivative, is_zero
from torchdg.errors import InputError


def steady_residual(equation: Equation, state: Callable[[Point], State], at: Point, dimension: int) -> State:
    """∇·F(u) − S(u), for u = `state(at)`."""
    count = len(equation.variables)
    divergence = [as_field(0.0, at)] * count
    for axis in range(dimension):

        def state_and_flux(at: Point, axis: int = axis) -> State:
            u = state(at)
            return *u, *(as_field(value, at) for value in equation.flux(u, with_fields(equation, at), axis))

        values, slopes = derivative(state_and_flux, at, axis)
        divergence = [total + slope for total, slope in zip(divergence, slopes[count:], strict=True)]
    source = _local_source(equation, values[:count], at)
    return tuple(total - value for total, value in zip(divergence, source, strict=True))


def steady_slope(equation: Equation, u: State, at: Point) -> State:
    """u′ = (∂F/∂u)⁻¹ (S − ∂F/∂x), in 1D."""
    jacobian = flux_jacobian(equation, u, at)
    source = torch.stack([value.expand(jacobian.shape[:-2]) for value in _local_source(equation, u, at)], dim=-1)
    slope = torch.linalg.solve_ex(jacobian[..., :-1], (source - jacobian[..., -1])[..., None])[0]
    return slope[..., 0].unbind(dim=-1)


def flux_jacobian(equation: Equation, u: State, at: Point) -> Float[Tensor, "*point variable argument"]:
    """The derivatives of F with respect to each variable and, last, to x."""
    tracked = torch.is_grad_enabled()
    count = len(u)
    # One copy of the arguments per component of F, so that one backward pass gives every row.
    arguments = [value.expand(count, *value.shape) for value in torch.broadcast_tensors(*u, at.x)]
    with torch.enable_grad():
        arguments = [value if tracked and value.requires_grad else _leaf(value) for value in arguments]
        flux = equation.flux(tuple(arguments[:-1]), with_fields(equation, at.replace(x=arguments[-1])), 0)
        rows = [as_field(value, at).expand_as(arguments[0])[index].sum() for index, value in enumerate(flux)]
        columns = torch.autograd.grad(
            torch.stack(rows).sum(), arguments, create_graph=tracked, allow_unused=True, materialize_grads=True
        )
    return torch.stack(columns, dim=-1).movedim(0, -2)


def _leaf(value: Tensor) -> Tensor:
    return value.detach().requires_grad_()


def _local_source(equation: Equation, u: State, at: Point) -> State:
    at = with_fields(equation, at).replace(t=as_field(0.0, at))
    if equation.integrands(u, at):
        raise InputError(
            f"{type(equation).__name__} has a non-local source, so its steady equation cannot be derived: "
            "give the problem a steady_state and a residual method"
        )
    terms = zip(equation.source(u, at), equation.geometric_source(u, at), strict=True)
    return tuple(as_field(s if is_zero(g) else s + g / at.x, at) for s, g in terms)
