"""The solution of a problem whose prior depends on time, as far as the problem itself says what it is."""

import warnings
from collections.abc import Mapping, Sequence

import torch

from torchdg._utils.limits import check_number
from torchdg.dg.boundaries import Boundary, IncomingPart, by_face, holds_steady_state
from torchdg.equations.base import overrides
from torchdg.equations.point import AtTime, Field, Point, State, StateFunction, as_field, as_state, expand
from torchdg.errors import InputError, TorchDGWarning
from torchdg.problems.definition import Definition, boundary_responses, extents_of, has_own, lengths_of
from torchdg.problems.reference import ReferenceSolution, survey_points
from torchdg.problems.steady_state import perturbed
from torchdg.steady.residual import unsteady_residual
from torchdg.stencil import Face

_MISMATCH, _UNSOLVED = 1e-6, 1e-4  # of a variable's size, and of its natural rate of change; far above round-off
_FEW = 0.05  # of the points: so many may lie on a kink


class Unsteady(ReferenceSolution):
    """Its values are those of the problem's `exact_solution`. For a problem with none, `FinerSolve` finds them."""

    def __init__(self, problem: Definition) -> None:
        super().__init__(problem)
        check_number(f"{problem.name}.final_time", problem.final_time)

    def values(self, at: Point) -> State:
        return expand(as_state(self.problem.exact_solution(at), at, self.equation.variables, "the exact solution"), at)

    def at_time(self, time: float) -> StateFunction:
        return AtTime(self.values, time)

    def initial_values(self, at: Point) -> State:
        values = AtTime(self.problem.initial_state, 0.0)(at)
        return expand(as_state(values, at, self.equation.variables, "the initial state"), at)

    def typical(self, at: Point) -> State:
        return self.values(at) if has_own(self.problem, "exact_solution") else self.initial_values(at)

    def conditions(self) -> dict[Face, Boundary]:
        return self.well_posed(by_face(self.equation, self.problem.dimension, self.problem.boundaries))

    def well_posed(self, boundaries: Mapping[Face, Boundary]) -> dict[Face, Boundary]:
        """A given state sets only the waves that enter. Those that leave would make a layer as thin as any mesh."""
        return {
            face: IncomingPart() if holds_steady_state(one) else one.well_posed() for face, one in boundaries.items()
        }

    def fingerprint(self, at: Point) -> tuple[dict[str, Sequence[Field]], State, Point]:
        problem, start = self.problem, self.initial_values(at)
        u, boundaries = perturbed(problem, start, at), by_face(self.equation, problem.dimension, problem.boundaries)
        return {"initial state": start, "boundaries": boundary_responses(problem, boundaries, u, at)}, u, at

    @torch.no_grad()
    def check(self) -> None:
        """Gains against a wrong formula would mean nothing, so it must start right and solve the equation."""
        problem, at, (sizes, rates) = self.problem, survey_points(self.problem), self.scales()
        start = at.replace(t=as_field(0.0, at))
        columns = zip(self.equation.variables, self.values(start), self.initial_values(start), sizes, strict=True)
        for name, exact, given, size in columns:
            if (exact - given).abs().nan_to_num(0).max() > _MISMATCH * size:
                raise InputError(f"{problem.name}.exact_solution is not its initial_state at t = 0: {name} differs")
        if overrides(self.equation, "integrands"):
            return
        low, high = extents_of(problem)["t"]
        residuals = unsteady_residual(self.equation, self.values, at, lengths_of(problem), high - low)
        for name, residual, rate in zip(self.equation.variables, residuals, rates, strict=True):
            if (residual.abs() > _UNSOLVED * rate).double().mean() > _FEW:
                finding = f"{problem.name}.exact_solution does not solve the equation of {name}"
                warnings.warn(f"{finding}. Correct it, or delete it", TorchDGWarning, stacklevel=1)
