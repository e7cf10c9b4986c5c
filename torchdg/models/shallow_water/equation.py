"""The shallow water equations in one or two dimensions, their boundary conditions, and how they are presented."""

from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import torch
from jaxtyping import Float

from torchdg._utils.limits import check_integer, check_number
from torchdg.dg.boundaries import Boundary
from torchdg.equations.base import Equation, motion, rotated
from torchdg.equations.mapped import direction
from torchdg.equations.point import Field, Point, State, StateFunction, as_field, trace_time
from torchdg.errors import InputError
from torchdg.models.shallow_water.friction import magnitude, manning_factor
from torchdg.stencil import Face
from torchdg.writers.data import Backdrop, Coverage, Presentation

GRAVITY = 9.81

_NAMES = {
    "h": "depth",
    "Q": "discharge",
    "Q1": "discharge along x",
    "Q2": "discharge along y",
    "bed": "height of the bed",
    "level": "height of the surface",
    "froude": "Froude number",
    "manning": "Manning's n",
}
Value = float | Field | Callable[[Point], Field | float]


class WaterPresentation(Presentation):
    """A problem that gives its `bed` and its `level` is drawn as a surface over that bed."""

    def __init__(self, coverage: Coverage | None = None) -> None:
        self.coverage = coverage

    def shown(
        self, variables: Sequence[str], fields: Collection[str], dimension: int, at_gauges: bool, deviation: bool
    ) -> list[tuple[str, bool]]:
        has_surface = {"bed", "level"} <= set(fields)
        if not has_surface or dimension == 1:
            return [
                (name, deviation) for name in (*["level"] * (has_surface and at_gauges and not deviation), *variables)
            ]
        if at_gauges or deviation:
            return [("level", deviation), *[("h", False)] * (not deviation), ("speed", False)]
        return [("h", False), ("level", True), ("speed", False)]

    def backdrop(self, fields: Collection[str], values: Callable[[str], np.ndarray]) -> Backdrop:
        from torchdg.models.shallow_water.figures import BedBackdrop  # Matplotlib is slow to import

        has_surface = {"bed", "level"} <= set(fields)
        return BedBackdrop(values("bed")[:, 0].mean(axis=0), values("h")) if has_surface else Backdrop()

    def peaks_backdrop(self, fields: Mapping[str, Float[np.ndarray, "*cell"]]) -> Backdrop:
        from torchdg.models.shallow_water.figures import BedBackdrop

        return BedBackdrop(fields["bed"], np.ones(1)) if "bed" in fields else Backdrop()


class ShallowWater(Equation):
    """The shallow water equations: ∂ₜh + ∇·Q = 0 and ∂ₜQ + ∇·(Q⊗Q/h + gh²/2) = −gh∇Z − gn²Q|Q|/h^(7/3).

    The variables are `h`, and `Q` or in 2D `Q1` and `Q2`. The depth must stay above zero: for dry land, see `Terrain`.

    Args:
        slope: A function of `at` that returns ∇Z, with one field per axis. Without it, the bed is flat.
        dimension: 1 or 2.
        gravity: g.
        friction: Whether to add Manning's friction, whose n is the parameter `manning`.

    Raises:
        InputError: If the dimension is neither, or g is not above zero.
    """

    long_names, presentation = _NAMES, WaterPresentation()
    convex = True
    advice = "If the water ran dry, use a Terrain, or in a river's case `dry_land: true`"

    def __init__(
        self,
        slope: Callable[[Point], State] | None = None,
        *,
        dimension: int = 1,
        gravity: float = GRAVITY,
        friction: bool = False,
    ) -> None:
        self.slope = slope
        self.gravity = check_number("gravity", gravity)
        self.friction = friction
        self.momentum = ("Q",) if check_integer("dimension", dimension, 1, 2) == 1 else ("Q1", "Q2")
        self.variables = ("h", *self.momentum)

    def fields(self, at: Point) -> dict[str, Field]:
        if self.slope is None:
            return {}
        return {f"bed_force_{axis}": -self.gravity * slope for axis, slope in enumerate(self.slope(at))}

    def flux(self, u: State, at: Point, axis: int) -> State:
        h, *discharge = u
        velocity = discharge[axis] / h
        momentum = [velocity * component for component in discharge]
        momentum[axis] = momentum[axis].add(h * h, alpha=self.gravity / 2)
        return discharge[axis], *momentum

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        velocity, celerity = u[1 + axis] / u[0], (self.gravity * u[0]).sqrt()
        return velocity - celerity, velocity + celerity

    def normal_wave_speeds(self, u: State, at: Point, normal: Sequence[Field]) -> tuple[Field, Field]:
        return self.wave_speeds(rotated(u, normal, 1), at, 0)

    def fastest_wave(self, u: State, at: Point, axis: int) -> Field:
        return (u[1 + axis] / u[0]).abs() + (self.gravity * u[0]).sqrt()

    def source(self, u: State, at: Point) -> tuple[Field | float, ...]:
        h, *discharge = u
        forces = [h * at[f"bed_force_{axis}"] if self.slope else 0.0 for axis in range(len(discharge))]
        if self.friction:
            drag = self._drag(u, at)
            forces = [force - drag * component for force, component in zip(forces, discharge, strict=True)]
        return 0.0, *forces

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        depth = u[0].clamp(min=1e-6)  # a trace of water has no velocity to speak of
        found = motion([discharge / depth for discharge in u[1:]])
        return found | {"froude": next(iter(found.values())).abs() / (self.gravity * depth).sqrt()}

    def positive(self, u: State, at: Point) -> State:
        return (u[0],)

    def relaxation_rate(self, u: State, at: Point) -> Field | float:
        return 2 * self._drag(u, at) if self.friction else 0.0

    def _drag(self, u: State, at: Point) -> Field:
        speed = magnitude([discharge / u[0] for discharge in u[1:]])
        return self.gravity * at.manning**2 * speed * manning_factor(u[0])


