"""The residual and the steady ODE of any balance law, derived from its flux and source."""

from collections.abc import Callable, Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.assembled import Fields
from torchdg.equations.base import Equation, has_product, is_viscous, local_flux, steady_source, with_fields
from torchdg.equations.calculus import derivative_by_any_means, pointwise_jacobian, with_gradient
from torchdg.equations.point import AXES, COORDINATES, Point, State, as_field, memoized


def steady_residual(equation: Equation, state: Callable[[Point], State], at: Point, lengths: Sequence[float]) -> State:
    """∇·(F − Fᵥ) + B·∇w − S − R, for u = `state(at)`. `lengths` are the domain's."""
    count, coordinates = len(equation.variables), [at[name] for name in AXES[: len(lengths)]]
    # Training asks many times at the same points.
    fields, field_slopes = memoized(at, (equation, *coordinates), lambda: _fields_and_slopes(equation, at, lengths))
    divergence = [as_field(0.0, at)] * count
    for axis, length in enumerate(lengths):

        def state_and_flux(moved: Point, axis: int = axis) -> State:
            u, gradient = with_gradient(state, moved, lengths) if is_viscous(equation) else (state(moved), ())
            distance = moved[AXES[axis]] - coordinates[axis]
            near = {name: fields[name] + slope * distance for name, slope in field_slopes[axis].items()}
            moved = moved.replace(**near)
            w = equation.product_variables(u, moved) if has_product(equation) else ()
            flux = equation.flux(u, moved, axis)
            if gradient:
                flux = [f - part for f, part in zip(flux, equation.viscous_flux(u, gradient, moved, axis), strict=True)]
            return *u, *(as_field(value, at) for value in (*flux, *w))

        values, slopes = derivative_by_any_means(state_and_flux, at, axis, length)
        divergence = [total + slope for total, slope in zip(divergence, slopes[count : 2 * count], strict=True)]
        if has_product(equation):
            products = equation.nonconservative_product(values[:count], slopes[2 * count :], at.replace(**fields), axis)
            divergence = [total + product for total, product in zip(divergence, products, strict=True)]
    source = steady_source(equation, values[:count], at.replace(**fields))
    return tuple(total - value for total, value in zip(divergence, source, strict=True))


def unsteady_residual(
    equation: Equation, state: Callable[[Point], State], at: Point, lengths: Sequence[float], duration: float
) -> State:
    """The same, and κ·∂ₜu."""
    rates = derivative_by_any_means(state, at, COORDINATES.index("t"), duration)[1]
    terms = zip(
        equation.capacity_functions(with_fields(equation, at)),
        rates,
        steady_residual(equation, state, at, lengths),
        strict=True,
    )
    return tuple(capacity * rate + rest for capacity, rate, rest in terms)


def _fields_and_slopes(equation: Equation, at: Point, lengths: Sequence[float]) -> tuple[Fields, list[Fields]]:
    def values(at: Point) -> State:
        return tuple(equation.fields(at).values())

    fields = {name: as_field(value, at) for name, value in equation.fields(at).items()}
    slopes = (derivative_by_any_means(values, at, *along)[1] if fields else () for along in enumerate(lengths))
    return fields, [dict(zip(fields, along_axis, strict=True)) for along_axis in slopes]


def steady_slope(equation: Equation, u: State, at: Point) -> State:
    """u′ of the steady equation, in 1D."""
    matrix, force = steady_system(equation, u, at)
    return torch.linalg.solve_ex(matrix, force)[0][..., 0].unbind(dim=-1)


def steady_system(
    equation: Equation, u: State, at: Point
) -> tuple[Float[Tensor, "*point variable variable"], Float[Tensor, "*point variable 1"]]:
    """A and b in A·u′ = b. With no product, they are ∂F/∂u and S − ∂F/∂x."""
    jacobian = flux_jacobian(equation, u, at)
    source = torch.stack(
        [value.expand(jacobian.shape[:-2]) for value in steady_source(equation, u, with_fields(equation, at))], dim=-1
    )
    return jacobian[..., :-1], (source - jacobian[..., -1])[..., None]


def flux_jacobian(equation: Equation, u: State, at: Point) -> Float[Tensor, "*point variable argument"]:
    """The derivatives of `flux_near` with respect to each variable and, last, to x."""
    return pointwise_jacobian(flux_near(equation, u, at), (*u, at.x), at, len(u))


def flux_near(equation: Equation, u: State, at: Point) -> Callable[[State], State]:
    """1D: the local flux about a state and a point, as a function of the variables and, last, of x."""
    here = with_fields(equation, at) if has_product(equation) else at

    def flux(arguments: State) -> State:
        return local_flux(equation, arguments[:-1], u, here, with_fields(equation, at.replace(x=arguments[-1])), 0)

    return flux
