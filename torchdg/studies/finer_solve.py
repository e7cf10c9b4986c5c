"""The reference of an unsteady problem that has no exact solution: a solve of high degree on a finer mesh."""

import math
import warnings
from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.boundaries import Boundary
from torchdg.equations.point import AXES, Point, State, expand, like, memoized
from torchdg.errors import TorchDGWarning
from torchdg.problems.base import Problem, reference_of
from torchdg.problems.definition import geometry_of, is_curved, lacks_reference, lengths_of, on_grid
from torchdg.problems.parameters import ensemble, samples_of
from torchdg.problems.reference import ReferenceSolution
from torchdg.problems.unsteady import Unsteady
from torchdg.solution import Solution
from torchdg.solver import Solver

_DEGREE, _GRID = 4, 67  # and the points along an axis of a curved domain at which two solves are compared
_REFINEMENT = {1: 4, 2: 2}  # by dimension: its cells for each of the problem's, along an axis


class FinerSolve(Unsteady):
    """Its error is estimated by the distance to the same solve with half the cells, which errs on the safe side."""

    note = "each sample's reference is a solve of degree 4 on a finer mesh, since the problem has no exact_solution"

    def __init__(self, problem: Problem, boundaries: Boundary | Mapping[str, Boundary] | None) -> None:
        super().__init__(problem)
        given = problem.reference_cells or np.multiply(problem.cells, _REFINEMENT[problem.dimension])
        self._cells = np.broadcast_to(given, problem.dimension)
        self._solver = partial(Solver, problem, degree=_DEGREE, basis="polynomial", boundaries=boundaries)
        self._fine = self._solver(cells=self._cells.tolist())

    @cached_property
    def _coarse(self) -> Solver:
        return self._solver(cells=((self._cells + 1) // 2).tolist())

    @torch.no_grad()
    def values(self, at: Point) -> State:
        """It evaluates each of the places at each of the times, so the samples should share them."""
        coordinates = torch.broadcast_tensors(*(at[name].cpu() for name in AXES[: self.problem.dimension]))
        points = torch.stack(coordinates, dim=-1)
        if geometry_of(self.problem).depends_on_mu:  # each sample has its own, along the last axis
            places = points.flatten(0, -3).transpose(0, 1)
            place = torch.arange(places.shape[1]).view(*coordinates[0].shape[:-1], 1)
        else:
            places, place = points.flatten(0, -2).unique(dim=0, return_inverse=True)
            place = place.view(coordinates[0].shape)
        times, moment = at.t.cpu().unique(return_inverse=True)
        solution = self._solution(self._fine, at, tuple(times.tolist()))
        history = solution.history(places.squeeze(-1)).where(solution.ok[:, None, None, None], torch.nan)
        sample = torch.arange(len(history)).view(samples_of(self.problem.parameters, at)[1])
        return expand(history[sample, moment, :, place].to(like(at)).unbind(-1), at)

    def typical(self, at: Point) -> State:
        return self.values(at)

    @torch.no_grad()
    def error(self, at: Point) -> Float[Tensor, "variable sample"]:
        def compute() -> Tensor:
            fine, coarse = (self._solution(solver, at, (float(at.t),)) for solver in (self._fine, self._coarse))
            nodes = self._points(at) if is_curved(self.problem) else self._fine.nodes
            volume = math.prod(lengths_of(self.problem))
            distance = ((fine.evaluate(nodes) - coarse.evaluate(nodes)).square().mean(dim=-1) * volume).sqrt()
            return distance.where(coarse.ok[:, None], torch.inf).T.to(like(at))

        errors: Tensor = memoized(at, (self, "error", float(at.t)), compute)
        return errors

    def _points(self, at: Point) -> Float[Tensor, "sample point axis"]:
        """All over each sample's curved domain."""
        box = self.problem.parameters
        grid = on_grid(self.problem, ensemble(box, samples_of(box, at)[0].detach()), _GRID)
        return torch.stack(expand([grid.x, grid.y], grid), dim=-1).transpose(0, 1)

    def _solution(self, solver: Solver, at: Point, times: tuple[float, ...]) -> Solution:
        def compute() -> Solution:
            solution = solver.solve(samples_of(self.problem.parameters, at)[0].detach(), times=times)
            for failure in solution.failures()[:1]:
                warnings.warn(f"the finer solve that is the reference failed: {failure}", TorchDGWarning, stacklevel=1)
            return solution

        found: Solution = memoized(at, (solver, times), compute)
        return found


def solved_reference_of(
    problem: Problem, boundaries: Boundary | Mapping[str, Boundary] | None = None
) -> ReferenceSolution:
    """As `reference_of`, but every problem's has values. An exact solution is checked first."""
    if lacks_reference(problem):
        return FinerSolve(problem, boundaries)
    (reference := reference_of(problem)).check()
    return reference


def note_on_reference(problem: Problem) -> str:
    return FinerSolve.note if lacks_reference(problem) else reference_of(problem).note
