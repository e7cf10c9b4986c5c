"""The DG operator: coefficients to their time derivative, in 1D and 2D, for any equation and basis.

No polynomial can take a step away again, so it would stay behind when a wave moves the jump. Hence a cell *holds* its
jump only while it stays near the prior. Once it has *lost* it, the step gives way to its own projection, which
has the same mass, and the cell captures the jump as any other cell would.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients, Jumps
from torchdg.dg.bases import Evaluation, Load, Multiplicative, Polynomial, in_each_cell
from torchdg.dg.boundaries import Boundary, Periodic, checked_ghost, prescribed_values
from torchdg.dg.element import Element
from torchdg.dg.fluxes import NumericalFlux, RiemannProblem, product_across, states_between
from torchdg.dg.open_boundaries import open_ghost_state
from torchdg.dg.viscous import BassiRebay, ViscousFlux
from torchdg.equations.base import Equation, has_product, has_stiff_source, is_viscous, overrides
from torchdg.equations.mapped import Mapped
from torchdg.equations.point import Field, State, StateFunction, is_zero, shaped_like
from torchdg.stencil import Dense, Face, PerSample, end_of, of_each_cell, padded, stored, sum_before

_LEAST_SHIFT = 0.02  # of a cell: what a jump on a face may move, and still be held; empirical


@dataclass(frozen=True)
class Operator:
    """Holds what is the same for every mesh and batch. The rest comes as `Assembled` data."""

    equation: Equation
    element: Element
    spaces: Sequence[Polynomial]
    flux: NumericalFlux
    boundaries: Mapping[Face, Boundary]
    steady_state: StateFunction

    def split(self, c: Coefficients) -> Sequence[Dense]:
        """The modes of each variable."""
        return c.split(self.element.modes)

    @property
    def has_mass_matrices(self) -> bool:
        """Whether a prior or a capacity weighs the test functions, so that each cell has its own."""
        has_prior = any(isinstance(space, Multiplicative) for space in self.spaces)
        return has_prior or overrides(self.equation, "capacity_functions") or isinstance(self.equation, Mapped)

    def is_periodic(self, axis: int) -> bool:
        return isinstance(self.boundaries[axis, 0], Periodic)

    def values(self, c: Coefficients, data: Assembled, face: Face | None = None) -> State:
        """Each variable at the nodes, or on one face of every cell."""
        matrix = self.element.values if face is None else self.element.traces[face]
        u = tuple(
            space.values(modes, matrix, data.prior(index, face))
            for index, (space, modes) in enumerate(zip(self.spaces, self.split(c), strict=True))
        )
        if data.jumps is None:
            return u
        steps = data.jumps.nodes if face is None else [of_each_cell(step, face) for step in data.jumps.faces]
        return without_lost_jumps(u, steps, self.split(data.jumps.modes), matrix, self.has_lost_jump(c, data))

    def mean_deviation(self, index: int, modes: Dense, data: Assembled) -> Dense:
        """Of one variable from its prior, in each cell."""
        space, capacity = self.spaces[index], data.capacities[index]
        if capacity is not None:
            return (capacity.mode_means * modes).sum(dim=0, keepdim=True)
        if not isinstance(space, Multiplicative):
            return modes[:1]
        return self.element.mean @ space.deviation(modes, self.element.values, data.prior(index, None))

    def has_lost_jump(self, c: Coefficients, data: Assembled) -> Bool[Tensor, "1 cell sample"]:
        """Whether the flow has moved the prior's jump out of its place in a cell."""
        assert data.jumps is not None
        sizes = torch.cat([modes.abs().sum(dim=0, keepdim=True) for modes in self.split(c)])
        return (sizes > data.jumps.slack).any(dim=0, keepdim=True)

    def solve(self, index: int, load: Load, data: Assembled) -> Dense:
        """The modes of one variable whose mass products, weighted by its capacity, equal the load."""
        modes, capacity = self.spaces[index].solve(load, data.priors[index]), data.capacities[index]
        return modes if capacity is None else in_each_cell(capacity.correction, modes)

    def rates(self, c: Coefficients, data: Assembled, time: PerSample) -> Coefficients:
        """The time derivative of the coefficients."""
        rates = self.explicit_rates(c, data, time)
        if not has_stiff_source(self.equation):
            return rates
        u = self.values(c, data)
        sources = shaped_like(u, self.equation.stiff_source(u, data.at_time(time).at_nodes()))
        return rates + torch.cat([self.solve(index, Load(source), data) for index, source in enumerate(sources)])

    def explicit_rates(self, c: Coefficients, data: Assembled, time: PerSample) -> Coefficients:
        """Those of all the terms but the stiff source."""
        data = data.at_time(time)
        element, u, at = self.element, self.values(c, data), data.at_nodes()
        axes = range(element.dimension)
        viscous = self._viscous_fluxes(c, u, data, time)
        fluxes = [_less(shaped_like(u, self.equation.flux(u, at, axis)), viscous[axis].nodes) for axis in axes]
        on_faces = [self._face_moments(c, u, data, time, axis, viscous[axis].faces) for axis in axes]
        sources = self._sources(u, data)
        for axis in axes if has_product(self.equation) else ():
            sources = tuple(s - product for s, product in zip(sources, self._product(c, u, data, axis), strict=True))
        rates = []
        for index, source in enumerate(sources):
            through = {face: of_each_cell(on_faces[face[0]][face[1]][index], face) for face in element.faces}
            load = Load(source, [flux[index] for flux in fluxes], through, data.inverse_widths)
            rates.append(self.solve(index, load, data))
        if data.balance is None:
            return torch.cat(rates)
        balance = data.balance if data.jumps is None else torch.where(self.has_lost_jump(c, data), 0.0, data.balance)
        return torch.cat(rates) - balance

    def positive(self, c: Coefficients, data: Assembled, face: Face | None = None) -> State:
        """The equation's positive quantities, at the nodes or on one face of every cell."""
        u = self.values(c, data, face)
        return shaped_like(u, self.equation.positive(u, data.at_each_cell(face)))

    def prescribed(self, data: Assembled, time: PerSample, face: Face) -> State:
        """The values that the condition on one boundary prescribes."""
        if face in data.boundary_values:
            return data.boundary_values[face]
        at = data.at_boundary(face).replace(t=time)
        return prescribed_values(self.boundaries[face], self.equation, at, self.steady_state)

    def ghost_state(self, traces: State, prescribed: State, data: Assembled, face: Face) -> State:
        """The state beyond one boundary of the domain, given the values on that face of every cell."""
        inside = tuple(end_of(trace, face) for trace in traces)
        return checked_ghost(self.boundaries[face], self.equation, inside, prescribed, data.at_boundary(face), face)

    def face_states(
        self, c: Coefficients, nodal: State, data: Assembled, time: PerSample, axis: int
    ) -> tuple[State, State]:
        """Left and right of the K+1 faces across an axis."""

        def exterior(traces: State, face: Face) -> State:
            if face not in data.open_boundaries:
                return self.ghost_state(traces, self.prescribed(data, time, face), data, face)
            inside = tuple(end_of(trace, face) for trace in traces)
            return open_ghost_state(self.equation, self.element, nodal, inside, data, face)

        low, high = (axis, 0), (axis, 1)
        lower, upper = self.values(c, data, low), self.values(c, data, high)
        if self.is_periodic(axis):
            before, after = tuple(end_of(u, high) for u in upper), tuple(end_of(u, low) for u in lower)
        else:
            before, after = exterior(lower, low), exterior(upper, high)
        left = tuple(padded(u, axis, before=ghost) for u, ghost in zip(upper, before, strict=True))
        return left, tuple(padded(u, axis, after=ghost) for u, ghost in zip(lower, after, strict=True))

    def _face_moments(
        self, c: Coefficients, nodal: State, data: Assembled, time: PerSample, axis: int, viscous: State
    ) -> tuple[Sequence[Dense], Sequence[Dense]]:
        """Of each variable's numerical flux on the K+1 faces across an axis: for the cells above them, and below."""

        def moments(fluxes: Iterable[Dense]) -> list[Dense]:
            return [
                space.face_moments(flux, prior.faces[axis] if prior else None)
                for space, flux, prior in zip(self.spaces, fluxes, data.priors, strict=True)
            ]

        (left, right), at = self.face_states(c, nodal, data, time, axis), data.at_faces(axis)
        products = product_across(self.equation, axis, left, right, at)
        between = states_between(left, right, data.nonconvex, axis)
        riemann = RiemannProblem(self.equation, axis, left, right, at, products, between)
        fluxes = _less(shaped_like(left, self.flux(riemann)), viscous)
        parts = moments(fluxes)
        if products:
            parts += moments(flux - product for flux, product in zip(fluxes, products, strict=True))
        kept = stored(torch.cat(parts)).split([len(part) for part in parts])
        return kept[-len(fluxes) :], kept[: len(fluxes)]

    def _viscous_fluxes(self, c: Coefficients, u: State, data: Assembled, time: PerSample) -> list[ViscousFlux]:
        """By axis."""
        if not is_viscous(self.equation):
            return [ViscousFlux()] * self.element.dimension
        traces = {face: self.values(c, data, face) for face in self.element.faces}
        conditions = {
            face: (boundary, self.prescribed(data, time, face))
            for face, boundary in self.boundaries.items()
            if not self.is_periodic(face[0])
        }
        return BassiRebay(self.equation, self.element, data, conditions).fluxes(u, traces)

    def _product(self, c: Coefficients, u: State, data: Assembled, axis: int) -> Sequence[Field | float]:
        """B·∂w along an axis, at the nodes."""
        faces, equation = [(axis, 0), (axis, 1)], self.equation
        states = [(u, data.at_nodes()), *((self.values(c, data, face), data.at_each_cell(face)) for face in faces)]
        by_place = [shaped_like(state, equation.product_variables(state, at)) for state, at in states]
        matrix, inverse_width = self.element.weak_slopes[axis], data.inverse_widths[axis]
        # A constant then has no slope, to the last bit.
        changes = (torch.cat(w) - w[0][:1] for w in zip(*by_place, strict=True))
        slopes = tuple((matrix @ change) * inverse_width for change in changes)
        return equation.nonconservative_product(u, slopes, data.at_nodes(), axis)

    def _sources(self, u: State, data: Assembled) -> State:
        at = data.at_nodes()
        integrands = self.equation.integrands(u, at)
        integrals = [self._running_integral(value, data) for value in shaped_like(u, integrands.values())]
        sources = list(self.equation.source(u, at.replace(**dict(zip(integrands, integrals, strict=True)))))
        for index, term in enumerate(self.equation.geometric_source(u, at)):
            if not is_zero(term):
                sources[index] = sources[index] + self._over_radius(shaped_like(u, [term])[0], data)
        return shaped_like(u, sources)

    def _running_integral(self, integrand: Dense, data: Assembled) -> Dense:
        scaled = integrand / data.inverse_widths[0]
        return self.element.running_mean @ scaled + sum_before(self.element.mean @ scaled)

    def _over_radius(self, term: Dense, data: Assembled) -> Dense:
        """term/x. A node at x = 0 gets the limit, by extrapolation from the cell's other nodes."""
        assert data.radius is not None, "a geometric source is for 1D only"
        quotient = term * data.radius.inverse
        if not self.element.rule.has_end_nodes:
            return quotient
        first = quotient[:1] + data.radius.is_origin * (self.element.first_node_defect @ quotient)
        return torch.cat([first, quotient[1:]])


def _less(fluxes: State, viscous: State) -> State:
    return tuple(flux - part for flux, part in zip(fluxes, viscous, strict=True)) if viscous else fluxes


def held_jumps(element: Element, nodes: State, faces: State, modes: Coefficients) -> Jumps:
    """The slack is the change in a cell's mean if its jump moved half way to the nearer face."""
    slacks = []
    for nodal, on_faces in zip(nodes, faces, strict=True):
        mean, before, after = element.mean @ nodal, on_faces[:, :-1], on_faces[:, 1:]
        room = torch.minimum((mean - before).abs(), (after - mean).abs()) / 2
        slacks.append(torch.where(before == after, torch.inf, room + _LEAST_SHIFT * (after - before).abs()))
    return Jumps(nodes, faces, modes, torch.cat(slacks).detach())


def without_lost_jumps(
    u: State, steps: Sequence[Dense], modes: Sequence[Dense], polynomials: Evaluation, is_lost: Bool[Tensor, "..."]
) -> State:
    """`steps` and `polynomials` are at the same points as u. `modes` are those of the steps."""
    columns = zip(u, steps, modes, strict=True)
    return tuple(torch.where(is_lost, value - (step - polynomials @ own), value) for value, step, own in columns)
