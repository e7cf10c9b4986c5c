"""The loss: what each term measures at its points, and their sum as a problem of least squares.

Every misfit is dimensionless, and zero on the reference solution.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.func import functional_call, jacrev, vmap

from lightning_modules.levenberg_marquardt import LeastSquares, Residuals, Weights
from lightning_modules.tape import Inputs, NamedWeights, Tape, tape_of
from torchdg._utils.limits import check_number
from torchdg.dg.boundaries import SIDES, Periodic, checked_ghost, prescribed_values
from torchdg.equations.base import Gradient, is_viscous, with_fields
from torchdg.equations.calculus import Pointwise, with_gradient
from torchdg.equations.mapped import along_frame
from torchdg.equations.point import AXES, Point, State, as_field, expand
from torchdg.errors import InputError
from torchdg.priors.prior import Prior, with_potentials
from torchdg.problems.base import reference_of
from torchdg.problems.definition import equation_across_boundaries, geometry_of, has_own
from torchdg.problems.reference import Scales

Points = dict[str, Float[Tensor, " point"]]
"""Coordinates and parameters by name and, under `TARGET` + a variable's name, its wanted values."""

TARGET = "target:"
Batch = dict[str, Points]
"""The points of each group: a loss term, or one boundary's part of it, as in `boundary/left` and `boundary/start`."""
Terms = dict[str, Float[Tensor, ""]]


class Misfit(Protocol):
    """Made once for a batch of points, and then called with many weights."""

    def __call__(self, tape: Tape) -> State: ...


def point_of(points: Points) -> Point:
    return Point({name: value for name, value in points.items() if not name.startswith(TARGET)})


def _residual(prior: Prior, outputs: Pointwise, at: Point) -> State:
    if prior.has_potentials and has_own(prior.problem, "residual"):
        at = with_potentials(prior.problem, outputs, at)[1]
    return prior.problem.residual(partial(prior.from_outputs, outputs), at)


class ResidualMisfit:
    """For a residual that needs only the state and its derivatives at each point, as the derived one does."""

    def __init__(self, prior: Prior, points: Points) -> None:
        self.prior, self.inputs = prior, Inputs.of(prior, point_of(points), 1 + is_viscous(prior.problem.equation))

    def __call__(self, tape: Tape) -> State:
        return expand(list(_residual(self.prior, tape.outputs(self.inputs), self.inputs.at)), self.inputs.at)


class TargetMisfit:
    def __init__(self, prior: Prior, scales: Scales, points: Points) -> None:
        self.inputs, self.sizes = Inputs.of(prior, point_of(points)), scales.size
        self.targets = [points.get(TARGET + name) for name in prior.problem.equation.variables]

    def __call__(self, tape: Tape) -> State:
        columns = zip(tape.state(self.inputs)(self.inputs.at), self.targets, self.sizes, strict=True)
        return tuple((u - target) / size for u, target, size in columns if target is not None)


class BoundaryMisfit:
    """A condition is met where the state that it puts outside is the one inside, and so is its viscous flux.

    The `points` are on a side of the problem's `domain`, before any mapping.
    """

    def __init__(self, prior: Prior, scales: Scales, side: str, points: Points) -> None:
        problem, face, given, geometry = prior.problem, SIDES[side], point_of(points), geometry_of(prior.problem)
        self.equation, self.boundary = equation_across_boundaries(problem), reference_of(problem).conditions()[face]
        self.face, self.scales, self.lengths, order = face, scales, geometry.lengths, int(is_viscous(self.equation))
        self.inputs, self.opposite = Inputs.of(prior, geometry.mapped(given), order), None
        if isinstance(self.boundary, Periodic):
            end = torch.full_like(given.x, problem.intervals[face[0]][1 - face[1]])
            self.opposite = Inputs.of(prior, geometry.mapped(given.replace(**{AXES[face[0]]: end})), order)
        at = with_fields(self.equation, geometry.on_boundary(given, face))
        values = partial(prescribed_values, self.boundary, self.equation)
        self.data = values(at, problem.steady_state)
        first = at.replace(t=as_field(0.0, at))
        data = values(first, problem.steady_state) if problem.prior_depends_on_time else self.data
        self.at = at.replace(**self.boundary.fields(self.equation, data, first, face))

    def __call__(self, tape: Tape) -> State:
        inside, gradient = self._state(tape, self.inputs)
        if self.opposite is None:
            outside, beyond = checked_ghost(self.boundary, self.equation, inside, self.data, self.at, self.face), None
        else:
            outside, beyond = self._state(tape, self.opposite)
        misfits = tuple((ghost - u) / size for ghost, u, size in zip(outside, inside, self.scales.size, strict=True))
        return (*misfits, *self._viscous(inside, gradient, beyond)) if gradient else misfits

    def _state(self, tape: Tape, inputs: Inputs) -> tuple[State, Gradient]:
        """With its slopes across the boundary and along it, if the equation needs them."""
        if not is_viscous(self.equation):
            return expand(tape.state(inputs)(inputs.at), self.at), ()
        u, gradient = with_gradient(tape.state(inputs), inputs.at, self.lengths)
        return expand(u, self.at), along_frame(gradient, self.at)

    def _viscous(self, inside: State, gradient: Gradient, beyond: Gradient | None) -> State:
        """A value that is not met counts as a slope across the boundary, as in the scheme."""
        equation, at, (axis, side), length = self.equation, self.at, self.face, min(self.lengths)
        if beyond is not None:
            u, wanted = inside, equation.viscous_flux(inside, beyond, at, axis)
        else:
            u = expand(self.boundary.viscous_state(equation, inside, self.data, at, self.face), at)
            columns = zip(gradient[axis], u, inside, strict=True)
            across = tuple(slope + (2 * side - 1) * (value - own) / length for slope, value, own in columns)
            lifted = [across if other == axis else slopes for other, slopes in enumerate(gradient)]
            wanted = self.boundary.viscous_flux(equation, u, lifted, self.data, at, self.face)
        diffusivity = as_field(equation.diffusivity(u, at), at)
        rates = (kappa * diffusivity.where(diffusivity > 0, 1.0) for kappa in equation.capacity_functions(at))
        columns_of_fluxes = zip(
            wanted, equation.viscous_flux(u, gradient, at, axis), rates, self.scales.size, strict=True
        )
        return expand([(given - own) * length / (rate * size) for given, own, rate, size in columns_of_fluxes], at)


