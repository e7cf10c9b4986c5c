"""A balance law in the coordinates ξ of a curved mesh: J·κ·∂ₜu + ∇_ξ·(J·∇ξ·F) = J·S.

That is a law of the same form, whose capacity has the factor J. It finds the metric terms among the fields of `at`:
J, and for each axis the vector J·∇ξ as its length, which is an area, and its direction, which is a face's normal.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from torchdg.equations.base import Equation, Gradient, is_up_to_date
from torchdg.equations.point import Field, Point, State, is_zero, values_of

Values = Sequence[Field | float]

JACOBIAN = "mesh:jacobian"  # no parameter or field of a user's can have these names
LEAST_JACOBIAN = "mesh:least_jacobian"
AREAS = ("mesh:area0", "mesh:area1")
NORMALS = (("mesh:normal0x", "mesh:normal0y"), ("mesh:normal1x", "mesh:normal1y"))


def metric_terms(along_xi: Sequence[Field], along_eta: Sequence[Field], sign: Field) -> dict[str, Field]:
    """From the derivatives of x and y. `sign` is that of the mapping's orientation. No area has no normal."""
    (x_xi, y_xi), (x_eta, y_eta) = along_xi, along_eta
    terms = {JACOBIAN: sign * (x_xi * y_eta - x_eta * y_xi)}
    squares = [x * x + y * y for x, y in (along_eta, along_xi)]
    for area, names, vector, square in zip(AREAS, NORMALS, ((y_eta, -x_eta), (-y_xi, x_xi)), squares, strict=True):
        has_area = square > 1e-24 * (squares[0] + squares[1])
        length = square.where(has_area, 1.0).sqrt()
        terms[area] = length * has_area
        terms |= {name: sign * part / length * has_area for name, part in zip(names, vector, strict=True)}
    return terms


def unit_frame(at: Point, axis: int) -> dict[str, Field]:
    """The metric terms of a unit square that is rotated to a face. With them, the law has its physical scale."""
    if JACOBIAN not in values_of(at):
        return {}
    (cos, sin), one = (at[name] for name in NORMALS[axis]), torch.ones_like(at[JACOBIAN])
    # It points the way of the other axis, whichever orientation the mapping has.
    side = 1 - 2 * (_dot((sin, -cos), direction(at, 1 - axis)) < 0).to(one)
    tangent = dict(zip(NORMALS[1 - axis], (sin * side, -cos * side), strict=True))
    return dict.fromkeys((JACOBIAN, *AREAS), one) | tangent


def direction(at: Point, axis: int) -> tuple[Field | float, ...]:
    """The unit normal of the faces across an axis, on any mesh. It points along that axis."""
    if JACOBIAN in values_of(at):
        return tuple(at[name] for name in NORMALS[axis])
    return tuple(float(other == axis) for other in range(1 + ("y" in values_of(at))))


def area_of(at: Point, axis: int) -> Field | float:
    """Of the faces across an axis, for each unit of the other coordinate."""
    return values_of(at).get(AREAS[axis], 1.0)


def stretch(at: Point, axis: int) -> Field | float:
    """|∇ξ| along an axis: a cell's width in ξ, over its physical one."""
    return at[AREAS[axis]] / at[JACOBIAN] if JACOBIAN in values_of(at) else 1.0


def for_time_step(at: Point) -> Point:
    """Near a singular point, a node sees faster waves in ξ than any that the cell's polynomials can carry."""
    if LEAST_JACOBIAN not in values_of(at):
        return at
    return Point(values_of(at) | {JACOBIAN: torch.maximum(at[JACOBIAN], at[LEAST_JACOBIAN])})


def in_unit_frame(gradient: Gradient, at: Point, axis: int) -> Gradient:
    """From the slopes in ξ, those along the two axes of the `unit_frame`."""
    if JACOBIAN not in values_of(at):
        return gradient
    return along_frame(_physical_gradient(gradient, at), at.replace(**unit_frame(at, axis)))


