"""The steady DG equations on one mesh and at one degree, and Newton's method on them.

A cell's residual depends on its face neighbours alone. So lines of cells make a block-tridiagonal Jacobian, whose dense
blocks suit BLAS. SciPy's sparse and banded solvers take one right-hand side at a time, and here there are many.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.autograd import no_derivatives
from torchdg.dg.assembled import Coefficients
from torchdg.dg.assembly import Assembler, project
from torchdg.dg.bases import Polynomial
from torchdg.dg.boundaries import Boundary, Periodic
from torchdg.dg.cfl import diffusion_rate
from torchdg.dg.curved import mesh_on
from torchdg.dg.element import Element, quadrature_rule, reference_element
from torchdg.dg.fluxes import rusanov
from torchdg.dg.geometry import Geometry
from torchdg.dg.implicit import stiff_rates
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator
from torchdg.dg.viscous import spectral_radius
from torchdg.equations.base import Equation, has_stiff_source, is_viscous
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.mapped import stretch
from torchdg.equations.point import Point, StateFunction
from torchdg.stencil import Dense, Face, PerSample, largest

Rows = Float[Tensor, "sample parameter"]

TOLERANCE = 2e-13
"""On the change that a steady state still makes while a wave crosses a cell. Round-off is some ten times less."""
Block = Float[Tensor, "row column"]

_ROUND_OFF = 10 * 2.2e-16 / TOLERANCE  # the part of a rate that is ten times its round-off, in those units
_STEP = 1e-7  # for differences: a little above the square root of round-off
# These values are empirical. Judge a change to one by tests/steady/test_reference.py.
_ITERATIONS, _MEMORY = 80, 24
# Implicit time steps, in crossings of the domain. Past the longest, Newton's method takes over.
_SHORTEST_STEP, _FIRST_STEP, _LONGEST_STEP = 1e-5, 0.1, 20.0


@dataclass(frozen=True)
class BoundaryProblem:
    """`guess` is where a search starts. `cells` is the mesh, if the user chose one."""

    name: str
    equation: Equation
    geometry: Geometry
    boundaries: Mapping[Face, Boundary]
    guess: StateFunction
    parameters: Sequence[str]
    centre: Rows
    breakpoints: Sequence[float]
    cells: int | Sequence[int] | None

    @property
    def lengths(self) -> list[float]:
        return self.geometry.lengths

    def mesh(self, cells: int | Sequence[int]) -> Mesh:
        return mesh_on(self.geometry, Mesh.uniform(self.geometry.intervals, cells))


def element_of(dimension: int, degree: int) -> Element:
    return reference_element(dimension, degree, quadrature_rule("legendre", degree + 2))


class System:
    def __init__(self, problem: BoundaryProblem, mesh: Mesh, degree: int, mu: Rows) -> None:
        self.problem, self.mesh, self.element = problem, mesh, element_of(mesh.dimension, degree)
        spaces = [Polynomial(self.element)] * len(problem.equation.variables)
        equation, flux = mesh.transformed(problem.equation), mesh.on_faces(rusanov)
        self.operator = Operator(equation, self.element, spaces, flux, problem.boundaries, problem.guess)
        self._assembler = Assembler(self.operator, mesh)
        self._at = Point(dict(zip(problem.parameters, mu.T.contiguous(), strict=True)))
        self.data = self._assembler.assemble(self._at)
        rule = element_of(mesh.dimension, 0).rule
        guess = self._assembler.sample(problem.guess, "the initial state", self._at, rule)
        self.sizes = natural_sizes(problem.equation, guess, mesh.place(self._at, rule.nodes), problem.lengths)

    @cached_property
    def scale(self) -> Coefficients:
        """The size of each coefficient."""
        sizes = self.sizes.variables.repeat_interleave(self.element.modes, dim=0)
        return sizes.view(len(sizes), *[1] * self.mesh.dimension, -1)

    def guess(self) -> Coefficients:
        nodal = self._assembler.sample(self.problem.guess, "the initial state", self._at)
        return project(self.operator, nodal, self.data)

    def residual(self, c: Coefficients) -> Coefficients:
        """The relative change in the time that a wave takes to cross the domain."""
        return self.operator.rates(c, self.data, c.new_zeros(1)) * (self.sizes.crossing_time / self.scale)

    def imbalance(self, residual: Coefficients) -> PerSample:
        """What `TOLERANCE` bounds."""
        return (residual / self._fastest_rate).square().flatten(0, -2).mean(dim=0).sqrt()

    def volumes(self) -> Dense:
        """Of the cells."""
        volumes, jacobian = torch.from_numpy(self.mesh.volumes()), self.mesh.jacobian(self._at, self.element.rule)
        return volumes if jacobian is None else volumes * (self.element.mean @ jacobian)

    @cached_property
    def _fastest_rate(self) -> Dense:
        """In each cell, for each crossing of the domain: of the waves; and of any term whose round-off is larger."""
        equation, data, mean = self.operator.equation, self.data.at_time(self.scale.new_zeros(1)), self.element.mean
        at, ones = data.at_nodes(), self.scale.new_ones(self.element.nodes, *self.mesh.shape, 1)
        inverses = [mean @ (inverse * stretch(at, axis) * ones) for axis, inverse in enumerate(data.inverse_widths)]
        rate, u = max(self.problem.lengths) * torch.stack(inverses).sum(dim=0), self.operator.values(self.guess(), data)
        if is_viscous(equation):
            diffusion = largest(diffusion_rate(equation, u, at, data.inverse_widths))
            rate = rate + _ROUND_OFF * self.sizes.crossing_time * diffusion * spectral_radius(self.element)
        if has_stiff_source(equation):
            stiff = largest(stiff_rates(equation, u, at, self.sizes.variables).flatten(0, 1))
            rate = rate + _ROUND_OFF * self.sizes.crossing_time * stiff
        return rate


def raised(c: Coefficients, lower: Element, higher: Element) -> Coefficients:
    """The same polynomials, as coefficients of a higher degree."""
    modes = c.unflatten(0, (-1, lower.modes))
    result = modes.new_zeros(len(modes), higher.modes, *modes.shape[2:])
    result[:, [higher.exponents.index(powers) for powers in lower.exponents]] = modes
    return result.flatten(0, 1)


class Jacobian:
    """Of `system.residual` in c / `system.scale`, by differences.

    Cells of one colour are changed together, as by Curtis, Powell and Reid (1974), doi:10.1093/imamat/13.1.117.
    """

    def __init__(self, system: System, c: Coefficients) -> None:
        shape = system.mesh.shape
        periodic = [isinstance(system.problem.boundaries[axis, 0], Periodic) for axis in range(len(shape))]
        self.stencils, self.lines = _stencils(shape, periodic), _lines(shape, periodic)
        self.colours = _colours(shape, self.stencils)
        self.entries, residual = len(c), system.residual(c)
        # The sample axis runs over the coefficient that is changed.
        steps = _STEP * system.scale * torch.eye(len(c)).to(c).view(len(c), *[1] * len(shape), len(c))
        masks = (torch.tensor(self.colours).view(*shape, 1) == colour for colour in range(max(self.colours) + 1))
        self.changes = [((system.residual(c + steps * mask) - residual) / _STEP).flatten(1, -2) for mask in masks]

    def block(self, rows: Sequence[int], columns: Sequence[int]) -> Block:
        """Between two lines of cells."""
        block = self.changes[0].new_zeros(len(rows), self.entries, len(columns), self.entries)
        places = {cell: place for place, cell in enumerate(columns)}
        for row, cell in enumerate(rows):
            for neighbour in self.stencils[cell] & places.keys():
                block[row, :, places[neighbour]] = self.changes[self.colours[neighbour]][:, cell]
        return block.flatten(2).flatten(0, 1)


class Factors:
    """Of `shift`·I − J. With no shift, `solve(residual)` is Newton's step."""

    def __init__(self, jacobian: Jacobian, shift: float = 0.0) -> None:
        self.lines = lines = jacobian.lines
        self.inverses: list[Block] = []
        self.below: list[Block] = []
        self.above: list[Block] = []
        for index, line in enumerate(lines):
            diagonal = -jacobian.block(line, line)
            diagonal.diagonal().add_(shift)
            if index:
                self.below.append(jacobian.block(line, lines[index - 1]))
                self.above.append(self.inverses[-1] @ jacobian.block(lines[index - 1], line))
                diagonal -= self.below[-1] @ self.above[-1]
            self.inverses.append(torch.linalg.inv_ex(diagonal)[0])

    def solve(self, residual: Coefficients) -> Coefficients:
        by_cell = residual.flatten(1, -2).transpose(0, 1)
        parts: list[Tensor] = []
        for index, line in enumerate(self.lines):
            load = by_cell[line].flatten(0, 1)
            parts.append(self.inverses[index] @ (load + self.below[index - 1] @ parts[-1] if index else load))
        result = torch.empty_like(by_cell)
        for index in reversed(range(len(parts))):
            if index < len(self.above):
                parts[index] += self.above[index] @ parts[index + 1]
            result[self.lines[index]] = parts[index].unflatten(0, (-1, len(residual)))
        return result.transpose(0, 1).reshape(residual.shape)


