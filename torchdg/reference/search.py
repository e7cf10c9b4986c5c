"""The steady states of any samples on one mesh, each at two degrees."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.discretization.mesh import Mesh
from torchdg.errors import NoSteadyStateError
from torchdg.reference import cache
from torchdg.reference.diagnosis import free_quantity, free_wave, loose_sides
from torchdg.reference.iteration import accelerate, settle
from torchdg.reference.linear import Factors, Jacobian
from torchdg.reference.system import TOLERANCE, BoundaryProblem, Rows, System, element_of, raised

DEGREES = (6, 8)
_FIRST_DEGREES = (1, 2, 4)
_FIRST_STEPS, _LATER_STEPS = 100, 8  # at degree 0, and from the solution at a lower degree
_VALUES_PER_GROUP = 300_000

NOT_FOUND = (
    "no smooth steady state was found from its boundaries. The flow may have a jump, be choked, never settle, or be "
    "in a regime that its conditions do not suit; or it needs a first guess, which is its initial_state"
)


class Solved(NamedTuple):
    """At each of the `DEGREES`. A sample that has no steady state is NaN."""

    coarse: Coefficients
    fine: Coefficients

    @property
    def is_found(self) -> Bool[Tensor, " sample"]:
        return self.fine.isfinite().flatten(0, -2).all(dim=0)

    def put(self, rows: Tensor, found: "Solved") -> None:
        self.coarse[..., rows], self.fine[..., rows] = found


class Search:
    """One sample is solved from afar. Its solution and its factors then serve all the samples that they can."""

    def __init__(self, problem: BoundaryProblem, mesh: Mesh) -> None:
        self.problem, self.mesh = problem, mesh
        self.elements = [element_of(mesh.dimension, degree) for degree in DEGREES]
        self._guide: tuple[Rows, Solved] | None = None
        self._factors: Sequence[Factors] = ()

    def solve(self, mu: Rows) -> Solved:
        group = max(1, _VALUES_PER_GROUP // self._empty(1).fine.numel())
        parts = [self._solve_group(part) for part in mu.split(group)]
        return Solved(*(torch.cat(values, dim=-1) for values in zip(*parts, strict=True)))

    def solve_alone(self, mu: Rows) -> Solved:
        """One sample, from the first guess and through rising degrees. It raises if there is no single steady state."""
        solved = self.stored(mu)
        if not solved.is_found:
            self._store(mu, solved := self._from_afar(mu))
        self._guide, self._factors = (mu, solved), ()
        return solved

    def stored(self, mu: Rows) -> Solved:
        """Those in the cache that are steady for the physics as it is now."""
        solved = self._empty(len(mu))
        sizes = [c[..., 0].numel() for c in solved]
        for row, value in enumerate(cache.read(self._keys(mu))):
            if value is not None and len(value) == 8 * sum(sizes):
                for c, numbers in zip(solved, torch.tensor(np.frombuffer(value)).split(sizes), strict=True):
                    c[..., row] = numbers.view(c.shape[:-1])
        if solved.is_found.any():
            for degree, c in zip(DEGREES, solved, strict=True):
                system = System(self.problem, self.mesh, degree, mu)
                solved.fine[..., ~(system.imbalance(system.residual(c)) <= 2 * TOLERANCE)] = torch.nan
        return solved

    def distance(self, solved: Solved) -> Float[Tensor, "variable sample"]:
        """The L² distance between the two degrees."""
        squares = (solved.fine - raised(solved.coarse, *self.elements)).square() * torch.from_numpy(self.mesh.volumes())
        return squares.flatten(1, -2).sum(dim=1).unflatten(0, (-1, self.elements[1].modes)).sum(dim=1).sqrt()

    def _solve_group(self, mu: Rows) -> Solved:
        solved = self.stored(mu)
        missing, is_guide_new = (~solved.is_found).nonzero()[:, 0], True
        while len(missing):
            if is_guide_new:
                solved.put(missing, found := self._from_guide(mu[missing]))
                missing = missing[~found.is_found]
            if len(missing):
                try:
                    solved.put(missing[:1], self.solve_alone(mu[missing[:1]]))
                    is_guide_new = True
                except NoSteadyStateError:
                    is_guide_new = False
                missing = missing[1:]
        return solved

    def _from_afar(self, mu: Rows) -> Solved:
        system = System(self.problem, self.mesh, 0, mu)
        c = settle(system, system.guess(), _FIRST_STEPS, is_close=False)
        if c is None:
            raise NoSteadyStateError(free_wave(system, system.guess()) or NOT_FOUND)
        if reason := free_wave(system, c) or free_quantity(system, c):
            raise NoSteadyStateError(reason)
        found = [c]
        for degree in (*_FIRST_DEGREES, *DEGREES):
            lower, system = system.element, System(self.problem, self.mesh, degree, mu)
            if (c := settle(system, raised(found[-1], lower, system.element), _LATER_STEPS, is_close=True)) is None:
                raise NoSteadyStateError(NOT_FOUND)
            found.append(c)
        if reason := free_wave(system, c):
            raise NoSteadyStateError(reason)
        return Solved(*found[-2:])

    def _from_guide(self, mu: Rows) -> Solved:
        assert self._guide is not None
        guide_mu, guide = self._guide
        if not self._factors:
            systems = (System(self.problem, self.mesh, degree, guide_mu) for degree in DEGREES)
            self._factors = [Factors(Jacobian(system, c)) for system, c in zip(systems, guide, strict=True)]
        lower, higher = (System(self.problem, self.mesh, degree, mu) for degree in DEGREES)
        start = guide.coarse.expand(*guide.coarse.shape[:-1], len(mu))
        coarse, converged = accelerate(lower, start, self._factors[0])
        for is_loose in loose_sides(lower, coarse).values():
            converged &= ~is_loose
        start = raised(torch.where(converged, coarse, torch.nan), *self.elements)
        fine, converged = accelerate(higher, start, self._factors[1])
        self._store(mu, solved := Solved(coarse, torch.where(converged, fine, torch.nan)))
        return solved

    def _empty(self, samples: int) -> Solved:
        counts = (len(self.problem.equation.variables) * element.modes for element in self.elements)
        return Solved(*(torch.full((n, *self.mesh.shape, samples), torch.nan, dtype=torch.float64) for n in counts))

    def _keys(self, mu: Rows) -> list[bytes]:
        setting = cache.key_of(self.problem.name, [edges.tobytes() for edges in self.mesh.edges], DEGREES)
        return [cache.key_of(setting, row) for row in mu.tolist()]

    def _store(self, mu: Rows, solved: Solved) -> None:
        numbers = torch.cat([c.flatten(0, -2) for c in solved]).T
        rows = zip(self._keys(mu), numbers, solved.is_found, strict=True)
        cache.write({key: row.numpy().tobytes() for key, row, is_found in rows if is_found})
