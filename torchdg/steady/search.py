"""The search for the steady states of any samples on one mesh: from a cache, from a neighbour, or from afar."""

import hashlib
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg._utils.files import cache_folder
from torchdg.dg.assembled import Coefficients
from torchdg.dg.boundaries import SIDES, Periodic, by_name, checked_ghost, incoming_projector
from torchdg.dg.mesh import Mesh
from torchdg.equations.base import is_viscous
from torchdg.equations.calculus import pointwise_jacobian
from torchdg.equations.point import State
from torchdg.errors import NoSteadyStateError
from torchdg.steady.newton import (
    TOLERANCE,
    BoundaryProblem,
    Factors,
    Jacobian,
    Rows,
    System,
    anderson,
    element_of,
    pseudo_transient,
    raised,
)
from torchdg.stencil import Dense, Face, end_of

DEGREES = (6, 8)  # empirical: the reference's, and before it that which estimates its error
_FIRST_DEGREES = (1, 2, 4)  # those through which a search rises
_FIRST_STEPS, _LATER_STEPS = 100, 8  # at degree 0, and from the solution at a lower degree
_VALUES_PER_GROUP = 300_000  # empirical: it bounds the memory of Anderson's history

NOT_FOUND = (
    "no smooth steady state was found from its boundaries. The flow may have a jump, be choked, never settle, or be "
    "in a regime that its conditions do not suit; or it needs a first guess, which is its initial_state"
)
_SLOWEST_DECAY = 1e-6  # per crossing of the domain. A change that fades more slowly is taken to stay
_MOST_BYTES = 2 * 10**9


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
        for row, value in enumerate(_read_cache(self._keys(mu))):
            if value is not None and len(value) == 8 * sum(sizes):
                for c, numbers in zip(solved, torch.tensor(np.frombuffer(value)).split(sizes), strict=True):
                    c[..., row] = numbers.view(c.shape[:-1])
        if solved.is_found.any():
            for degree, c in zip(DEGREES, solved, strict=True):
                system = System(self.problem, self.mesh, degree, mu)
                solved.fine[..., ~(system.imbalance(system.residual(c)) <= 2 * TOLERANCE)] = torch.nan
        return solved

    def distance(self, solved: Solved, volumes: Dense) -> Float[Tensor, "variable sample"]:
        """The L² distance between the two degrees."""
        squares = (solved.fine - raised(solved.coarse, *self.elements)).square() * volumes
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
        c = pseudo_transient(system, system.guess(), _FIRST_STEPS, is_close=False)
        if c is None:
            raise NoSteadyStateError(free_wave(system, system.guess()) or NOT_FOUND)
        if reason := free_wave(system, c) or free_quantity(system, c):
            raise NoSteadyStateError(reason)
        found = [c]
        for degree in (*_FIRST_DEGREES, *DEGREES):
            lower, system = system.element, System(self.problem, self.mesh, degree, mu)
            if (
                c := pseudo_transient(system, raised(found[-1], lower, system.element), _LATER_STEPS, is_close=True)
            ) is None:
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
        coarse, converged = anderson(lower, start, self._factors[0])
        for is_loose in unset_boundaries(lower, coarse).values():
            converged &= ~is_loose
        start = raised(torch.where(converged, coarse, torch.nan), *self.elements)
        fine, converged = anderson(higher, start, self._factors[1])
        self._store(mu, solved := Solved(coarse, torch.where(converged, fine, torch.nan)))
        return solved

    def _empty(self, samples: int) -> Solved:
        counts = (len(self.problem.equation.variables) * element.modes for element in self.elements)
        return Solved(*(torch.full((n, *self.mesh.shape, samples), torch.nan, dtype=torch.float64) for n in counts))

    def _keys(self, mu: Rows) -> list[bytes]:
        setting = key_of(self.problem.name, [edges.tobytes() for edges in self.mesh.edges], DEGREES)
        return [key_of(setting, row) for row in mu.tolist()]

    def _store(self, mu: Rows, solved: Solved) -> None:
        numbers = torch.cat([c.flatten(0, -2) for c in solved]).T
        rows = zip(self._keys(mu), numbers, solved.is_found, strict=True)
        _write_cache({key: row.numpy().tobytes() for key, row, is_found in rows if is_found})


