"""The steady state of a problem that gives only its boundary conditions, computed by `torchdg.steady`."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg._utils.autograd import first_order_only, is_forward_mode, is_tracked
from torchdg.dg.assembled import Coefficients
from torchdg.dg.boundaries import (
    Boundary,
    Periodic,
    Wall,
    ZeroGradient,
    by_face,
    by_name,
    checked_ghost,
    holds_steady_state,
    prescribed_values,
)
from torchdg.equations.base import is_viscous, overrides, steady_source, with_fields
from torchdg.equations.point import (
    Field,
    Point,
    State,
    StateFunction,
    as_state,
    expand,
    like,
    memoized,
    with_surrogate,
    with_time,
)
from torchdg.errors import InputError, TorchDGWarning
from torchdg.problems.definition import (
    Definition,
    at_centre,
    boundary_responses,
    equation_across_boundaries,
    geometry_of,
    has_own,
    on_boundary,
    shapes_of,
)
from torchdg.problems.parameters import Samples, ensemble, samples_of, survey
from torchdg.problems.steady_state import SteadyState, perturbed
from torchdg.steady.newton import BoundaryProblem
from torchdg.steady.reference import Reference, response_to_weights, solve_reference
from torchdg.steady.search import NOT_FOUND
from torchdg.stencil import Face

_STEP = 1e-4  # of a parameter's size, for the reference's derivative in it; empirical
_POORLY_RESOLVED = 1e-4  # empirical: the relative error of a reference that draws a warning


class Computed(SteadyState):
    """The boundary conditions fix it. Each batch of μ is solved once."""

    accepts_surrogate = True
    is_anchored = False
    note = "each sample's reference steady state is computed from the boundaries, and kept in the cache"

    def __call__(self, at: Point) -> State:
        shape = torch.broadcast_shapes(*(at[name].shape for name in self.problem.parameters.names))
        return self.reference(at).evaluate(at, torch.arange(shape.numel(), device=at.x.device).view(shape))

    def why_missing(self, at: Point) -> str:
        return NOT_FOUND

    def fingerprint(self, at: Point) -> tuple[dict[str, Sequence[Field]], State, Point]:
        problem, uniform = self.problem, self._uniform(at)
        at, u = with_surrogate(at, problem, lambda _: uniform), perturbed(problem, expand(uniform, at), at)
        return {"boundaries": boundary_responses(problem, self.conditions(), u, at)}, u, at

    def typical(self, at: Point) -> State:
        """The first guess of the search: the initial state, with a uniform state for the steady one."""
        uniform = memoized(at, (self.problem, "uniform"), lambda: self._uniform(at))
        at = with_time(with_surrogate(at, self.problem, lambda _: uniform))
        return expand(as_state(self.problem.initial_state(at), at, self.equation.variables, "the initial state"), at)

    def error(self, at: Point) -> Float[Tensor, "variable sample"]:
        return self.reference(at).error

    def conditions(self) -> dict[Face, Boundary]:
        problem = self.problem
        boundaries = by_face(self.equation, problem.dimension, problem.boundaries)
        if lacking := [name for name, boundary in by_name(boundaries).items() if holds_steady_state(boundary)]:
            methods = "boundary_value(self, at) or " * (problem.dimension == 1) + "steady_state(self, at)"
            raise InputError(
                f"{problem.name} needs a method {methods}; or, in its `boundaries`, a condition such as "
                f"torchdg.Dirichlet(value) for each of these boundaries: {', '.join(lacking)}"
            )
        return self.well_posed(boundaries)

    def well_posed(self, boundaries: Mapping[Face, Boundary]) -> dict[Face, Boundary]:
        return {face: boundary.well_posed() for face, boundary in boundaries.items()}

    def is_computed_by(self, function: StateFunction) -> bool:
        calls: list[Point] = []

        def spy(at: Point) -> State:
            calls.append(at)
            return (torch.ones_like(at.x),) * len(self.equation.variables)

        at = at_centre(self.problem, 2)
        with suppress(Exception):  # it may be written for its own batch alone; a real mistake shows in the solve
            function(with_time(with_surrogate(at, self.problem, spy)))
        return bool(calls)

    def is_default_prior(self, boundaries: Mapping[Face, Boundary]) -> bool:
        """A plain initial-value problem has no steady state, or none that is worth finding."""
        problem = self.problem
        if any(map(holds_steady_state, boundaries.values())):
            return True  # that boundary needs one, so the search must say what is missing
        starts_steady = self.is_computed_by(problem.initial_state)
        has_source = any(overrides(self.equation, name) for name in ("source", "stiff_source"))
        passive = (Periodic, ZeroGradient) if has_source else (Periodic, ZeroGradient, Wall)
        is_passive = all(isinstance(boundary, passive) for boundary in boundaries.values())
        if is_passive and not (starts_steady and has_source):
            return False
        if starts_steady and (has_own(problem, "initial_state") or not is_passive):
            return True
        with suppress(InputError), torch.no_grad(), warnings.catch_warnings(record=True, action="always") as doubts:
            exists = problem.has_steady_state(ensemble(problem.parameters, survey(problem.parameters)))
            if starts_steady:
                return bool(exists.any())
            # One that is not resolved would make a poor basis, and a uniform one adds nothing to it.
            if exists.all() and not doubts:
                return set(shapes_of(problem, problem.steady_state, torch.device("cpu"))) != {"constant"}
        return False

    def reference(self, at: Point) -> Reference:
        return memoized(at, (self.problem, "reference", torch.is_grad_enabled()), partial(self._solved, at))

    def _solved(self, at: Point) -> Reference:
        mu = samples_of(self.problem.parameters, at)[0]
        reference = solve_reference(self._boundary_problem(), mu.detach())
        if (worst := float(reference.relative_error.nan_to_num(0).max())) > _POORLY_RESOLVED:
            warnings.warn(
                f"the reference steady state of {self.problem.name} may be wrong by {worst:.0e} of its size, on "
                f"{' × '.join(map(str, reference.mesh.shape))} cells. If it has no jump, set reference_cells higher",
                TorchDGWarning,
                stacklevel=1,
            )
        c = self._linearised(reference, mu) if is_tracked(mu) else reference.coefficients
        if torch.is_grad_enabled() or is_forward_mode():
            c = c + response_to_weights(self._boundary_problem(), reference, mu.detach())
        return replace(reference, coefficients=first_order_only(c, "a steady state that the boundaries fix"))

    def _linearised(self, reference: Reference, mu: Samples) -> Coefficients:
        """The same coefficients, with their derivatives in μ from central differences of further solves."""
        fixed, coefficients = mu.detach(), reference.coefficients
        for column, (low, high) in enumerate(self.problem.parameters.ranges.values()):
            step = torch.zeros_like(fixed[0])
            step[column] = _STEP * (max(abs(low), abs(high)) or 1.0)
            both = solve_reference(self._boundary_problem(), torch.cat([fixed + step, fixed - step]))
            above, below = both.coefficients.chunk(2, dim=-1)
            coefficients = coefficients + (above - below) / (2 * step[column]) * (mu - fixed)[:, column]
        return coefficients

    def _boundary_problem(self) -> BoundaryProblem:
        problem, box, at = self.problem, self.problem.parameters, at_centre(self.problem, 2)
        # This refuses a source that is not local.
        steady_source(self.equation, self.typical(at), with_fields(self.equation, at))
        return BoundaryProblem(
            name=problem.name,
            equation=self.equation,
            geometry=geometry_of(problem),
            boundaries=self.conditions(),
            guess=self.typical,
            parameters=box.names,
            centre=box.with_likely_fields(box.centre(), np.random.default_rng(0)),  # a flat field needs no cells
            breakpoints=problem.breakpoints,
            cells=problem.reference_cells,
        )

    def _uniform(self, at: Point) -> State:
        self.conditions()  # refuses a boundary that has none
        return _uniform_state(self.problem, at)


def _uniform_state(problem: Definition, at: Point) -> State:
    """Each variable is the mean of what the boundaries prescribe for it. If none does, it is 1; a momentum, 0."""
    equation, names = problem.equation, problem.parameters.names
    columns = torch.broadcast_tensors(*(at[name] for name in names))
    mu = Point({name: column.flatten() for name, column in zip(names, columns, strict=True)})
    rest = like(at).new_tensor([name not in equation.momentum for name in equation.variables]).view(-1, 1, 1)
    outside = []
    for face, boundary in by_face(equation, problem.dimension, problem.boundaries).items():
        side = with_fields(equation, on_boundary(problem, with_surrogate(mu, problem, _refuse), face, 5))
        data = prescribed_values(boundary, equation, side, _refuse)
        # A wall's temperature is in its viscous state alone.
        outer = boundary.viscous_state if is_viscous(equation) else partial(checked_ghost, boundary)
        state = outer(equation_across_boundaries(problem), expand(tuple(rest), side), data, side, face)
        outside.append(torch.stack(expand(state, side)))
    values = torch.cat(outside, dim=1)
    is_set = values != rest
    means = (values * is_set).sum(dim=1) / is_set.sum(dim=1).clamp(min=1)
    return tuple(torch.where(is_set.any(dim=1), means, rest[:, 0]).view(-1, *columns[0].shape))


def _refuse(at: Point) -> State:
    raise InputError("a boundary asks for the steady state, but the problem has none until its boundaries fix one")
