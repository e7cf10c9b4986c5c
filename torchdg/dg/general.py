"""The scheme that serves any equation: the Runge–Kutta DG method.

Cockburn and Shu (2001), doi:10.1023/A:1012873910884, review it.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.trees import map_tensors
from torchdg.dg.assembled import Assembled, Coefficients, RateWeights
from torchdg.dg.assembly import Assembler, Enrichment, project
from torchdg.dg.cfl import cfl_rate, diffusion_rate, paper_cfl, source_rates
from torchdg.dg.collocation import Collocation
from torchdg.dg.evaluation import EvaluationData, Places, read_values
from torchdg.dg.implicit import ImplicitSolver
from torchdg.dg.limiters import Limiter, PositivityLimiter, StageLimiter, UserLimiter
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator
from torchdg.dg.scheme import Forcing, Initial, Moment, Scheme
from torchdg.dg.slope_limiters import FrontLimiter, TVBLimiter
from torchdg.dg.viscous import has_cross_diffusion
from torchdg.equations.base import (
    Equation,
    has_product,
    has_stiff_source,
    is_viscous,
    overrides,
    whole_source,
    with_fields,
)
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.mapped import Mapped
from torchdg.equations.point import Field, Point, State, StateFunction, as_field, as_state, expand, memoized, trace_time
from torchdg.stencil import Dense, PerSample, largest, stored

LIMITERS: dict[str, type[StageLimiter]] = {"shock": TVBLimiter, "front": FrontLimiter, "positivity": PositivityLimiter}
GROWTH = 10.0  # over a whole run: an order of magnitude, which round-off and physical overshoots do not reach
_STIFF = 2.0  # a rate of decay times the step, past which Euler's method is unstable
_FEW_VALUES = 1000  # coefficients: with fewer, slicing out one cell takes longer than evaluating all
_FEWEST_CELLS = 8  # on fewer, every solution varies at the scale of the mesh


class GeneralScheme(Scheme):
    takes_prior_in_time = True

    def __init__(self, operator: Operator, mesh: Mesh, limiters: Sequence[str | Limiter], prior: Enrichment) -> None:
        super().__init__(operator, mesh, limiters, prior)
        self.assembler = Assembler(operator, mesh, prior)
        slope = [LIMITERS[name](operator) for name in ("shock", "front") if name in self.limiters][:1]
        own = [UserLimiter(operator, limiter) for limiter in self.limiters if isinstance(limiter, Limiter)]
        self._limiters = [*slope, *own, *[PositivityLimiter(operator)] * ("positivity" in self.limiters)]
        is_nodal = self.element.dimension == 2 and self.element.modes == self.element.nodes > 1
        # The limiters, the mass matrices and a prior's residual are all of modes.
        if is_nodal and not (
            self._limiters or operator.has_mass_matrices or prior.balances or prior.steps or prior.reads_time
        ):
            self.stage_form = Collocation(operator)

    @classmethod
    def default_rule(
        cls, equation: Equation, degree: int, prior: StateFunction | None, enriched_nodes: int, family: str | None
    ) -> tuple[str, int]:
        if prior is not None:
            return family or "legendre", max(enriched_nodes, degree + 3)
        # A mapping may be singular on the boundary, as at the centre of a disc.
        return family or ("legendre" if isinstance(equation, Mapped) else "lobatto"), degree + 2

    def cfl(self, given: float | None) -> float | None:
        """The analysis does not hold where a prior, a capacity or the radius weighs the test functions."""
        is_weighted = self.operator.has_mass_matrices or overrides(self.operator.equation, "geometric_source")
        return given or (paper_cfl(self.element.degree) if is_weighted else None)

    @property
    def effort(self) -> int:
        equation = self.operator.equation
        return 1 + len(self.limiters) + 2 * (has_product(equation) + is_viscous(equation) + has_stiff_source(equation))

    def project(self, values: Sequence[Dense], data: Assembled) -> Coefficients:
        return project(self.operator, values, data)

    def start(self, at: Point, initial: Initial, data: Assembled) -> Coefficients:
        if not callable(initial):
            return self.project(initial, data)
        return self.assembler.projected(at, initial, data)

    def values(self, c: Coefficients, data: Assembled) -> State:
        return self.operator.values(c, data)

    def read(self, c: Coefficients, data: Assembled, places: Places, evaluation_data: EvaluationData) -> State:
        return tuple(read_values(self.operator, c, data, places, evaluation_data))

    def rates(self, c: Coefficients, data: Assembled, time: PerSample, euler_step: PerSample) -> Coefficients:
        return self.stage_form.operator.explicit_rates(c, data, time)

    def implicit_change(
        self, c: Coefficients, guess: Coefficients, data: Assembled, time: PerSample, step: PerSample
    ) -> tuple[Coefficients, Dense]:
        if data.stiffness is None:
            return super().implicit_change(c, guess, data, time, step)
        return ImplicitSolver(self.stage_form.operator).change(c, guess, data, time, step)

    def limit(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        for limiter in self._limiters:
            c = limiter(stored(c), data, threshold)
        return c

    def cfl_rate(self, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
        return cfl_rate(self.operator, c, data, time)

    def first_cfl_rate(self, at: Point, initial: Initial, time: float, weights: RateWeights) -> PerSample:
        equation, mesh = self.operator.equation, self.mesh
        if callable(initial):
            at = mesh.survey(at)
            u = expand(as_state(initial(at), at, equation.variables, "the initial state"), at)
        else:
            at, u = mesh.with_metrics(at, self.element.rule), tuple(initial)
        at = with_fields(equation, at).replace(t=as_field(time, at))
        speeds = [as_field(equation.fastest_wave(u, at, axis), at) for axis in range(mesh.dimension)]
        inverse_widths = [1 / float(mesh.widths(axis).max()) for axis in range(mesh.dimension)]
        rate = weights.over_axes([speed * inverse for speed, inverse in zip(speeds, inverse_widths, strict=True)])
        if is_viscous(equation):
            rate = rate + weights.diffusion * diffusion_rate(equation, u, at, inverse_widths)
        return largest(rate.expand_as(u[0]))

    def is_inadmissible(self, c: Coefficients, data: Assembled) -> Bool[Tensor, " sample"]:
        found = c.new_zeros(c.shape[-1], dtype=torch.bool)
        for face in (None, *self.element.faces):
            for quantity in self.operator.positive(c, data, face):
                found |= (quantity <= 0).flatten(0, -2).any(dim=0)
        return found

    def forcings(self, at: Point, c: Coefficients, data: Assembled) -> Iterator[Forcing]:
        """The equation's terms on a fixed state count too."""
        equation, axes = self.operator.equation, range(self.element.dimension)
        names = [f"_{name}" for name in equation.variables]

        def with_state(c: Coefficients, data: Assembled) -> Point:
            return data.at_nodes().replace(**dict(zip(names, self.values(c, data), strict=True)))

        def terms(at: Point) -> Iterable[Field | float]:
            u = tuple(at[name] for name in names)
            along = (term(u, at, axis) for axis in axes for term in (equation.flux, equation.wave_speeds))
            viscous = (equation.viscous_flux(u, [u] * len(axes), at, axis) for axis in axes if is_viscous(equation))
            source = whole_source(equation, u, at.replace(**equation.integrands(u, at)))
            return *source, *equation.geometric_source(u, at), *chain(*along, *viscous)

        def reads_time() -> bool:
            first_cell = slice(None), *[slice(1)] * self.mesh.dimension
            is_small = c.numel() < _FEW_VALUES
            corner = map_tensors(lambda x: x if is_small or x.ndim == 1 else x[first_cell], (c, data))
            return trace_time(terms, with_state(*corner))[1]

        if memoized(at, (equation._physical, Forcing), reads_time):  # few do, and a whole batch takes long
            yield Forcing(terms, with_state(c, data))
        yield from super().forcings(at, c, data)

    def warning(self, data: Assembled, first: Moment, last: Moment, step: PerSample) -> str | None:
        (c, time), equation = last, self.operator.equation
        if data.source_rate is not None:
            rate = largest(source_rates(self.operator, self.values(c, data), data.at_time(time)))
            if (rate * step > _STIFF).any():
                name = type(equation._physical).__name__
                return f"the source became too fast for the time step. Give {name} a relaxation_rate, or set max_step"
        may_lack_slopes = not self.element.degree and self.mesh.dimension == 2 and is_viscous(equation)
        if may_lack_slopes and has_cross_diffusion(equation, self.values(c, data), data, time):
            return "at degree 0 a cell has no slope along its faces, and this viscous flux needs it. Raise the degree"
        if max(self.mesh.shape) >= _FEWEST_CELLS and ((step > 0) & self._has_grown_rough(data, first, c)).any():
            return (
                "the solution has grown far past its data, in oscillations or spikes as narrow as the cells. The run "
                "is unstable or unresolved: use the limiters, a lower CFL number or more cells, and run `torchdg check`"
            )
        return None

    def _has_grown_rough(self, data: Assembled, first: Moment, c: Coefficients) -> Bool[Tensor, " sample"]:
        """Whether a variable is far past its natural size, and mostly at the scale of the mesh."""
        operator, (start, time), found = self.operator, first, c.new_zeros(c.shape[-1], dtype=torch.bool)
        tops = _largest_of_rows(c).unflatten(0, (len(operator.spaces), -1)).amax(dim=1)
        first_modes = _largest_of_rows(start[:: self.element.modes])
        for index, (before, after) in enumerate(zip(operator.split(start), operator.split(c), strict=True)):
            prior, top = data.prior(index, None), tops[index]
            offset = 0 if prior is None else prior[(0,) * (prior.ndim - 1)].abs()
            # Its first mode is a quicker look, and as a rule settles it.
            if not (
                (top > GROWTH * (first_modes[index] + offset)).any()
                and (top > GROWTH * (largest(before.abs()) + offset)).any()
            ):
                continue
            u, at, after = operator.values(start, data), data.at_time(time).at_nodes(), after / top
            size = natural_sizes(operator.equation, u, at, self.mesh.lengths).variables[index]
            rough = [after[1:], *(after[:1].diff(n=2, dim=axis) / 4 for axis in range(1, c.ndim - 1))]
            energy = sum(part.square().flatten(0, -2).sum(0) for part in rough)
            found |= (energy > after.square().flatten(0, -2).sum(0) / 4) & (top > GROWTH * size)
        return found


def _largest_of_rows(c: Coefficients) -> Float[Tensor, "row sample"]:
    return c.abs().flatten(1, -2).amax(dim=1)