class _ShallowWaterBoundary(Boundary):
    def __init__(self, value: Value) -> None:
        self.value = value

    def check(self, equation: Equation) -> None:
        if not isinstance(equation, ShallowWater):
            raise InputError(f"{type(self).__name__} is for shallow water, not {type(equation).__name__}")

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return (value_of(self.value, at),)


class InflowDischarge(_ShallowWaterBoundary):
    """A subcritical inflow of shallow water.

    Args:
        value: The discharge per unit width along the axis: a number or a function of `at`. On a curved mesh, it is
            along the normal, towards higher xi or eta.
        tangential: In 2D, the discharge along the boundary. By default it is the one inside; but it is zero where
            the boundaries must fix a steady state.

    Raises:
        InputError: When a solver is built, if the equation is not shallow water.
    """

    def __init__(self, value: Value, tangential: Value | None = None) -> None:
        self.value, self.tangential = value, tangential

    def data(self, at: Point, steady_state: StateFunction) -> Sequence[Field | float]:
        return [value_of(value, at) for value in (self.value, self.tangential) if value is not None]

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        normal = direction(at, face[0])
        if not isinstance(normal[0], torch.Tensor):
            prescribed = dict(zip((1 + face[0], 2 - face[0]), data, strict=False))
            return tuple(prescribed.get(index, value) for index, value in enumerate(inside))
        discharge = inside[1:]
        for value, (x, y) in zip(data, (normal, direction(at, 1 - face[0])), strict=False):
            change = value - (x * inside[1] + y * inside[2])
            discharge = discharge[0] + change * x, discharge[1] + change * y
        return inside[0], *discharge

    def well_posed(self) -> Boundary:
        return InflowDischarge(self.value, 0.0) if self.tangential is None else self


class OutflowDepth(_ShallowWaterBoundary):
    """An outflow of shallow water, whose depth is given unless the flow there is supercritical.

    Args:
        value: That depth: a number or a function of `at`.

    Raises:
        InputError: When a solver is built, if the equation is not shallow water.
    """

    def ghost_state(self, equation: Equation, inside: State, data: State, at: Point, face: Face) -> State:
        slowest, fastest = equation.wave_speeds(inside, at, face[0])
        subcritical = torch.as_tensor(slowest * fastest < 0)
        return torch.where(subcritical, data[0], inside[0]), *inside[1:]


def checked_value(name: str, value: Value) -> Value:
    is_number = isinstance(value, Real) or (isinstance(value, torch.Tensor) and not value.ndim)
    if not callable(value) and not (is_number and torch.as_tensor(value).isfinite()):
        raise InputError(f"{name} must be a number or a function of `at`, not {value!r:.60}")
    return value


def value_of(value: Value, at: Point) -> Field:
    return as_field(value(at) if callable(value) else value, at)


def steady_value(value: Value, at: Point) -> Field | None:
    """None if it asks for the time."""
    field, varies = trace_time(lambda at: value_of(value, at), at)
    return None if varies else field
