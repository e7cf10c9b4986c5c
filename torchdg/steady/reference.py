"""The reference steady state of a batch of μ, on a mesh that is chosen at the centre of the box."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torchdg._utils.autograd import is_tracked, no_derivatives
from torchdg._utils.limits import check_bytes
from torchdg.dg.assembled import Coefficients
from torchdg.dg.mesh import Mesh
from torchdg.equations.point import AXES, Point, State, like
from torchdg.errors import InputError, NoSteadyStateError
from torchdg.steady.newton import TOLERANCE, BoundaryProblem, Rows, System, element_of, implicit_response
from torchdg.steady.search import DEGREES, NOT_FOUND, Search

# These values are empirical. Judge a change to one by tests/steady/test_reference.py.
_WANTED_ERRORS = {1: 1e-11, 2: 1e-8}  # relative, by dimension
_MOST_CELLS = {1: 512, 2: 100}
_MOST_BLOCK_ENTRIES = 1.3e7  # of the 2D Jacobian's diagonal blocks, for equations with many variables
_FAILED_MESHES = 3
_ITERATION_ERROR = 100 * TOLERANCE


@dataclass(frozen=True)
class Reference:
    """`error` estimates the L² error by the distance to a solve two degrees lower; `relative_error` is its largest."""

    mesh: Mesh
    coefficients: Coefficients
    error: Float[Tensor, "variable sample"]
    relative_error: Float[Tensor, " sample"]

    def evaluate(self, at: Point, samples: Int[Tensor, "*#sample"]) -> State:
        """`samples` says which of the batch each point of `at` belongs to."""
        mesh, element = self.mesh, element_of(self.mesh.dimension, DEGREES[-1])
        coordinates = torch.broadcast_tensors(*(at[name] for name in AXES[: mesh.dimension]))
        cell, local, is_inside = mesh.find(at, coordinates)
        places = cell * self.coefficients.shape[-1] + samples
        modes = self.coefficients.to(like(at)).flatten(1).unflatten(0, (-1, element.modes))
        total = modes.new_zeros(len(modes), *places.shape)
        for mode, polynomial in enumerate(element.table(local)):
            total = total.addcmul(modes[:, mode, places], polynomial)
        return tuple(total.where(is_inside, torch.nan))


@no_derivatives()
def solve_reference(problem: BoundaryProblem, mu: Rows) -> Reference:
    return _reference(_search_on_best_mesh(problem), mu)


def response_to_weights(problem: BoundaryProblem, reference: Reference, mu: Rows) -> Coefficients:
    """Zeros, with the derivative of the coefficients in any weights of the physics or the boundaries."""
    c, zeros = reference.coefficients, torch.zeros_like(reference.coefficients)
    rows = c.isfinite().flatten(0, -2).all(dim=0).nonzero()[:, 0]

    def system(rows: Int[Tensor, " chosen"]) -> System:
        return System(problem, reference.mesh, DEGREES[-1], mu[rows])

    if not len(rows) or not is_tracked(system(rows[:1]).residual(c[..., rows[:1]])):
        return zeros
    responses = [implicit_response(system(row), c[..., row]) for row in rows.split(1)]
    return zeros.index_copy(-1, rows, torch.cat(responses, dim=-1))


def _reference(search: Search, mu: Rows) -> Reference:
    solved, problem = search.solve(mu), search.problem
    system = System(problem, search.mesh, 0, mu)
    norms = system.sizes.variables * math.sqrt(math.prod(problem.lengths))
    error = search.distance(solved, system.volumes()) + _ITERATION_ERROR * norms
    return Reference(search.mesh, solved.fine, error, (error / norms).amax(dim=0))


def _search_on_best_mesh(problem: BoundaryProblem) -> Search:
    """The first mesh that resolves the centre of the box, or else the finest. So no batch changes the choice."""
    best, reasons = None, []
    for mesh in _meshes(problem):
        search = Search(problem, mesh)
        try:
            search.solve_alone(problem.centre)
        except NoSteadyStateError as error:
            reasons.append(str(error))
            if reasons[-1] != NOT_FOUND or len(reasons) == _FAILED_MESHES:
                break
            continue
        best = search
        if _reference(search, problem.centre).relative_error <= _WANTED_ERRORS[mesh.dimension] + _ITERATION_ERROR:
            break
    if best is None:
        raise NoSteadyStateError(f"{problem.name}, at the centre of its box: {reasons[-1]}")
    return best


def _meshes(problem: BoundaryProblem) -> Iterator[Mesh]:
    dimension = len(problem.lengths)
    entries = len(problem.equation.variables) * element_of(dimension, DEGREES[-1]).modes
    if problem.cells is not None:
        try:
            mesh = problem.mesh(problem.cells)
        except InputError as error:
            raise InputError(f"reference_cells: {error}") from None
        block_entries = max(mesh.shape) * (entries * mesh.size / max(mesh.shape)) ** 2
        check_bytes("the reference", 40.0 * block_entries, "lower reference_cells")
        yield _through_breakpoints(problem, mesh)
    elif dimension == 1:
        for power in range(3, _MOST_CELLS[1].bit_length()):
            yield _through_breakpoints(problem, problem.mesh(2**power))
    else:
        # Cells are square, unless the domain is so thin that they would not resolve its width.
        lengths = problem.geometry.line_lengths
        aspect = min(max(lengths) / min(lengths), 4.0)
        finest = min((_MOST_BLOCK_ENTRIES / entries**2 / aspect) ** (1 / 3), (_MOST_CELLS[2] / aspect) ** 0.5)
        for across in (finest / 2, finest):
            counts = [round(across * (aspect if length > min(lengths) else 1)) for length in lengths]
            yield problem.mesh(counts)


def _through_breakpoints(problem: BoundaryProblem, mesh: Mesh) -> Mesh:
    """An edge that lies near a kink gives way to it."""
    (low, high), edges = problem.geometry.intervals[0], mesh.edges[0]
    kinks = np.array([x for x in problem.breakpoints if low < x < high])
    if mesh.dimension == 2 or not len(kinks):
        return mesh
    is_clear = abs(edges[:, None] - kinks).min(axis=1) > (edges[1] - edges[0]) / 4
    return Mesh([np.unique([low, high, *kinks, *edges[is_clear]])])