def implicit_response(system: System, c: Coefficients) -> Coefficients:
    """Zeros, with the derivative of one sample's steady state c in whatever its residual closes over.

    By the implicit function theorem, that is the derivative of a step of Newton's method.
    """
    residual = system.residual(c)
    with no_derivatives():
        jacobian = Jacobian(system, c)
    return system.scale.detach() * _NewtonResponse.apply(residual, jacobian)


class _NewtonResponse(torch.autograd.Function):
    """The factors are far larger than the Jacobian, so they are made only when a derivative is taken."""

    @staticmethod
    def forward(ctx: Any, residual: Coefficients, jacobian: Jacobian) -> Coefficients:
        ctx.jacobian = jacobian
        return torch.zeros_like(residual)

    @staticmethod
    def jvp(ctx: Any, *tangents: Coefficients) -> Coefficients:
        return Factors(ctx.jacobian).solve(tangents[0])

    @staticmethod
    def backward(ctx: Any, *seeds: Coefficients) -> tuple[Coefficients, None]:
        solve, (seed,) = Factors(ctx.jacobian).solve, seeds
        return torch.autograd.functional.vjp(solve, torch.zeros_like(seed), seed, torch.is_grad_enabled())[1], None


def _stencils(shape: Sequence[int], periodic: Sequence[bool]) -> list[set[int]]:
    """Each cell with its face neighbours."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    moved = [
        cells.take(np.arange(size) + step, axis, mode="wrap" if periodic[axis] else "clip").ravel().tolist()
        for axis, size in enumerate(shape)
        for step in (-1, 0, 1)
    ]
    return [set(neighbours) for neighbours in zip(*moved, strict=True)]


def _lines(shape: Sequence[int], periodic: Sequence[bool]) -> list[list[int]]:
    """The cells at each place along the longest axis. A periodic axis is folded, so that its ends are neighbours."""
    axis = int(np.argmax(shape))
    place = np.indices(shape)[axis].ravel()
    place = np.minimum(place, shape[axis] - 1 - place) if periodic[axis] else place
    return [np.flatnonzero(place == index).tolist() for index in range(place.max() + 1)]


def _colours(shape: Sequence[int], stencils: Sequence[set[int]]) -> list[int]:
    """No stencil has two cells of one colour. The first choice is the least pattern for a mesh that does not wrap."""
    colours: dict[int, int] = {}
    for cell, place in enumerate(np.ndindex(*shape)):
        taken = {colours.get(other) for neighbour in stencils[cell] for other in stencils[neighbour]}
        first = sum((axis + 1) * index for axis, index in enumerate(place)) % (2 * len(shape) + 1)
        colours[cell] = next(colour for colour in count(first) if colour not in taken)
    return list(colours.values())


def anderson(system: System, c: Coefficients, factors: Factors) -> tuple[Coefficients, Bool[Tensor, " sample"]]:
    """Newton's steps with the given factors, accelerated as by Anderson (1965), doi:10.1145/321296.321305.

    It gives also which samples converged.
    """
    samples = c.shape[-1]
    state = (c / system.scale).flatten(0, -2).T
    step_changes, target_changes = state.new_zeros(2, samples, _MEMORY, state.shape[1])
    gram, last = state.new_zeros(samples, _MEMORY, _MEMORY), None
    for iteration in range(_ITERATIONS):
        c = state.T.reshape(c.shape) * system.scale
        residual = system.residual(c)
        imbalance = system.imbalance(residual)
        is_running = imbalance > TOLERANCE  # not so a sample that has become NaN
        if not is_running.any():
            break
        step = factors.solve(residual).flatten(0, -2).T.contiguous()
        target = mixed = state + step
        if last is not None:
            slot, length = (iteration - 1) % _MEMORY, (step - last[0]).norm(dim=1, keepdim=True).clamp(min=1e-300)
            step_changes[:, slot], target_changes[:, slot] = (step - last[0]) / length, (target - last[1]) / length
            products = step_changes @ torch.stack([step_changes[:, slot], step], dim=-1)
            gram[:, slot] = gram[:, :, slot] = products[..., 0]
            weights = torch.linalg.solve_ex(gram + 1e-10 * torch.eye(_MEMORY), products[..., 1])[0]
            mixed = target - (weights[:, None] @ target_changes)[:, 0]
        last, state = (step, target), torch.where(is_running[:, None], mixed, state)
    return c, imbalance <= TOLERANCE


def pseudo_transient(system: System, c: Coefficients, steps: int, *, is_close: bool) -> Coefficients | None:
    """One sample's steady state, within so many implicit time steps. They lead to the state that the flow reaches.

    This is pseudo-transient continuation: Kelley and Keyes (1998), doi:10.1137/S0036142996304796.
    """
    length, residual = math.inf if is_close else _FIRST_STEP, system.residual(c)
    for _ in range(steps):
        if not residual.isfinite().all():
            return None
        jacobian = Jacobian(system, c)
        if length > _LONGEST_STEP:
            # A small shift keeps the factors finite where the steady state is one of many.
            found, converged = anderson(system, c, Factors(jacobian, 1e-6))
            if converged:
                return found
            length = 10 * _FIRST_STEP
        while True:
            trial = c + system.scale * Factors(jacobian, 1 / length).solve(residual)
            after = system.residual(trial)
            if system.imbalance(after) <= 3 * system.imbalance(residual) + TOLERANCE:
                break
            if (length := length / 4) < _SHORTEST_STEP:
                return None
        c, residual, length = trial, after, 2 * length
    return None
