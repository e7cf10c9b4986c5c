"""What crosses each face of the mesh, the domain's sides included."""

from collections.abc import Sequence

import torch

from torchdg._utils.trees import map_tensors, tensors_of, with_tensors
from torchdg.dg.assembled import Assembled
from torchdg.dg.boundaries import Boundary, Periodic, Wall, ZeroGradient
from torchdg.dg.fluxes import rusanov
from torchdg.dg.operator import Operator
from torchdg.models.shallow_water.wet_dry.bed import FILM, Ground, Physics, ground_of
from torchdg.models.shallow_water.wet_dry.boundaries import Beyond, Closed, Open, Side
from torchdg.models.shallow_water.wet_dry.partially_wet import Ponds, find_ponds
from torchdg.models.shallow_water.wet_dry.reconstruction import Edge, face_flux
from torchdg.models.shallow_water.wet_dry.state import Water
from torchdg.stencil import Dense, Face, PerSample, end_of, padded, stored

Through = tuple[Sequence[Dense], Sequence[Dense]]
"""The moments of each variable's flux on the K+1 faces across an axis: for the cells above them, and below."""


class Crossing:
    def __init__(self, operator: Operator, physics: Physics) -> None:
        self.operator, self.physics = operator, physics
        given = operator.boundaries.items()
        self.sides = {face: _as_side(side) for face, side in given if not isinstance(side, Periodic)}
        self.is_periodic = [(axis, 0) not in self.sides for axis in range(operator.element.dimension)]

    def ponds(self, water: Water, ground: Ground) -> Ponds:
        return find_ponds(water, ground, self.is_periodic, self.physics.gravity)

    def edge(self, water: Water, sunk: Dense, ground: Ground, face: Face) -> Edge:
        """On one face of every cell."""
        trace, (depth, velocities) = self.operator.element.traces[face], water.flow(face)
        bed = trace @ ground.bed.modes
        if ground.remainder is not None:
            bed = bed + water.prior_share * ground.remainder.bed[face]
        along = tuple(velocity for axis, velocity in enumerate(velocities) if axis != face[0])
        return Edge(depth, bed - trace @ sunk, velocities[face[0]], along, bed)

    def through(self, water: Water, sunk: Dense, data: Assembled, time: PerSample, axis: int) -> Through:
        ground, (low, high) = ground_of(data), [(axis, 0), (axis, 1)]
        lower, upper = (self.edge(water, sunk, ground, face) for face in (low, high))
        first, last = side_of(lower, low), side_of(upper, high)
        before, after = Beyond(last), Beyond(first)
        if not self.is_periodic[axis]:
            before = self._beyond(first, side_of(upper, low), data, time, low)
            after = self._beyond(last, side_of(lower, high), data, time, high)
        pairs = zip(tensors_of(upper), tensors_of(before.edge), strict=True)
        left = with_tensors(upper, (padded(u, axis, before=ghost) for u, ghost in pairs))
        pairs = zip(tensors_of(lower), tensors_of(after.edge), strict=True)
        right = with_tensors(lower, (padded(u, axis, after=ghost) for u, ghost in pairs))
        flux = face_flux(
            left, right, ground.rises[axis], self.physics.gravity, is_central=self.operator.flux is rusanov
        )

        mass, zeros = flux.mass, torch.zeros_like(lower.depth)
        for where, given in (("before", before.discharge), ("after", after.discharge)):
            if given is not None:
                is_side = padded(zeros, axis, **{where: torch.ones_like(given)}) > 0
                mass = torch.where(is_side, padded(zeros, axis, **{where: given}), mass)
        parts = [mass, flux.across_left, flux.across_right, *flux.along]
        parts = parts if ground.widths is None else [ground.widths.faces * part for part in parts]
        moments = [self.operator.element.face_moments @ part for part in parts]
        mass, for_left, for_right, *along = stored(torch.cat(moments)).split(len(moments[0]))
        return [mass, *along[:axis], for_right, *along[axis:]], [mass, *along[:axis], for_left, *along[axis:]]

    def _beyond(self, inside: Edge, inner: Edge, data: Assembled, time: PerSample, face: Face) -> Beyond:
        side = self.sides[face]
        if not isinstance(side, Side):
            return Beyond(self._beyond_any(inside, data, time, face))
        fields = side.far_water(ground_of(data).sides.get(face, {}), inside, inner, self.physics.gravity)
        at = data.at_side(face).replace(t=time, **fields)
        return side.beyond(inside, at, face, self.physics.gravity)

    def _beyond_any(self, inside: Edge, data: Assembled, time: PerSample, face: Face) -> Edge:
        """A condition that serves any scheme works on the equation's variables, and never meets dry land."""
        operator, widths, axis = self.operator, ground_of(data).widths, face[0]
        section = self.physics.direction * (1.0 if widths is None else end_of(widths.faces, face))
        depth, velocities = inside.depth.clamp(min=FILM), [*inside.along[:axis], inside.across, *inside.along[axis:]]
        u = (depth, *(section * depth * velocity for velocity in velocities))
        depth, *discharges = operator.ghost_of(u, operator.prescribed(data, time, face), data, face)
        velocities = [discharge / (section * depth.clamp(min=FILM)) for discharge in discharges]
        lent = (FILM - inside.depth).relu()
        return inside._replace(depth=(depth - lent).relu(), across=velocities.pop(axis), along=tuple(velocities))


def side_of(edge: Edge, face: Face) -> Edge:
    """From one face of every cell, that side of the domain."""
    return map_tensors(lambda values: end_of(values, face), edge)


def _as_side(boundary: Boundary) -> Boundary:
    return Closed() if type(boundary) is Wall else Open() if type(boundary) is ZeroGradient else boundary