def unset_boundaries(system: System, c: Coefficients) -> dict[str, Bool[Tensor, " sample"]]:
    """By boundary, the samples in which a wave enters there that the condition does not set."""
    # With diffusion, a boundary may set a flux in its place.
    boundaries = () if is_viscous(system.problem.equation) else by_name(system.problem.boundaries).items()
    return {
        name: _is_unset(system, c, SIDES[name]) for name, boundary in boundaries if not isinstance(boundary, Periodic)
    }


def free_wave(system: System, c: Coefficients) -> str | None:
    """What to say if one sample has such a boundary."""
    if names := [name for name, is_loose in unset_boundaries(system, c).items() if is_loose.any()]:
        return (
            f"a wave enters through the {names[0]} boundary, whose condition does not set it, so there are many "
            "steady states. Give it a value, as with OutflowDepth, or Dirichlet for a supercritical inflow"
        )
    return None


def free_quantity(system: System, c: Coefficients) -> str | None:
    """What to say if a change to this steady state would stay, as more mass does in a closed box."""
    factors, change = Factors(Jacobian(system, c)), torch.arange(1.0, c.numel() + 1).sqrt().to(c).view(c.shape)
    for _ in range(3):
        change = factors.solve(change / change.norm())
    if change.norm() * _SLOWEST_DECAY < 1:
        return None
    return (
        "there are many steady states, as in a closed basin, which may hold any mass. "
        "Say which one in a method steady_state(self, at), or give a boundary a value"
    )


def _is_unset(system: System, c: Coefficients, face: Face) -> Bool[Tensor, " sample"]:
    operator, at = system.operator, system.data.at_boundary(face)
    inside = tuple(end_of(values, face) for values in operator.values(c, system.data, face))
    data = operator.prescribed(system.data, c.new_zeros(1), face)

    def outside(u: State) -> State:
        return checked_ghost(operator.boundaries[face], operator.equation, u, data, at, face)

    # On the boundary itself, nothing crosses a wall.
    between = tuple((u + ghost) / 2 for u, ghost in zip(inside, outside(inside), strict=True))
    speed = max(system.problem.lengths) / system.sizes.crossing_time
    entering, identity = incoming_projector(operator.equation, between, at, face, speed), torch.eye(len(inside))
    response = identity - pointwise_jacobian(outside, inside, at)
    return (
        (torch.linalg.det(entering @ response @ entering + identity - entering).abs() < 1e-6).flatten(0, -2).any(dim=0)
    )


def key_of(*parts: object) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _read_cache(keys: Sequence[bytes]) -> list[bytes | None]:
    with suppress(OSError, sqlite3.Error), _database() as database:
        rows = [database.execute("SELECT value FROM states WHERE key = ?", [key]).fetchone() for key in keys]
        return [row and row[0] for row in rows]
    return [None] * len(keys)


def _write_cache(values: Mapping[bytes, bytes]) -> None:
    """A cache that cannot be written only costs time. When it is full, the older half goes."""
    with suppress(OSError, sqlite3.Error), _database() as database, database:
        database.executemany("REPLACE INTO states VALUES (?, ?)", values.items())
        pages, free, size = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "freelist_count", "page_size")
        )
        if (pages - free) * size > _MOST_BYTES:
            database.execute("DELETE FROM states WHERE rowid < (SELECT avg(rowid) FROM states)")


@contextmanager
def _database() -> Iterator[sqlite3.Connection]:
    folder = cache_folder("references")
    folder.mkdir(parents=True, exist_ok=True)
    with closing(sqlite3.connect(folder / "steady-states.sqlite", timeout=30)) as database:
        database.execute("CREATE TABLE IF NOT EXISTS states (key BLOB PRIMARY KEY, value BLOB)")
        yield database
