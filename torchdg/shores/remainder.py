"""The shifted basis beside dry land.

The state is always a polynomial. A deep cell adds the prior's *remainder*: what it has beyond its own projection.
That is the shifted basis. But the remainder has no moments, so a cell that drains can drop it, and no mass is lost.
"""

import torch

from torchdg.discretization.boundaries import StateFunction
from torchdg.discretization.places import Places
from torchdg.equations.point import Point, State
from torchdg.shores.cells import Cells
from torchdg.shores.friction import explicit_friction, resistance
from torchdg.shores.ground import FILM, Ground, Remainder
from torchdg.shores.layout import Layout, OnFace
from torchdg.stencil import Dense


def remainder_of(prior: StateFunction, layout: Layout, ground: Ground, at: Point) -> Remainder:
    element, cells = layout.element, Cells(layout.element, ground.widths)
    on_faces = {face: OnFace(layout.mesh, element, face) for face in element.faces}
    rests = {face: prior_rest(prior, layout, ground, at, places) for face, places in on_faces.items()}
    nodal_rest = prior_rest(prior, layout, ground, at, layout.nodes)
    beds = {face: bed_rest(layout, ground, at, places) for face, places in on_faces.items()}

    depth, *discharges = per_unit_width(prior, layout, at, layout.nodes)
    least = (element.everywhere @ cells.project(depth)).amin(dim=0, keepdim=True)
    largest_rest = torch.cat([rest[0] for rest in (nodal_rest, *rests.values())]).abs().amax(dim=0, keepdim=True)
    # Then the depth stays above zero however much of the remainder is left.
    is_deep = least > 2 * largest_rest + FILM

    def kept(values: Dense) -> Dense:
        return torch.where(is_deep, values, 0.0)

    surface = nodal_rest[0] + bed_rest(layout, ground, at, layout.nodes)
    slopes = []
    for axis, matrix in enumerate(element.weak_slopes):
        ends = [rests[axis, side][0] + beds[axis, side] for side in (0, 1)]
        slopes.append(kept(matrix @ torch.cat([surface, *ends])) / surface.new_tensor(layout.mesh.widths(axis)))
    quadratic = resistance(depth, ground)
    forces = explicit_friction(discharges, 0.0 if quadratic is None else quadratic, layout.physics.drag)
    return Remainder(
        state={face: tuple(map(kept, rest)) for face, rest in [(None, nodal_rest), *rests.items()]},
        bed={face: kept(rest) for face, rest in beds.items()},
        surface_slopes=tuple(slopes),
        friction=tuple(kept(force - element.values @ cells.project(force)) for force in forces),
        least_depth=kept(least),
    )


def section_at(layout: Layout, at: Point, places: Places) -> Dense | float:
    """The variable Q, over the discharge per unit width along the axis."""
    width = layout.physics.width
    return layout.physics.direction * (1.0 if width is None else width(places.placed(at)))


def per_unit_width(prior: StateFunction, layout: Layout, at: Point, places: Places) -> State:
    depth, *discharges = layout.state(prior, "the prior", at, places)
    return depth, *(discharge / section_at(layout, at, places) for discharge in discharges)


def prior_rest(prior: StateFunction, layout: Layout, ground: Ground, at: Point, places: Places) -> State:
    cells = Cells(layout.element, ground.widths)
    pairs = zip(per_unit_width(prior, layout, at, places), per_unit_width(prior, layout, at, layout.nodes), strict=True)
    return tuple(here - places @ places.of_cells(cells.project(nodal)) for here, nodal in pairs)


def bed_rest(layout: Layout, ground: Ground, at: Point, places: Places) -> Dense:
    return (layout.placed(at, places).bed - places.of_cells(ground.floor)) - places @ places.of_cells(ground.bed.modes)
