"""The hydraulics of one discharge in a rectangular cross-section."""

import math
from typing import NamedTuple

from torchdg.equations.point import Field

_NORMAL_DEPTH_ITERATIONS = 4  # Newton's method on a nearly straight line: they reach round-off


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
        friction = self.drag * square * (4 / 3 * inverse_radius.log()).exp()
        easing = friction * (10 / 3 * inverse if self.banks is None else 2 * inverse + 4 / 3 * square / inverse_radius)
        return Hydraulics(depth, froude_squared, depth.addcmul(depth, froude_squared, value=0.5), friction, easing)

    def momentum(self, depth: Field) -> Field:
        """The flux that is equal on both sides of a standing jump, over g."""
        return (self.cube / depth).addcmul(depth, depth, value=0.5)

    def conjugate_depth(self, depth: Field) -> Field:
        """That on the other side of a standing jump."""
        return depth / 2 * ((1 + 8 * self.cube / depth**3).sqrt() - 1)

    def depth_with(self, energy: Field, *, is_fast: bool) -> Field:
        """The supercritical or the subcritical root. With too little energy for either, the critical depth."""
        energy = energy.maximum(1.5 * self.critical_depth)
        sine = (3.375 * self.cube / energy**3).sqrt().clamp(max=1 - 2e-16)
        angle = sine.asin() / 3
        # The fast root is written so that it does not cancel at a high Froude number.
        shape = angle.sin() * (angle + math.pi / 3).sin() if is_fast else angle.cos().square() - 0.25
        return 4 / 3 * energy * shape

    def normal_depth(self, slope: float) -> Field:
        """That of uniform flow down a slope."""
        section = self._replace(drag=self.drag + 1e-30)
        depth = (0.3 * (section.drag / slope).log()).exp()
        for _ in range(0 if self.banks is None else _NORMAL_DEPTH_ITERATIONS):
            flow = section.at(depth)
            depth = depth * ((flow.friction / slope).log() * flow.friction / (flow.easing * depth)).exp()
        return depth
