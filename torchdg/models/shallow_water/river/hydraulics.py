"""The shape of a river reach, the hydraulics of its rectangular sections, and its Saint-Venant equations."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline, PchipInterpolator, PPoly

from torchdg.equations.piecewise import Column, Piecewise, straight_lines
from torchdg.equations.point import Field, Point, State
from torchdg.models.shallow_water.equation import ShallowWater
from torchdg.models.shallow_water.friction import manning_factor

INTERPOLATIONS: dict[str, Callable[[Column, Column], PPoly]] = {
    "monotone": PchipInterpolator,
    "linear": straight_lines,
    "spline": CubicSpline,
}

# These values are empirical. Judge a change to one by tests/shallow_water/test_steady_rivers.py.
_WINDOWS = (0.05, 0.1, 0.2, 0.5)  # fractions of the reach, over which an end's slope may be judged
_CLEAR_FALL = 20  # times the bed's scatter about a straight line
_NORMAL_DEPTH_ITERATIONS = 4  # Newton's method on a nearly straight line: they reach round-off


class Reach:
    """x rises. `direction` is 1 if the water flows that way, and else −1. With no `width`, the channel is wide."""

    def __init__(self, x: Column, z: Column, width: Column | None, direction: int, interpolation: str) -> None:
        self.x, self.z, self.widths, self.direction, self.interpolation = x, z, width, direction, interpolation
        self.length, self.datum = float(x[-1] - x[0]), float(z[0])
        self.inlet, self.outlet = x[[0, -1]][::direction].tolist()
        self._relief = INTERPOLATIONS[interpolation](x, z - z[0])
        # A spline could make a width negative.
        widening = INTERPOLATIONS["monotone" if interpolation == "spline" else interpolation]
        self._width = None if width is None else widening(x, width)
        self.relief, self.slope = Piecewise(self._relief), Piecewise(self._relief.derivative())
        """The bed above `datum`, which keeps its digits at any altitude, and its slope along x."""

    def width(self, x: Field) -> Field:
        """One for a wide channel."""
        return torch.ones_like(x) if self._width is None else self._width_curves[0](x)

    def widening(self, x: Field) -> Field:
        return torch.zeros_like(x) if self._width is None else self._width_curves[1](x)

    def fall(self, weight: float = 1.0, *, at_inlet: bool = False) -> tuple[float, float]:
        """How far a line fitted to the last or first part of the reach falls, and the bed's scatter about it."""
        along = np.linspace(0, weight, 1001) + (0 if at_inlet else 1 - weight)
        bed = np.interp(self.inlet + self.direction * self.length * along, self.x, self.z - self.datum)
        line = np.polynomial.Polynomial.fit(along, bed, 1)
        return float(line(along[0]) - line(along[-1])), float((bed - line(along)).std())

    def end_slope(self, *, at_inlet: bool) -> float:
        """Downhill, over the shortest stretch in which it stands out from the bed's roughness."""
        for weight in _WINDOWS:
            fall, scatter = self.fall(weight, at_inlet=at_inlet)
            if fall > _CLEAR_FALL * scatter + 1e-9 * weight * self.length:
                return fall / (weight * self.length)
        return self.fall()[0] / self.length

    @cached_property
    def _width_curves(self) -> tuple[Piecewise, Piecewise]:
        assert self._width is not None
        return Piecewise(self._width), Piecewise(self._width.derivative())


class Hydraulics(NamedTuple):
    """At one depth. `energy` adds the velocity head to it. The friction slope falls by `easing` per metre of depth."""

    depth: Field
    froude_squared: Field
    energy: Field
    friction: Field
    easing: Field