class _Rows(NamedTuple):
    """One component of a group's misfit, as rows of the least-squares problem."""

    group: str
    component: int
    is_finite: Bool[Tensor, " point"]
    values: Residuals
    write_gradients: Callable[[Float[Tensor, "weight point"]], object]


class Loss:
    """The weighted sum of the mean squared residual, boundary misfit and data misfit."""

    def __init__(self, prior: Prior, scales: Scales, **weights: float) -> None:
        self.prior, self.scales = prior, scales
        checked = {term: check_number(f"{term}_weight", value, allow_zero=True) for term, value in weights.items()}
        self.weights = {term: weight for term, weight in checked.items() if weight > 0}
        if not self.weights:
            raise InputError("every loss has the weight zero: raise residual_weight or data_weight")
        # A tape has no third derivatives.
        is_beyond_tape = prior.has_potentials and is_viscous(prior.problem.equation)
        self._is_taped = False if is_beyond_tape else None if has_own(prior.problem, "residual") else True
        self._memory = torch.empty(0)

    @property
    def needs_function_transforms(self) -> bool:
        return self._is_taped is False

    def misfits(self, batch: Batch, prior: Prior | None = None) -> dict[str, Float[Tensor, "component point"]]:
        """By group. `prior` has other weights for the same network."""
        weights = dict((prior or self.prior).named_parameters())
        return {
            group: torch.stack(self._misfit(group, points)(tape_of(self.prior, weights)))
            for group, points in batch.items()
        }

    def terms(self, misfits: dict[str, Float[Tensor, "component point"]]) -> Terms:
        """Each term's mean square, unweighted."""
        means: dict[str, list[Tensor]] = {term: [] for term in self.weights}
        for group, misfit in misfits.items():
            means.get(term_of(group), []).append(misfit.square().sum(dim=0).mean())
        return {term: torch.stack(values).mean() for term, values in means.items() if values}

    def total(self, terms: Terms) -> Float[Tensor, ""]:
        return torch.stack([weight * terms[term] for term, weight in self.weights.items()]).sum()

    def least_squares(self, batch: Batch, ranks: int) -> tuple[LeastSquares, Terms]:
        """This rank's share of the loss, linearised at the present weights, and the terms there.

        Points at which it is not finite are left out, so that the others may mend them.
        """
        weights = {name: value.detach().requires_grad_() for name, value in self.prior.trainable.items()}
        misfits = {group: self._misfit(group, points) for group, points in batch.items()}
        fractions = Counter(map(term_of, batch))
        factors = {
            g: math.sqrt(self.weights[term_of(g)] / (ranks * fractions[term_of(g)] * len(batch[g]["x"]))) for g in batch
        }
        values, rows = {}, list[_Rows]()
        for group, misfit in misfits.items():
            with torch.enable_grad():
                components = misfit(tape := tape_of(self.prior, weights))
                linearise = _general_rows if isinstance(misfit, _GeneralResidual) else _taped_rows
                rows += linearise(group, misfit, tape, components, factors[group])
            values[group] = torch.stack(components).detach()

        def residuals_at(vector: Weights) -> Residuals:
            parts = vector.split([value.numel() for value in weights.values()])
            trial = {name: part.view_as(value) for (name, value), part in zip(weights.items(), parts, strict=True)}
            found = {group: misfit(tape_of(self.prior, trial)) for group, misfit in misfits.items()}
            return _joined(vector, [factors[r.group] * found[r.group][r.component].where(r.is_finite, 0) for r in rows])

        residuals = _joined(next(iter(weights.values())), [row.values for row in rows])
        transposed = self._matrix(sum(value.numel() for value in weights.values()), residuals)
        for row, block in zip(rows, transposed.split([len(row.values) for row in rows], dim=1), strict=False):
            row.write_gradients(block)
        return LeastSquares(residuals, transposed.T, residuals_at), self.terms(values)

    def _matrix(self, weights: int, residuals: Residuals) -> Float[Tensor, "weight residual"]:
        """In memory that is kept: fresh pages would take as long as filling them."""
        if self._memory.numel() < weights * len(residuals) or self._memory.dtype != residuals.dtype:
            self._memory = residuals.new_empty(weights * len(residuals))
        return self._memory.to(residuals)[: weights * len(residuals)].view(weights, len(residuals))

    def _misfit(self, group: str, points: Points) -> Misfit:
        if group.partition("/")[2] in SIDES:
            return BoundaryMisfit(self.prior, self.scales, group.partition("/")[2], points)
        if group != "residual":
            return TargetMisfit(self.prior, self.scales, points)
        general = _GeneralResidual(self.prior, points)
        if self._is_taped is None:
            self._is_taped = _agree(ResidualMisfit(self.prior, points), general, self.prior)
        return ResidualMisfit(self.prior, points) if self._is_taped else general