def along_frame(gradient: Gradient, at: Point) -> Gradient:
    """The same from the slopes in x and y, at a point that has that frame."""
    if JACOBIAN not in values_of(at):
        return gradient
    return [tuple(_dot(direction(at, axis), slopes) for slopes in zip(*gradient, strict=True)) for axis in range(2)]


def inverse_square_width(at: Point, inverse_widths: Sequence[Field | float]) -> Field | float:
    """Σ 1/Δx² of a cell; and more, as far as it is skewed."""
    if JACOBIAN not in values_of(at):
        return sum(inverse * inverse for inverse in inverse_widths)
    first, second = (stretch(at, axis) * inverse for axis, inverse in enumerate(inverse_widths))
    return first * first + second * second + 2 * first * second * _dot(direction(at, 0), direction(at, 1)).abs()


class Mapped(Equation):
    """Whatever else a boundary or a flux asks of it, such as a pressure, is the physical law's."""

    def __init__(self, equation: Equation) -> None:
        self._equation = equation
        for name in ("variables", "momentum", "long_names", "convex", "advice", "presentation"):
            setattr(self, name, getattr(equation, name))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_equation":
            raise AttributeError(name)
        return getattr(self._equation, name)

    @property
    def _physical(self) -> Equation:
        return self._equation

    def flux(self, u: State, at: Point, axis: int) -> Values:
        return _across(lambda along: self._equation.flux(u, at, along), at, axis)

    def viscous_flux(self, u: State, gradient: Gradient, at: Point, axis: int) -> Values:
        slopes = _physical_gradient(gradient, at)
        return _across(lambda along: self._equation.viscous_flux(u, slopes, at, along), at, axis)

    def nonconservative_product(self, u: State, change: State, at: Point, axis: int) -> Values:
        return _across(lambda along: self._equation.nonconservative_product(u, change, at, along), at, axis)

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        equation, normal = self._equation, [at[name] for name in NORMALS[axis]]
        if is_up_to_date(equation, "normal_wave_speeds", "wave_speeds", "flux"):
            slowest, fastest = equation.normal_wave_speeds(u, at, normal)
        else:
            slowest, fastest = Equation.normal_wave_speeds(equation, u, at, normal)
        scale = at[AREAS[axis]] / at[JACOBIAN]
        return slowest * scale, fastest * scale

    def source(self, u: State, at: Point) -> Values:
        return _times_jacobian(self._equation.source(u, at), at)

    def stiff_source(self, u: State, at: Point) -> Values:
        return _times_jacobian(self._equation.stiff_source(u, at), at)

    def capacity_functions(self, at: Point) -> Values:
        return _times_jacobian(self._equation.capacity_functions(at), at)

    def diffusivity(self, u: State, at: Point) -> Field | float:
        return self._equation.diffusivity(u, at)

    def relaxation_rate(self, u: State, at: Point) -> Field | float:
        return self._equation.relaxation_rate(u, at)

    def product_variables(self, u: State, at: Point) -> State:
        return self._equation.product_variables(u, at)

    def fields(self, at: Point) -> dict[str, Field]:
        return self._equation.fields(at)

    def positive(self, u: State, at: Point) -> Sequence[Field]:
        return self._equation.positive(u, at)

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return self._equation.derived_quantities(u, at)


def _across(along: Callable[[int], Values], at: Point, axis: int) -> Values:
    metric = [at[AREAS[axis]] * at[name] for name in NORMALS[axis]]
    return [_dot(metric, pair) for pair in zip(along(0), along(1), strict=True)]


def _physical_gradient(gradient: Gradient, at: Point) -> Gradient:
    scales = [stretch(at, axis) for axis in range(2)]
    rows = ([scale * at[names[along]] for scale, names in zip(scales, NORMALS, strict=True)] for along in range(2))
    return [tuple(_dot(row, slopes) for slopes in zip(*gradient, strict=True)) for row in rows]


def _times_jacobian(values: Values, at: Point) -> Values:
    return [0.0 if is_zero(value) else value * at[JACOBIAN] for value in values]


def _dot(first: Values, second: Values) -> Any:
    return first[0] * second[0] + first[1] * second[1]