class Section(NamedTuple):
    """With the discharge q per unit width, `cube` is q²/g and `drag` is n²q². 1/R = 1/h + `banks`, if it has banks."""

    cube: Field
    critical_depth: Field
    drag: Field
    banks: Field | None

    @classmethod
    def of(cls, discharge: Field, manning: Field, width: Field | None, gravity: float) -> "Section":
        """With no width, the channel is wide, and the discharge is per unit width."""
        square = (discharge if width is None else discharge / width) ** 2
        cube = square / gravity + 1e-30  # the tiny term keeps the gradient finite in still water
        return cls(cube, (cube.log() / 3).exp(), manning**2 * square, None if width is None else 2 / width)

    def at(self, depth: Field) -> Hydraulics:
        inverse = depth.reciprocal()
        square, inverse_radius = inverse * inverse, inverse if self.banks is None else inverse + self.banks
        froude_squared = self.cube * square * inverse
        friction = self.drag * square * manning_factor(depth, self.banks)
        easing = friction * (10 / 3 * inverse if self.banks is None else 2 * inverse + 4 / 3 * square / inverse_radius)
        return Hydraulics(depth, froude_squared, depth.addcmul(depth, froude_squared, value=0.5), friction, easing)

    def momentum(self, depth: Field) -> Field:
        """The flux that is equal on both sides of a standing jump, over g."""
        return (self.cube / depth).addcmul(depth, depth, value=0.5)

    def conjugate_depth(self, depth: Field) -> Field:
        """That on the other side of a standing jump."""
        return depth / 2 * ((1 + 8 * self.cube / depth**3).sqrt() - 1)

    def depth_with(self, energy: Field, *, is_supercritical: bool) -> Field:
        """The supercritical or the subcritical root. With too little energy for either, the critical depth."""
        energy = energy.maximum(1.5 * self.critical_depth)
        sine = (3.375 * self.cube / energy**3).sqrt().clamp(max=1 - 2e-16)
        angle = sine.asin() / 3
        # The fast root is written so that it does not cancel at a high Froude number.
        shape = angle.sin() * (angle + math.pi / 3).sin() if is_supercritical else angle.cos().square() - 0.25
        return 4 / 3 * energy * shape

    def normal_depth(self, slope: float) -> Field:
        """That of uniform flow down a slope."""
        section = self._replace(drag=self.drag + 1e-30)
        depth = (0.3 * (section.drag / slope).log()).exp()
        for _ in range(0 if self.banks is None else _NORMAL_DEPTH_ITERATIONS):
            flow = section.at(depth)
            depth = depth * ((flow.friction / slope).log() * flow.friction / (flow.easing * depth)).exp()
        return depth


class ChannelFlow(ShallowWater):
    """W·∂ₜh + ∂ₓQ = 0 and ∂ₜQ + ∂ₓ(Q²/A) + gA·∂ₓ(h + Z) = −gA·S_f, with A = W·h and x along the flow.

    The surface h + Z is smooth where the bed is not, so quadrature need not see the bed. The friction slope is
    S_f = n²Q|Q|/(A²R^(4/3)). A wide channel has W = 1 and R = h. Q is above zero downstream, whichever way x runs.
    """

    def __init__(self, reach: Reach, gravity: float) -> None:
        super().__init__(lambda at: (reach.slope(at.x),), gravity=gravity, friction=True)
        self.reach, self.is_wide = reach, reach.widths is None

    def fields(self, at: Point) -> dict[str, Field]:
        return {"relief": self.reach.relief(at.x)} | ({} if self.is_wide else {"width": self.reach.width(at.x)})

    def width(self, at: Point) -> Field | float:
        return 1.0 if self.is_wide else at.width

    def section(self, discharge: Field, at: Point) -> Section:
        return Section.of(discharge, at.manning, None if self.is_wide else at.width, self.gravity)

    def capacity_functions(self, at: Point) -> tuple[Field | float, float]:
        return self.width(at), 1.0

    def flux(self, u: State, at: Point, axis: int) -> State:
        along_x = self.reach.direction * u[1]
        return along_x, along_x * self._velocity(u, at)

    def product_variables(self, u: State, at: Point) -> State:
        return (u[0] + at.relief,)

    def nonconservative_product(self, u: State, change: State, at: Point, axis: int) -> tuple[float, Field]:
        return 0.0, self.reach.direction * self.gravity * self.width(at) * u[0] * change[0]

    def wave_speeds(self, u: State, at: Point, axis: int) -> tuple[Field, Field]:
        velocity, celerity = self.reach.direction * self._velocity(u, at), (self.gravity * u[0]).sqrt()
        return velocity - celerity, velocity + celerity

    def fastest_wave(self, u: State, at: Point, axis: int) -> Field:
        return self._velocity(u, at).abs() + (self.gravity * u[0]).sqrt()

    def source(self, u: State, at: Point) -> tuple[float, Field]:
        return 0.0, -self._drag(u, at) * u[1]

    def derived_quantities(self, u: State, at: Point) -> dict[str, Field]:
        return super().derived_quantities((u[0], u[1] / self.width(at)), at)

    def _velocity(self, u: State, at: Point) -> Field:
        return u[1] / (self.width(at) * u[0])

    def _drag(self, u: State, at: Point) -> Field:
        factor = manning_factor(u[0], None if self.is_wide else 2 / at.width)
        return self.gravity * at.manning**2 * self._velocity(u, at).abs() * factor