def term_of(group: str) -> str:
    return group.partition("/")[0]


class _GeneralResidual:
    """A problem's own residual may take higher derivatives, or look at other points. Its Jacobian is more expensive."""

    def __init__(self, prior: Prior, points: Points) -> None:
        self.prior, self.points = prior, points

    def __call__(self, tape: Tape) -> State:
        return self.at_points(tape.weights, self.points)

    def at_points(self, weights: NamedWeights, points: Points) -> State:
        at, own = point_of(points), {name.removeprefix("network."): value for name, value in weights.items()}
        outputs = self.prior.outputs_of(partial(functional_call, self.prior.network, own))
        return tuple(value.expand_as(at.x) for value in _residual(self.prior, outputs, at))


def _agree(first: Misfit, second: Misfit, prior: Prior) -> bool:
    """At weights that are moved a little, so that no term is zero by chance."""
    weights = {
        name: value.detach() + 0.01 * value.new_ones(value.numel()).cumsum(0).sin().view_as(value)
        for name, value in prior.named_parameters()
    }
    with torch.no_grad():
        expected = torch.stack(second(tape_of(prior, weights))).nan_to_num(0)
        try:
            found = torch.stack(first(tape_of(prior, weights))).nan_to_num(0)
        except RuntimeError:  # it asked for the state at points of another shape
            return False
    return bool(expected.any() and (found - expected).abs().max() <= 1e-10 * expected.abs().max())


def _taped_rows(group: str, misfit: Misfit, tape: Tape, components: State, factor: float) -> Iterator[_Rows]:
    for index, component in enumerate(components):
        if (sensitivities := tape.sensitivities(component)) is not None:
            is_finite = component.isfinite()
            scaled = [values.nan_to_num(0, 0, 0) * (factor * is_finite.to(values)) for values in sensitivities]
            values = factor * component.detach().where(is_finite, 0)
            yield _Rows(group, index, is_finite, values, partial(tape.write_gradients, scaled))


def _general_rows(group: str, misfit: Misfit, tape: Tape, components: State, factor: float) -> Iterator[_Rows]:
    assert isinstance(misfit, _GeneralResidual)
    weights = {name: value.detach() for name, value in tape.weights.items()}
    with torch.no_grad():
        blocks = vmap(jacrev(lambda *given: torch.stack(misfit.at_points(*given))), (None, 0))(weights, misfit.points)
    jacobian = torch.cat([block.reshape(*block.shape[:2], -1) for block in blocks.values()], dim=2).nan_to_num_(0, 0, 0)
    for index, component in enumerate(components):
        is_finite = component.isfinite()
        write = partial(_write_scaled, jacobian[:, index].T, factor * is_finite.to(jacobian))
        yield _Rows(group, index, is_finite, factor * component.detach().where(is_finite, 0), write)


def _write_scaled(
    gradients: Float[Tensor, "weight point"], factors: Residuals, out: Float[Tensor, "weight point"]
) -> None:
    torch.mul(gradients, factors, out=out)


def _joined(like: Tensor, parts: list[Residuals]) -> Residuals:
    return torch.cat([like.new_zeros(0), *parts])
