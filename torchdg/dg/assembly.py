"""Everything that is computed once per batch: fields, priors, mass matrices, boundary data, initial modes."""

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.autograd import no_derivatives
from torchdg.dg.assembled import (
    Assembled,
    Capacity,
    Coefficients,
    Fields,
    Jumps,
    NonConvex,
    OpenBoundary,
    Radius,
    SampledPrior,
    Stiffness,
)
from torchdg.dg.bases import Load, Multiplicative, Polynomial
from torchdg.dg.boundaries import Boundary, Extrapolation, ZeroGradient, prescribed_values, steady_values
from torchdg.dg.cfl import estimates_source_rate, with_source_rate
from torchdg.dg.element import Rule, quadrature_rule
from torchdg.dg.evaluation import EvaluationData, OnRule, Places, read_values
from torchdg.dg.fluxes import conserved, find_nonconvex
from torchdg.dg.fusion import at_points, in_cells
from torchdg.dg.implicit import newton_iterations, unresolved_source
from torchdg.dg.mesh import Mesh
from torchdg.dg.open_boundaries import levelled, open_boundary, without_waves_near
from torchdg.dg.operator import Operator, held_jumps
from torchdg.equations.base import has_stiff_source, is_viscous, overrides
from torchdg.equations.calculus import Sizes, natural_sizes
from torchdg.equations.mapped import LEAST_JACOBIAN, unit_frame
from torchdg.equations.point import (
    AXES,
    AtTime,
    Point,
    State,
    StateFunction,
    as_field,
    as_state,
    expand,
    is_one,
    like,
    memoized,
    values_of,
)
from torchdg.errors import InputError
from torchdg.stencil import Dense, Face, PerSample, end_of, of_each_cell

Limit = Callable[[Coefficients, Assembled], Coefficients]

_FEW_CELLS = 256  # of all samples together: a network then takes the same time for any points, so one call serves
_CONVEXITY_POINTS = (0.13, 0.5, 0.91)  # fractions of the nodes; arbitrary, but for having no symmetry


class Enrichment(NamedTuple):
    """The prior in a basis. `steps` gives the sum of its jumps to the left of x, if it may have any.

    A scheme `balances` a prior that is steady and has kinks inside cells. Those defeat quadrature; but the scheme's
    residual on that prior is then known to be its error, and is subtracted, which makes the scheme well-balanced.
    """

    function: StateFunction | None = None
    steps: StateFunction | None = None
    balances: bool = False
    reads_time: bool = False


_NO_PRIOR = Enrichment()


