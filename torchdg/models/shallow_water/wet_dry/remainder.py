"""The shifted basis beside dry land.

The state is always a polynomial. A deep cell adds the prior's *remainder*: what it has beyond its own projection.
That is the shifted basis. But the remainder has no moments, so a cell that drains can drop it, and no mass is lost.
"""

from typing import NamedTuple

import torch

from torchdg._utils.trees import map_tensors
from torchdg.dg.evaluation import EvaluationData, Places
from torchdg.equations.point import Point, State, StateFunction
from torchdg.models.shallow_water.friction import explicit_friction
from torchdg.models.shallow_water.wet_dry.bed import FILM, Layout, OnFace, Remainder, Topography, resistance
from torchdg.models.shallow_water.wet_dry.partially_wet import tilt
from torchdg.models.shallow_water.wet_dry.state import Cells, Water, prior_weight
from torchdg.stencil import Dense

# These values are empirical. Judge a change to one by tests/shallow_water/test_lakes.py.
_CORNER = 4  # times the depth that the lowest node would have, with all of the cell's water
_FAINT = 1e-5  # m


def remainder_of(prior: StateFunction, layout: Layout, topo: Topography, at: Point) -> Remainder:
    element, cells = layout.element, Cells(layout.element, topo.widths)
    on_faces = {face: OnFace(layout.mesh, element, face) for face in element.faces}
    rests = {face: prior_rest(prior, layout, topo, at, places) for face, places in on_faces.items()}
    nodal_rest = prior_rest(prior, layout, topo, at, layout.nodes)
    beds = {face: bed_rest(layout, topo, at, places) for face, places in on_faces.items()}

    depth, *discharges = per_unit_width(prior, layout, at, layout.nodes)
    least = (element.everywhere @ cells.project(depth)).amin(dim=0, keepdim=True)
    largest_rest = torch.cat([rest[0] for rest in (nodal_rest, *rests.values())]).abs().amax(dim=0, keepdim=True)
    # Then the depth stays above zero however much of the remainder is left.
    is_deep = least > 2 * largest_rest + FILM

    def kept(values: Dense) -> Dense:
        return torch.where(is_deep, values, 0.0)

    surface = nodal_rest[0] + bed_rest(layout, topo, at, layout.nodes)
    slopes = []
    for axis, matrix in enumerate(element.weak_slopes):
        ends = [rests[axis, side][0] + beds[axis, side] for side in (0, 1)]
        slopes.append(kept(matrix @ torch.cat([surface, *ends])) / surface.new_tensor(layout.mesh.widths(axis)))
    quadratic = resistance(depth, topo)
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


def prior_rest(prior: StateFunction, layout: Layout, topo: Topography, at: Point, places: Places) -> State:
    cells = Cells(layout.element, topo.widths)
    pairs = zip(per_unit_width(prior, layout, at, places), per_unit_width(prior, layout, at, layout.nodes), strict=True)
    return tuple(here - places @ places.of_cells(cells.project(nodal)) for here, nodal in pairs)


def bed_rest(layout: Layout, topo: Topography, at: Point, places: Places) -> Dense:
    return (layout.placed(at, places).bed - places.of_cells(topo.floor)) - places @ places.of_cells(topo.bed.modes)


class WetDryEvaluation(NamedTuple):
    """At some places: the bed and the prior beyond their projections, and the variable Q over its value per width."""

    bed_rest: Dense
    prior_rest: State | None
    section: Dense | float


def evaluation_data_of(
    layout: Layout, topo: Topography, prior: StateFunction | None, at: Point, places: Places
) -> EvaluationData:
    rests = None if prior is None else prior_rest(prior, layout, topo, at, places)
    return EvaluationData(
        extra=WetDryEvaluation(bed_rest(layout, topo, at, places), rests, section_at(layout, at, places))
    )


def read_state(
    topo: Topography, whole: Water, rest_indicator: Dense, places: Places, evaluation_data: EvaluationData
) -> State:
    assert isinstance(evaluation_data.extra, WetDryEvaluation)
    unseen_bed, rests, section = evaluation_data.extra
    widths = topo.widths and topo.widths._replace(faces=topo.widths.nodes)  # there are no faces here
    bed, widths, modes = map_tensors(places.of_cells, (topo.bed, widths, (whole.depth, *whole.discharges)))
    water = Water(Cells(whole.cells.element, widths), modes)
    values = [places @ own for own in modes]
    if rests is not None and topo.remainder is not None:
        fraction = prior_weight(water.cells, water.depth, places.of_cells(topo.remainder.least_depth))
        values = [u + torch.where(fraction > 0, fraction * rest, 0.0) for u, rest in zip(values, rests, strict=True)]
        unseen_bed = (1 - fraction) * unseen_bed
    polynomial, *discharges = values

    # Water may lie below a cell's lowest node, where the volume does not count it. A mere trace must not fill that.
    most = _CORNER * bed.spreads[:1] * water.mean_depth * (1 + water.mean_depth / _FAINT)
    level = (polynomial - unseen_bed - places @ tilt(water, bed)).relu().minimum(most)
    depth = polynomial.relu().lerp(level, places.of_cells(rest_indicator))
    kept = (depth / water.deep_enough(polynomial)).clamp(max=1)
    pairs = zip(discharges, water.mean_velocities, strict=True)
    return depth, *(section * (mean * depth + kept * (q - mean * polynomial)) for q, mean in pairs)
