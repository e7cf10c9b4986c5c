"""Hydrostatic reconstruction: the flux through a face at which the bed may step, and either side may be dry.

It is the HLL or the Rusanov flux between the depths above the step, as in Audusse and others (2004),
doi:10.1137/S1064827503431090, with the force on falling water of Chen and Noelle (2017), doi:10.1137/15M1053074.
"""

from typing import NamedTuple

import torch

from torchdg.equations.point import State
from torchdg.models.shallow_water.wet_dry.state import celerity
from torchdg.stencil import Dense

_TRACE = 1e-12  # m: less does not flow, or ever thinner traces would run ahead of a front
_ROUNDING = 1e-3  # of the depth: smaller steps are rounded off, so that a smooth bed's gradient has no kink; empirical


class Trace(NamedTuple):
    """The water on one side of a face. `along` holds its velocity along the face, in 2D. `bed` may be corrected."""

    depth: Dense
    bed: Dense
    across: Dense
    along: State
    true_bed: Dense

    def normal_flow(self, depth: Dense, across: Dense) -> "Trace":
        """Water on the same bed, that flows straight across."""
        return self._replace(depth=depth, across=across, along=tuple(map(torch.zeros_like, self.along)))


class FaceFlux(NamedTuple):
    """Momentum across the face is what each side sees, less its own pressure."""

    mass: Dense
    across_left: Dense
    across_right: Dense
    along: State


def face_flux(left: Trace, right: Trace, rise: Dense, gravity: float, *, is_central: bool) -> FaceFlux:
    step = rise + (right.bed - left.bed)
    rounding = _ROUNDING * torch.minimum(left.depth, right.depth) + _TRACE
    up = 0.5 * (step + step.abs() * (step.abs() / rounding).clamp(max=1))
    down = up - step
    over_left, over_right = (torch.where(h > _TRACE, h, 0.0) for h in (left.depth - up, right.depth - down))

    c_left, c_right = celerity(gravity, left.depth), celerity(gravity, right.depth)
    backward = torch.maximum(c_left - left.across, c_right - right.across).relu()
    forward = torch.maximum(c_left + left.across, c_right + right.across).relu()
    if is_central:
        backward = forward = torch.maximum(backward, forward)
    fraction = backward / (backward + forward)
    # Each side's outflow is its own depth times a speed that is not below zero. So a dry side gives nothing.
    from_left = over_left * (1 - fraction) * (backward + left.across)
    from_right = over_right * fraction * (forward - right.across)
    mass, carried = from_left - from_right, from_left * left.across - from_right * right.across
    pressure_jump = 0.5 * gravity * (over_right - over_left) * (over_right + over_left)

    # Water that lies below the step meets it as a wall. Water above a surface that is lower still falls.
    wall = rise + (right.true_bed - left.true_bed)
    lower_depth = torch.where(wall > 0, left.depth, right.depth)
    held = wall.abs().minimum(lower_depth).square() / (lower_depth + _TRACE)  # squared, so that tiny steps do not drag
    held_left = torch.where(wall > 0, held, 0.0) * left.across * (c_left + 2 * left.across.relu())
    held_right = torch.where(wall > 0, 0.0, held) * right.across * (c_right + 2 * (-right.across).relu())
    fall_left, fall_right = left.depth * (-step - right.depth).relu(), right.depth * (step - left.depth).relu()
    return FaceFlux(
        mass,
        carried + fraction * pressure_jump + held_left - gravity * fall_left,
        carried - (1 - fraction) * pressure_jump - held_right - gravity * fall_right,
        tuple(from_left * a - from_right * b for a, b in zip(left.along, right.along, strict=True)),
    )