class Assembler:
    """What is expensive is remembered on `at`, so that the bases and degrees of a study share it."""

    total_count = 0

    def __init__(self, operator: Operator, mesh: Mesh, enrichment: Enrichment = _NO_PRIOR) -> None:
        self.operator, self.mesh, (self.prior, steps, self.balances, self.reads_time) = operator, mesh, enrichment
        self.steps = None if any(isinstance(space, Multiplicative) for space in operator.spaces) else steps
        self.element, self.equation = operator.element, operator.equation

    @property
    def has_smooth_cells(self) -> bool:
        """Whether the values in every cell are just those of its space."""
        return self.steps is None

    def at_time(self, time: float | Float[Tensor, ""]) -> Self:
        """With the prior of that time. One that depends on time can be assembled or evaluated only so."""
        if self.prior is None or not self.reads_time:
            return self
        frozen = copy(self)
        frozen.prior, frozen.reads_time = AtTime(self.prior, float(time)), False
        return frozen

    def assemble(self, at: Point) -> Assembled:
        """For the μ of `at`."""
        axes = range(self.mesh.dimension)
        nodes, faces = self._fields(at, None), tuple(self._fields(at, axis) for axis in axes)
        # Where J is linear, its values on q + 1 Gauss nodes are the eigenvalues of the mass matrix.
        if (jacobian := self.mesh.jacobian(at, quadrature_rule("legendre", self.element.degree + 1))) is not None:
            nodes = nodes | {LEAST_JACOBIAN: 0.99 * jacobian.amin(dim=0, keepdim=True)}  # no tie if J is level
        inverse_widths = tuple(torch.from_numpy(1 / self.mesh.widths(axis)).to(like(at)) for axis in axes)
        x, (boundary_values, boundary_fields) = nodes["x"], self._boundaries(at, faces)
        priors = tuple(self._prior(index, at, inverse_widths) for index in range(len(self.operator.spaces)))
        is_radial = len(axes) == 1 and overrides(self.equation, "geometric_source")
        data = Assembled(
            parameters=dict(values_of(at)),
            nodes=nodes,
            faces=faces,
            inverse_widths=inverse_widths,
            radius=Radius(1 / torch.where(x == 0, torch.inf, x), (x[:1] == 0).to(x)) if is_radial else None,
            priors=priors,
            capacities=tuple(map(self._capacity, self.operator.spaces, self.capacities(at), priors)),
            boundary_values=boundary_values,
            boundary_fields=boundary_fields,
            one_sided={face: self._fields(at, face) for face in self.element.faces if is_viscous(self.equation)},
        )
        for axis in filter(self.operator.is_periodic, axes):
            self.mesh.check_periodic(at, self.element.rule, axis)
        if self.prior is not None and self.balances:
            steady = project(self.operator, self.sample(self.prior, "the prior", at), data)
            rates = self._unforced.rates(steady, data._replace(boundary_values={}), steady.new_zeros(steady.shape[-1]))
            data = data._replace(balance=rates)
        if has_stiff_source(self.equation):
            data = data._replace(stiffness=Stiffness(unresolved=self._unresolved_source(at, data)))
        return data._replace(jumps=self._jumps(at, data)) if self._has_jumps(at) else data

    def sample_ahead(self, at: Point, initial: StateFunction) -> None:
        """The part of assembly that all bases and degrees with this rule share. It is remembered on `at`."""
        self.sample(initial, "the initial state", at)
        for axis in (None, *range(self.mesh.dimension)):
            self._fields(at, axis)
            if self.prior is not None:
                self.sample(self.prior, "the prior", at, face_axis=axis)

    def projected(self, at: Point, function: StateFunction, data: Assembled) -> Coefficients:
        """What `project` makes of a function's values at the nodes."""
        values = self.sample(function, "the initial state", at)
        if any(data.capacities):
            return project(self.operator, values, data)
        priors = (prior and prior._replace(faces=(), slopes=()) for prior in data.priors)
        return torch.cat([
            in_cells(at, ("projection", type(space), self.element), space.project, u, prior)
            for space, u, prior in zip(self.operator.spaces, values, priors, strict=True)
        ])  # fmt: skip

    def capacities(self, at: Point) -> list[Dense | None]:
        """Each variable's κ at the nodes, or None if it is one."""
        weights = self.equation.capacity_functions(Point(values_of(at) | self._fields(at, None)))
        shape = (self.element.nodes, *self.mesh.shape, 1)
        return [None if is_one(weight) else weight * like(at).new_ones(shape) for weight in weights]

    def evaluate(self, at: Point, c: Coefficients, places: Places) -> Iterable[Dense]:
        """Each variable's values."""
        evaluation_data = self.evaluation_data(at, places)
        data = None if evaluation_data.steps is None else memoized(at, (self,), lambda: self.assemble(at))
        return read_values(self.operator, c, data, places, evaluation_data)

    def evaluation_data(self, at: Point, places: Places) -> EvaluationData:
        prior = None if self.prior is None else self._at(places, self.prior, at)
        return EvaluationData(prior, self._at(places, self.steps, at) if self.steps and self._has_jumps(at) else None)

    def fields_at(self, at: Point, places: Places) -> Fields:
        """The equation's fields; and what the mesh makes of a problem's data, if it averages any."""
        return {name: as_field(value, at) for name, value in self.equation.fields(places.placed(at)).items()}

    def map_points(self) -> Float[Tensor, "axis *cell 1"] | None:
        """Where in the reference cell each cell is read for a map. None stands for the centres."""
        return None

    def averages(self, at: Point, c: Coefficients) -> Float[Tensor, "variable *cell sample"]:
        mean, nodal = self.element.mean, self.evaluate(at, c, OnRule(self.mesh, self.element, self.element.rule))
        columns = zip(nodal, self.capacities(at), strict=True)
        return torch.cat(
            [mean @ u if weight is None else (mean @ (weight * u)) / (mean @ weight) for u, weight in columns]
        )

    def totals(self, at: Point, c: Coefficients) -> Float[Tensor, "part sample"]:
        """The sums over the domain from which the scheme makes its `balance`, if it keeps one."""
        return c.new_zeros(0, c.shape[-1], dtype=torch.float64)

    def for_run(
        self, start: Coefficients, data: Assembled, times: Sequence[PerSample], limit: Limit | None
    ) -> Assembled:
        """With what depends on the state that a run starts from. `times` are its first, and where its data peak."""
        operator, equation = self.operator, self.equation
        faces = [face for face, boundary in operator.boundaries.items() if isinstance(boundary, ZeroGradient)]
        if equation.convex and not (faces or limit or estimates_source_rate(equation) or data.stiffness):
            return data
        with no_derivatives():
            nodal = operator.values(start, data)
            sizes = natural_sizes(equation, nodal, data.at_time(times[0]).at_nodes(), self.mesh.lengths)
            data = data._replace(sizes=tuple(sizes.variables))
            if estimates_source_rate(equation):
                data = with_source_rate(operator, nodal, data, times)
            if data.stiffness:
                iterations = newton_iterations(operator, nodal, data.at_time(times[0]))
                data = data._replace(stiffness=data.stiffness._replace(iterations=iterations))
            if not equation.convex:
                data = data._replace(nonconvex=self._nonconvex(start, data, times))
        if faces and limit:  # else the overshoot of a jump's projection would come in for ever
            start = limit(start, data.at_time(times[0]))
        return data._replace(
            open_boundaries={face: self._open_boundary(start, data, times, sizes, face) for face in faces}
        )

    def sample(
        self, function: StateFunction, what: str, at: Point, rule: Rule | None = None, face_axis: int | None = None
    ) -> State:
        """A function at the nodes of each cell, or of the faces across an axis. By default on the scheme's rule."""
        compute = partial(self.sample_once, function, what, at, rule, face_axis)
        return memoized(at, self._key(function, rule, face_axis), compute)

    def sample_once(
        self, function: StateFunction, what: str, at: Point, rule: Rule | None = None, face_axis: int | None = None
    ) -> State:
        """The same, but not remembered."""
        placed = self.mesh.place(at, (rule or self.element.rule).nodes, face_axis)
        if isinstance(function, AtTime):  # one kernel serves all times
            placed, function = placed.replace(t=as_field(function.time, at)), function.function
        values = at_points(placed, function, lambda at: as_state(function(at), at, self.equation.variables, what))
        return expand(values, placed)

    def prior_samplers(self, at: Point) -> list[Callable[[], State]]:
        """They give the prior at the nodes, and then on the faces across each axis. They remember nothing on `at`."""
        prior, axes = self.prior, (None, *range(self.mesh.dimension))
        assert prior is not None
        is_network = isinstance(prior.function if isinstance(prior, AtTime) else prior, torch.nn.Module)
        if not is_network or self.mesh.dimension > 1 or self.mesh.size * like(at).numel() > _FEW_CELLS:
            return [partial(self.sample_once, prior, "the prior", at, face_axis=axis) for axis in axes]

        @cache
        def at_both() -> tuple[State, State]:
            nodes, faces = (self.mesh.place(at, self.element.rule.nodes, axis).x for axis in axes)
            both, count = at.replace(x=torch.cat([nodes.flatten(0, 1), faces[0]])), nodes.numel()
            values = expand(as_state(prior(both), both, self.equation.variables, "the prior"), both)
            return tuple(u[:count].unflatten(0, nodes.shape[:2]) for u in values), tuple(
                u[None, count:] for u in values
            )

        return [lambda: at_both()[0], lambda: at_both()[1]]

    def _sampled_prior(self, at: Point) -> list[State]:
        pairs = zip((None, *range(self.mesh.dimension)), self.prior_samplers(at), strict=True)
        return [memoized(at, self._key(self.prior, None, axis), sampler) for axis, sampler in pairs]

    def _key(self, function: StateFunction | None, rule: Rule | None, face_axis: int | None) -> tuple[object, ...]:
        same_faces = face_axis is not None and self.mesh.dimension == 1
        return function, self.mesh, None if same_faces else rule or self.element.rule, face_axis

    def _at(self, places: Places, function: StateFunction, at: Point) -> State:
        if isinstance(places, OnRule):
            return self.sample(function, "the prior", at, places.rule)
        placed, variables = places.placed(at), self.equation.variables
        return memoized(at, (places, function), lambda: as_state(function(placed), placed, variables, "the prior"))

    def _nonconvex(self, start: Coefficients, data: Assembled, times: Sequence[PerSample]) -> NonConvex | None:
        """Tried on the initial state and on those beyond the boundaries."""
        operator, nodal, dimension = self.operator, self.operator.values(start, data), self.mesh.dimension
        states = [nodal]
        for face, time in product(operator.boundaries, times):
            if values := operator.prescribed(data, time, face):
                states.append(
                    operator.ghost_state(operator.values(start, data, face), values, data.at_time(time), face)
                )
        flat = torch.cat([torch.stack(state).flatten(1, -2) for state in states], dim=1)
        flat = flat.where(flat.isfinite(), flat[:, :1])
        shape = (*nodal[0].shape[:-1], -1)
        places = np.unravel_index([int(fraction * np.prod(shape[:-1])) for fraction in _CONVEXITY_POINTS], shape[:-1])
        points = {name: value.expand(shape)[tuple(map(list, places))] for name, value in data.nodes.items()}
        at = Point(data.at_time(times[-1]).parameters | points)
        return find_nonconvex(self.equation, flat, data.sizes, at, dimension)

    def _open_boundary(
        self, start: Coefficients, data: Assembled, times: Sequence[PerSample], sizes: Sizes, face: Face
    ) -> OpenBoundary:
        axis, operator = face[0], self.operator
        across = dict.fromkeys([(axis, 0), (axis, 1)], Extrapolation())
        unforced = replace(operator, boundaries={**operator.boundaries, **across})
        plain = data._replace(boundary_values=data.boundary_values | dict.fromkeys(across, ()))

        def changes(c: Coefficients) -> Float[Tensor, "1 *cell sample"]:
            """Each cell's largest, as a fraction of the variable's size, in the time that a wave crosses the domain."""
            rates = torch.stack([unforced.rates(c, plain, time) for time in times]).abs().amax(dim=0)
            fractions = [modes[:1] / size for modes, size in zip(operator.split(rates), sizes.variables, strict=True)]
            return torch.stack(fractions).amax(dim=0) * sizes.crossing_time

        with no_derivatives():
            quiet = without_waves_near(start, face)
            actual = changes(quiet)
            level = actual if self.mesh.dimension == 1 else changes(levelled(self.element, quiet, face))
        inside = tuple(end_of(trace, face) for trace in operator.values(start, data, face))
        return open_boundary(self.element, operator.values(start, data), inside, actual, level, data, face)

    @property
    def _unforced(self) -> Operator:
        """With the state outside each boundary a copy of that inside."""
        return replace(self.operator, boundaries=dict.fromkeys(self.operator.boundaries, Extrapolation()))

    def _unresolved_source(self, at: Point, data: Assembled) -> Dense | None:
        if self.prior is None or isinstance(self.prior, AtTime):
            return None
        nodes, *faces = self._sampled_prior(at)
        prior = [SampledPrior(inner, tuple(outer)) for inner, *outer in zip(nodes, *faces, strict=True)]
        return unresolved_source(self._unforced, prior, data, self.balances)

    def _fields(self, at: Point, face_axis: int | Face | None) -> Fields:
        def own_fields(at: Point) -> Fields:
            return {name: as_field(value, at) for name, value in self.equation.fields(at).items()}

        def compute() -> Fields:
            placed = self.mesh.place(at, self.element.rule.nodes, face_axis)
            values = {name: placed[name] for name in AXES[: self.mesh.dimension]}
            values |= at_points(placed, self.equation._physical, own_fields)
            values |= self.mesh.metrics(at, self.element.rule, face_axis)
            return {name: self.mesh.dense(as_field(value, at)) for name, value in values.items()}

        return memoized(at, (self.equation._physical, self.mesh, self.element.rule, face_axis), compute)

    def _boundaries(self, at: Point, faces: Sequence[Fields]) -> tuple[dict[Face, State], dict[Face, Fields]]:
        """The data of the boundaries that do not depend on time, and the fields of all."""
        values, fields = {}, {}
        for face, boundary in self.operator.boundaries.items():
            key = id(boundary), self.operator.steady_state, self.equation._physical, self.mesh, self.element.rule, face
            _, steady, fields[face] = memoized(at, key, partial(self._boundary, at, faces[face[0]], face))
            if steady is not None:
                values[face] = steady
        return values, fields

    def _boundary(self, at: Point, on_faces: Fields, face: Face) -> tuple[Boundary, State | None, Fields]:
        """With the condition itself, so that no other takes its id. A user's need not be hashable."""
        boundary, steady_state = self.operator.boundaries[face], self.operator.steady_state
        side = at.replace(t=0 * like(at), **{name: end_of(value, face) for name, value in on_faces.items()})
        frame = unit_frame(side, face[0])
        side = side._with(values_of(side) | frame)
        steady = steady_values(boundary, self.equation, side, steady_state)
        data = prescribed_values(boundary, self.equation, side, steady_state) if steady is None else steady
        return boundary, steady, frame | boundary.fields(self.equation, data, side, face)

    def _prior(self, index: int, at: Point, inverse_widths: Sequence[Dense]) -> SampledPrior | None:
        space, axes = self.operator.spaces[index], range(self.mesh.dimension)
        if self.prior is None or not space.uses_prior:
            return None
        nodal, *faces = (values[index] for values in self._sampled_prior(at))
        if not isinstance(space, Multiplicative):
            return SampledPrior(nodal, tuple(faces))
        sides = () if self.element.rule.has_end_nodes else (0, 1)
        ends = tuple(tuple(of_each_cell(faces[axis], (axis, side)) for side in sides) for axis in axes)
        slopes = memoized(
            at,
            ("slopes", self.prior, index, self.mesh, self.element.rule),
            lambda: in_cells(at, ("slopes", self.element.rule), self._slopes, nodal, ends, tuple(inverse_widths)),
        )
        inverse_mass = in_cells(at, ("mass", type(space), self.element), space.inverse_mass, nodal)
        return SampledPrior(nodal, tuple(faces), slopes, inverse_mass)

    def _capacity(self, space: Polynomial, weight: Dense | None, prior: SampledPrior | None) -> Capacity | None:
        if weight is None:
            return None
        if not weight.is_meta and (weight < 0).any():
            raise InputError(
                f"a capacity of {type(self.equation._physical).__name__} is below zero in part of the domain"
            )
        element, nodal = self.element, prior.nodes if prior and isinstance(space, Multiplicative) else None
        units = torch.eye(element.modes).to(weight).view(-1, element.modes, *[1] * element.dimension, 1)
        weighted = [weight * space.deviation(unit, element.values, nodal) for unit in units]
        transposed = torch.stack([space.solve(Load(values), prior) for values in weighted]).movedim((0, 1), (-2, -1))
        correction = torch.linalg.inv_ex(transposed)[0].flatten(-2).movedim(-1, 0)
        means = torch.cat([element.mean @ values for values in weighted]) / (element.mean @ weight)
        return Capacity(weight, correction, means)

    def _has_jumps(self, at: Point) -> bool:
        return self.steps is not None and any(step.any() for step in self.sample(self.steps, "a step", at, face_axis=0))

    def _jumps(self, at: Point, data: Assembled) -> Jumps:
        assert self.steps is not None
        nodes, faces = (self.sample(self.steps, "a step", at, face_axis=axis) for axis in (None, 0))
        return held_jumps(self.element, nodes, faces, project_deviation(self.operator, nodes, data))

    def _slopes(
        self, nodal: Dense, ends: Sequence[Sequence[Dense]], inverse_widths: Sequence[Dense]
    ) -> tuple[Dense, ...]:
        """By axis. `ends` are the values on each cell's two faces, unless they are among the nodes."""
        return tuple(
            (matrix @ torch.cat([nodal, *(end.expand(-1, *nodal.shape[1:]) for end in pair)])) * (2 * inverse_width)
            for matrix, pair, inverse_width in zip(self.element.differentiation, ends, inverse_widths, strict=True)
        )


def project(operator: Operator, values: Sequence[Dense], data: Assembled) -> Coefficients:
    """The L² projection of nodal values, by the scheme's own quadrature."""
    pairs = zip(values, data.priors, strict=True)
    return project_deviation(operator, [u if prior is None else u - prior.nodes for u, prior in pairs], data)


def project_deviation(operator: Operator, deviations: Sequence[Dense], data: Assembled) -> Coefficients:
    weighted = conserved(operator.equation, deviations, data.at_nodes())
    return torch.cat([operator.solve(index, Load(values), data) for index, values in enumerate(weighted)])
