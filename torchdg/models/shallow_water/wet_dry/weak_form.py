"""The weak form of shallow water over a bed that may run dry, and its time step."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients
from torchdg.dg.assembly import Enrichment
from torchdg.dg.bases import Load
from torchdg.dg.evaluation import EvaluationData, Places
from torchdg.dg.limiters import Limiter
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator
from torchdg.dg.scheme import Forcing, Scheme
from torchdg.equations.point import Point, State
from torchdg.models.shallow_water.equation import value_of
from torchdg.models.shallow_water.friction import friction
from torchdg.models.shallow_water.wet_dry.bed import Topography, physics_of, resistance, topography_of
from torchdg.models.shallow_water.wet_dry.boundaries import SolidWall
from torchdg.models.shallow_water.wet_dry.interface import InterfaceFlux, Through
from torchdg.models.shallow_water.wet_dry.partially_wet import damping, rest_indicator
from torchdg.models.shallow_water.wet_dry.remainder import read_state
from torchdg.models.shallow_water.wet_dry.state import Cells, Water, admissible, celerity, limit_slopes
from torchdg.stencil import Dense, PerSample, largest, of_each_cell, stored

_LEAST_SPEED = 0.1  # m/s, that of a wave on 1 mm: it bounds the step where all is dry
_OVERDRAWN = -1e-12  # m: a mean depth below this is no round-off
_NEVER = 1e30


class WetDryWeakForm(Scheme):
    """The coefficients are the modes of the depth and of each discharge per unit width, with no prior taken off.

    Then come the `tallies`: the volume, per unit of the cell's area, that has entered or left the domain through it.
    """

    def __init__(self, operator: Operator, mesh: Mesh, limiters: Sequence[str | Limiter], prior: Enrichment) -> None:
        super().__init__(operator, mesh, limiters, prior)
        physics = physics_of(operator.equation)
        self.physics, self.interfaces = physics, InterfaceFlux(operator, physics)
        self._passable_faces = [
            face for face, boundary in self.interfaces.boundaries.items() if not isinstance(boundary, SolidWall)
        ]
        self.tallies = ["inflow", "outflow"] * bool(self._passable_faces or physics.inflows)
        self.tallies += ["rain"] * (physics.rain is not None)
        self._kinks = {torch.device("cpu"): torch.tensor([*sorted(physics.kinks), _NEVER], dtype=torch.float64)}

    @cached_property
    def _mode_rows(self) -> int:
        return super().rows

    @property
    def rows(self) -> int:
        return self._mode_rows + len(self.tallies)

    @property
    def effort(self) -> int:
        return 6

    def modes(self, c: Coefficients) -> Sequence[Dense]:
        return c[: self._mode_rows].split(self.element.modes)

    def tally(self, c: Coefficients, name: str) -> Dense:
        return c[self._mode_rows + self.tallies.index(name), None] if name in self.tallies else torch.zeros_like(c[:1])

    def water(self, c: Coefficients, topo: Topography) -> Water:
        return Water(Cells(self.element, topo.widths), self.modes(c), topo.remainder)

    def values(self, c: Coefficients, data: Assembled) -> State:
        topo = topography_of(data)
        depth, *discharges = self.water(c, topo).values(None)
        return depth, *(discharge * self._section(topo) for discharge in discharges)

    def read(self, c: Coefficients, data: Assembled, places: Places, evaluation_data: EvaluationData) -> State:
        return self.read_over(topography_of(data), c, places, evaluation_data)

    def read_over(self, topo: Topography, c: Coefficients, places: Places, evaluation_data: EvaluationData) -> State:
        water = self.water(c, topo._replace(remainder=None))
        fraction = rest_indicator(water, topo, self.interfaces.is_periodic, self.physics.gravity)
        return read_state(topo, water, fraction, places, evaluation_data)

    def trial_values(self, c: Coefficients, data: Assembled) -> State:
        """Deep and moving: the corners of a mesh may be dry, and at a shore round-off may choose a branch."""
        depth, *discharges = self.values(c, data)
        depth = depth + 1 + 2 * topography_of(data).bed.nodes.amax(dim=0, keepdim=True)
        return depth, *(discharge + 0.1 * depth.sqrt() for discharge in discharges)

    def project(self, values: Sequence[Dense], data: Assembled) -> Coefficients:
        topo, (depth, *discharges) = topography_of(data), values
        cells = Cells(self.element, topo.widths)
        c = torch.cat([cells.project(u) for u in (depth, *(q / self._section(topo) for q in discharges))])
        c = c if topo.is_open is None else torch.where(topo.is_open > 0, c, 0.0)
        return torch.cat([c, c.new_zeros(len(self.tallies), *c.shape[1:])])

    def rates(self, c: Coefficients, data: Assembled, time: PerSample, euler_step: PerSample) -> Coefficients:
        element, topo, gravity = self.element, topography_of(data), self.physics.gravity
        water = self.water(c, topo)
        if water.remainder is not None:
            water.prior_weight = stored(water.prior_weight)
        cells, partially_wet = water.cells, self.interfaces.partially_wet(water, topo)
        through = [
            self.interfaces.through(water, partially_wet.correction, data, time, axis)
            for axis in range(element.dimension)
        ]

        depth, velocities = water.flow(None)
        weight, surface = cells.weighted(depth), water.depth + topo.bed.modes - partially_wet.correction
        fluxes = [weight * velocity for velocity in velocities]
        rain = self._rain(water, data, time, euler_step)

        def rate(index: int, source: Dense, fluxes: Sequence[Dense]) -> Dense:
            on_faces = {face: of_each_cell(through[face[0]][face[1]][index], face) for face in element.faces}
            return cells.solve(self.operator.spaces[0].solve(Load(source, fluxes, on_faces, data.inverse_widths), None))

        pushes = []
        for axis, velocity in enumerate(velocities):
            slope = (element.slopes[axis] @ surface) * data.inverse_widths[axis]
            if topo.remainder is not None:
                slope = slope + water.prior_weight * topo.remainder.surface_slopes[axis]
            pushes.append(rate(1 + axis, -gravity * weight * slope, [flux * velocity for flux in fluxes]))
        sources = self._sources(water, data, time, euler_step)
        tallies = self._exchange(through, sources, data) if "inflow" in self.tallies else []
        tallies += [element.mean @ rain] * (self.physics.rain is not None)
        rates = [rate(0, sum(sources, rain), fluxes), *self._with_friction(water, topo, pushes, euler_step)]
        if element.degree > 1:
            rates = [
                own - loss for own, loss in zip(rates, damping(water, topo.bed, partially_wet, euler_step), strict=True)
            ]
        if topo.edges and topo.is_open is not None:  # what leaves over the edge of the data is gone
            rates = [own * topo.is_open for own in rates]
        return torch.cat([*rates, *tallies])

    def limit(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        topo, kinds = topography_of(data), self.limiters
        cells, modes = Cells(self.element, topo.widths), self.modes(c)
        if "shock" in kinds or "front" in kinds:
            c, wraps = stored(c), self.interfaces.is_periodic
            slacks = [threshold / inverse_width**2 for inverse_width in data.inverse_widths]
            modes = limit_slopes(cells, topo, self.modes(c), slacks, wraps, everywhere="shock" in kinds)
        return torch.cat([*admissible(cells, modes, self.physics.gravity), *c[self._mode_rows :, None]])

    def cfl_rate(self, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
        """The boundaries' waves are left out: if they prove faster, the step is taken again."""
        topo = topography_of(data)
        water, total = self.water(c, topo), torch.zeros_like(c[:1])
        for axis, inverse_width in enumerate(data.inverse_widths):
            faces = [(axis, 0), (axis, 1)]
            flows = [water.flow(face) for face in faces]
            speed = torch.cat([flow.velocities[axis].abs() for flow in flows]).amax(dim=0, keepdim=True)
            deepest = torch.cat([flow.depth for flow in flows]).amax(dim=0, keepdim=True)
            speed = (speed + celerity(self.physics.gravity, deepest)).clamp(min=_LEAST_SPEED)
            if topo.widths is not None:  # a face that is wider than its cell fills it so much the sooner
                widest = torch.maximum(*(of_each_cell(topo.widths.faces, face) for face in faces))
                speed = speed * (widest / (self.element.mean @ topo.widths.nodes)).clamp(min=1)
            total = total + speed * inverse_width
        total = torch.where(water.cells.mean(water.depth) < _OVERDRAWN, _NEVER, total)
        return largest(torch.where(c.sum(dim=0, keepdim=True).abs() < torch.inf, total, torch.nan))

    def is_inadmissible(self, c: Coefficients, data: Assembled) -> Bool[Tensor, " sample"]:
        mean = Cells(self.element, topography_of(data).widths).mean(self.modes(c)[0])
        return (mean < _OVERDRAWN).flatten(0, -2).any(dim=0)

    def forcings(self, at: Point, c: Coefficients, data: Assembled) -> Iterator[Forcing]:
        """Where the kinks are given, steps land on those instead."""
        if len(self.physics.kinks):
            return
        for value in (self.physics.rain, *(discharge for _, discharge in self.physics.inflows)):
            if value is not None:
                yield Forcing(lambda at, value=value: [value_of(value, at)], data.at_nodes())  # type: ignore[misc]
        yield from super().forcings(at, c, data)

    def active_cells(self, c: Coefficients, data: Assembled) -> Bool[Tensor, "1 *cell sample"] | None:
        always = topography_of(data).always_active
        return None if always is None else (c[: self._mode_rows] != 0).any(dim=0, keepdim=True) | (always != 0)

    def shortened(self, dt: PerSample, time: PerSample) -> PerSample:
        if not len(self.physics.kinks):
            return dt
        if time.device not in self._kinks:
            self._kinks[time.device] = self._kinks[torch.device("cpu")].to(time.device)
        kinks = self._kinks[time.device]
        # A kink that the last step reached but for round-off is past.
        upcoming = kinks.index_select(0, torch.bucketize(time.detach() * (1 + 1e-12), kinks[:-1], right=True))
        return torch.where(upcoming - time < dt * (1 - 1e-9), upcoming - time, dt)

    def _section(self, topo: Topography) -> Dense | float:
        """The variable Q, over the discharge per unit width along the axis."""
        return self.physics.direction * (1.0 if topo.widths is None else topo.widths.nodes)

    def _rain(self, water: Water, data: Assembled, time: PerSample, euler_step: PerSample) -> Dense:
        topo, none = topography_of(data), torch.zeros_like(self.element.values @ water.depth)
        if self.physics.rain is None:
            return none
        rain = topo.rain
        if rain is None:
            rain = value_of(self.physics.rain, Point(data.parameters | data.nodes | {"t": time}))
        if topo.catchments is not None:
            rain = rain * torch.where(rain > 0, topo.catchments, topo.catchments.sign())
        return water.cells.weighted(_no_more_than_there_is(rain + none, water, euler_step))

    def _sources(self, water: Water, data: Assembled, time: PerSample, euler_step: PerSample) -> list[Dense]:
        """The rise that the inflows at points give each cell, if there are any."""
        at, pairs = data.at_time(time).at_node(0), zip(topography_of(data).sources, self.physics.inflows, strict=True)
        rises = [weight * value_of(discharge, at) for weight, (_, discharge) in pairs]
        return [_no_more_than_there_is(sum(rises[1:], rises[0]), water, euler_step)] if rises else []

    def _with_friction(self, water: Water, topo: Topography, pushes: list[Dense], euler_step: PerSample) -> list[Dense]:
        depth, *discharges = water.values(None)
        quadratic = resistance(depth, topo)
        if quadratic is None and not self.physics.drag:
            return pushes
        nodal = [self.element.values @ push for push in pushes]
        if topo.remainder is not None:
            nodal = [u + water.prior_weight * rest for u, rest in zip(nodal, topo.remainder.friction, strict=True)]
        forces = friction(discharges, nodal, 0.0 if quadratic is None else quadratic, self.physics.drag, euler_step)
        return [push - water.cells.project(force) for push, force in zip(pushes, forces, strict=True)]

    def _exchange(self, through: Sequence[Through], sources: Sequence[Dense], data: Assembled) -> list[Dense]:
        """The rates of the tallies `inflow` and `outflow`."""
        topo, gains = topography_of(data), list(sources)
        for axis, side in self._passable_faces:
            mean = of_each_cell(through[axis][side][0][:1], (axis, side))
            gains.append((1 - 2 * side) * mean * data.inverse_widths[axis] * topo.cells_along((axis, side)))
        return [(sign * torch.cat(gains)).relu().sum(dim=0, keepdim=True) for sign in (1, -1)]


def _no_more_than_there_is(rise: Dense, water: Water, euler_step: PerSample) -> Dense:
    """A rate below zero dries a cell, and no more."""
    return torch.maximum(rise, -0.5 * water.mean_depth / (euler_step + 1e-15))
