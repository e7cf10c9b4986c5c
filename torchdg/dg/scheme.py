"""The interface between a discretisation in space and everything above it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.dg.assembled import Assembled, Coefficients, RateWeights
from torchdg.dg.assembly import Assembler, Enrichment
from torchdg.dg.bases import BASES
from torchdg.dg.boundaries import prescribed_values
from torchdg.dg.element import ELEMENTS
from torchdg.dg.evaluation import EvaluationData, Places
from torchdg.dg.limiters import Limiter
from torchdg.dg.mesh import Mesh
from torchdg.dg.operator import Operator
from torchdg.equations.base import Equation
from torchdg.equations.point import Field, Point, State, StateFunction
from torchdg.stencil import Dense, PerSample
from torchdg.writers.data import Array, Legend

Moment = tuple[Coefficients, PerSample]
"""A state, and its time."""
Initial = StateFunction | Sequence[Dense]
"""A function, or each variable at the nodes."""


class Forcing(NamedTuple):
    """Data that may read the time, and the points at which they are asked."""

    function: Callable[[Point], Iterable[Field | float]]
    at: Point


class Balance(Protocol):
    """An account of a conserved quantity over a run. Its parts are [sample, time]."""

    @property
    def error(self) -> Float[Tensor, "sample time"]:
        """What is not accounted for, as a fraction of the whole."""

    def arrays(self, legend: Legend) -> dict[str, Array]:
        """What a file holds of it."""

    def summary(self, ok: Bool[Tensor, " sample"], legend: Legend) -> str:
        """One line about these samples."""


class StageForm:
    """How the stages of a time step hold the state, and the operator on that form. By default, as the coefficients."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def of(self, c: Coefficients) -> Coefficients:
        return c

    def result(self, c: Coefficients, first: Coefficients, last: Coefficients) -> Coefficients:
        """The coefficients of the stage `last`, given those of the `first`."""
        return last


class Scheme(ABC):
    """A discretisation on one mesh. A problem names its `scheme_type`; `GeneralScheme` serves any equation.

    Its `assembler` does the work that is done once for a batch. Kernels are generated from `rates`,
    `implicit_change`, `limit`, `cfl_rate`, `shortened` and `read`, so those keep to pointwise operations and the ones
    of `torchdg.stencil`. The first two work in the `stage_form`.
    """

    assembler: Assembler
    bases: Collection[str] = BASES
    elements: Collection[str] = ELEMENTS
    calls_equation = True
    """Whether it takes its flux and source from the equation's methods."""
    is_well_balanced = False
    """Whether it keeps its problems' steady states with no prior."""
    takes_prior_in_time = False
    """Whether its prior may depend on time."""
    needs_step_rejection = False
    """Whether even a stable step may leave an inadmissible state, so that a shorter one is always worth trying."""

    def __init__(self, operator: Operator, mesh: Mesh, limiters: Sequence[str | Limiter], prior: Enrichment) -> None:
        self.operator, self.element, self.mesh, self.prior = operator, operator.element, mesh, prior
        self.limiters, self.stage_form = limiters if self.element.degree else (), StageForm(operator)

    @classmethod
    @abstractmethod
    def default_rule(
        cls, equation: Equation, degree: int, prior: StateFunction | None, enriched_nodes: int, family: str | None
    ) -> tuple[str, int]:
        """The family of quadrature, unless the user chose one, and its nodes per cell and axis."""

    @abstractmethod
    def cfl(self, given: float | None) -> float | None:
        """The CFL number to use. None leaves it to von Neumann's analysis, and `cfl_rate` then obeys `rate_weights`."""

    @property
    def rows(self) -> int:
        """The entries of each cell's coefficients."""
        return len(self.operator.spaces) * self.element.modes

    @property
    @abstractmethod
    def effort(self) -> int:
        """Roughly, the operations of a stage, in units of those of the plainest scheme."""

    @abstractmethod
    def project(self, values: Sequence[Dense], data: Assembled) -> Coefficients:
        """From each variable at the nodes."""

    def start(self, at: Point, initial: Initial, data: Assembled) -> Coefficients:
        """The projection of an initial state."""
        return self.project(
            self.assembler.sample(initial, "the initial state", at) if callable(initial) else initial, data
        )

    @abstractmethod
    def values(self, c: Coefficients, data: Assembled) -> State:
        """Each variable at the nodes."""

    @abstractmethod
    def read(self, c: Coefficients, data: Assembled, places: Places, evaluation_data: EvaluationData) -> State:
        """Each variable as users see it."""

    @abstractmethod
    def rates(self, c: Coefficients, data: Assembled, time: PerSample, euler_step: PerSample) -> Coefficients:
        """The time derivative. Each stage mixes Euler steps of this length, which an implicit term needs to know."""

    def implicit_change(
        self, c: Coefficients, guess: Coefficients, data: Assembled, time: PerSample, step: PerSample
    ) -> tuple[Coefficients, Dense]:
        """What a backward Euler step of a stiff source adds to c; and 1 in each cell where no solution is found.

        `rates` leaves that source out.
        """
        return torch.zeros_like(c), torch.zeros_like(c[:1])

    @abstractmethod
    def limit(self, c: Coefficients, data: Assembled, threshold: PerSample) -> Coefficients:
        """After each stage. `threshold` is the TVB constant."""

    @abstractmethod
    def cfl_rate(self, c: Coefficients, data: Assembled, time: PerSample) -> PerSample:
        """Each sample's largest Σ λ/Δx, which sets its stable time step. NaN if its state is not admissible."""

    @abstractmethod
    def first_cfl_rate(self, at: Point, initial: Initial, time: float, weights: RateWeights) -> PerSample:
        """A cheap estimate of that rate at the start of a run."""

    @abstractmethod
    def is_inadmissible(self, c: Coefficients, data: Assembled) -> Bool[Tensor, " sample"]:
        """Whether a quantity that must be positive is a number and is not."""

    def forcings(self, at: Point, c: Coefficients, data: Assembled) -> Iterator[Forcing]:
        """All data that may change in time. Here, those of the boundaries."""
        operator = self.operator
        for face, boundary in operator.boundaries.items():
            if face not in data.boundary_values:
                values = partial(prescribed_values, boundary, operator.equation, steady_state=operator.steady_state)
                yield Forcing(values, data.at_boundary(face))

    def trial_values(self, c: Coefficients, data: Assembled) -> State:
        """Those on which generated kernels are checked."""
        return self.values(c, data)

    def active_cells(self, c: Coefficients, data: Assembled) -> Bool[Tensor, "1 *cell sample"] | None:
        """Those that have the largest `cfl_rate`, or that a stage may change together with their neighbours.

        No other cell may change, unless an earlier stage of the step has changed a neighbour. None stands for all.
        """
        return None

    def shortened(self, dt: PerSample, time: PerSample) -> PerSample:
        """A step from this time, which ends early if it must not cross some instant."""
        return dt

    def warning(self, data: Assembled, first: Moment, last: Moment, step: PerSample) -> str | None:
        """What shows that a finished run was unstable or unresolved. `step` is zero for a sample that failed."""
        return None

    def balance(self, totals: Float[Tensor, "time_and_start part sample"]) -> Balance | None:
        """From the assembler's `totals`."""
        return None
