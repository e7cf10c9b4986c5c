"""The interface of a problem: its hooks, each with its default."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from pathlib import Path

from jaxtyping import Bool
from torch import Tensor, nn

from torchdg.dg.boundaries import Boundary
from torchdg.dg.fluxes import NumericalFlux
from torchdg.dg.general import GeneralScheme
from torchdg.dg.limiters import Limiter
from torchdg.dg.scheme import Scheme
from torchdg.equations.base import is_viscous
from torchdg.equations.point import Field, Point, State, as_state, surrogate_of
from torchdg.errors import InputError
from torchdg.problems.computed import Computed
from torchdg.problems.definition import (
    Definition,
    boundary_fields,
    default,
    distance_from_anchor,
    extents_of,
    has_own,
    lengths_of,
)
from torchdg.problems.integrated import Integrated
from torchdg.problems.parameters import ParameterBox, Samples
from torchdg.problems.reference import ReferenceSolution, Scales
from torchdg.problems.steady_state import ClosedForm, SteadyState
from torchdg.problems.unsteady import Unsteady
from torchdg.steady.residual import steady_residual, unsteady_residual


@dataclass(frozen=True)
class CaseDetails:
    """Besides a case's physics: each name's SI unit, its gauges' places, the date at time zero, and its files.

    `crs` is the reference system of its coordinates, as well-known text.
    """

    units: Mapping[str, str] = field(default_factory=dict)
    gauges: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    start: datetime | None = None
    files: Sequence[Path] = ()
    crs: str | None = None


class Problem(Definition):
    """An equation on a domain, with a box of parameters and one steady state for each μ.

    A subclass sets `equation`, `domain` and `parameters`. Its steady state is `steady_state`; or in 1D is integrated
    from `boundary_value`; or, with neither, is computed from `boundaries`. All the rest has a default.

    Each method takes a `Point`, whose tensors broadcast to [*point, sample]. One that returns a state returns a tuple
    with a tensor or a number for each variable.

    Raises:
        InputError: When a solver or a study is built, if a part is missing or a method has the wrong form.

    Examples:
        >>> class Growth(torchdg.Problem):
        ...     equation, domain = torchdg.Advection(), (0.0, 1.0)
        ...     parameters = torchdg.ParameterBox(alpha=(0.5, 1.5), beta=0.0)
        ...
        ...     def boundary_value(self, at):
        ...         return (1.0,)
        >>> round(float(torchdg.Solver(Growth()).solve([[1.0, 0.0]]).evaluate([1.0])), 9)
        2.718281828
    """

    study_boundaries: Boundary | Mapping[str, Boundary] | None = None
    """What gain and convergence studies use in place of `boundaries`."""

    # The defaults of the solver and the studies.
    cells: int | tuple[int, int] = 20
    degrees: tuple[int, ...] = (0, 1, 2)
    """Those that the studies compare."""
    convergence_cells: tuple[int | tuple[int, int], ...] = (10, 20, 40, 80, 160)
    default_mu: Mapping[str, float] = {}
    """Where the one sample of a command is not at the centre of the box."""
    enriched_nodes: int = 8
    """The quadrature nodes per cell and axis of a basis with a prior."""
    default_flux: str | NumericalFlux = "rusanov"
    default_limiters: tuple[str | Limiter, ...] = ()
    takes_paper_step: bool = False
    """Whether the default time step is the paper's, and not one near the limit of stability."""

    case_details: CaseDetails = CaseDetails()

    default_degree: int = 2
    scheme_type: type[Scheme] = GeneralScheme

    def __init_subclass__(cls) -> None:
        cls.name = cls.name or cls.__name__
        # Among a user's bases, torch.nn.Module may stand first, and hide the box behind its own `parameters`.
        boxes = [box for base in cls.__mro__ if isinstance(box := vars(base).get("parameters"), ParameterBox)]
        if boxes and getattr(cls, "parameters", None) is nn.Module.parameters:
            cls.parameters = boxes[0]

    @default
    def steady_state(self, at: Point) -> Sequence[Field | float]:
        """The reference steady state, and NaN for a μ that has none."""
        if (surrogate := surrogate_of(at, self)) is not None:
            return as_state(surrogate(at), at, self.equation.variables, "the prior")
        return _derived_steady_state(self)(at)

    @default
    def steady_jumps(self, at: Point) -> Sequence[Field | float]:
        """1D: the sum of the steady state's jumps to the left of x. With it, a flow can move them out of the prior."""
        return (0.0,) * len(self.equation.variables)

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        """Per μ of `at`, whether there is a steady state. By default it is tried on a grid."""
        return steady_state_of(self).exists(at)

    def why_no_steady_state(self, at: Point) -> str:
        """The reason, for one μ that has none."""
        return steady_state_of(self).why_missing(at)

    def as_solved(self, basis: str) -> "Problem":
        """The problem that a `Solver` advances in this basis, if it differs from the one that studies measure."""
        return self

    def check_parts(self) -> None:
        """Called before a solver is built. Refuse a replaced part that would be ignored."""

    def output_fields(self, u: State, at: Point) -> dict[str, Field]:
        """What results hold beside the variables, by name. `level` is tracked by default, and maps hold `bed`."""
        return {}

    def warn_if_unresolved(self, scheme: Scheme, mu: Samples, final_time: float) -> None:
        """Called before a solve under the problem's own boundaries."""

    @default
    def network_inputs(self, at: Point) -> State:
        """What the prior's network sees: by default the coordinates and the parameters.

        Without this method, many parameters that act only through the equation's `fields` give way to those fields.
        """
        return tuple(at[name] for name in (*extents_of(self), *self.parameters.names))

    @property
    def network_outputs(self) -> int:
        """How many outputs the network gives to the `ansatz`: by default one per variable."""
        return len(self.equation.variables)

    @default
    def potentials(self, outputs: State, at: Point) -> dict[str, Field]:
        """Functions of the network's outputs whose derivatives the `ansatz` needs, such as a stream function.

        For one named `psi`, the ansatz finds `at.psi`, `at.psi_x` and `at.psi_y`; and so does your own `residual`.
        """
        return {}

    @default
    def ansatz(self, outputs: State, at: Point) -> Sequence[Field | float]:
        """The prior, given the network's outputs. By default it meets the boundary value exactly, if there is one."""
        if not reference_of(self).is_anchored:
            return outputs
        distance = distance_from_anchor(self, at)
        return [value + distance * out for value, out in zip(boundary_fields(self, at), outputs, strict=True)]

    @default
    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """The residual for u = `state(at)`: by default the law's, made dimensionless. A steady prior has no ∂ₜu."""
        if self.prior_depends_on_time:
            residuals = unsteady_residual(self.equation, state, at, lengths_of(self), self.final_time)
        else:
            residuals = steady_residual(self.equation, state, at, lengths_of(self))
        return tuple(value / rate for value, rate in zip(residuals, self._scales.rate, strict=True))

    @property
    def signature(self) -> str:
        """What, besides the name, tells this problem's priors from another's: a digest of its data."""
        return ""

    @property
    def earlier_signatures(self) -> tuple[str, ...]:
        """Those that the same problem had in earlier versions, whose priors still serve."""
        return ()

    @cached_property
    def _scales(self) -> Scales:
        return reference_of(self).scales()


def reference_of(problem: Definition) -> ReferenceSolution:
    return Unsteady(problem) if problem.prior_depends_on_time else steady_state_of(problem)


def steady_state_of(problem: Definition) -> SteadyState:
    return ClosedForm(problem) if has_own(problem, "steady_state") else _derived_steady_state(problem)


def _derived_steady_state(problem: Definition) -> SteadyState:
    if problem.dimension > 1 or not has_own(problem, "boundary_value"):
        return Computed(problem)
    if is_viscous(problem.equation):
        raise InputError(
            f"{problem.name} is viscous, so the value at one end does not fix its steady state. In place of "
            "boundary_value, give a condition for each end in `boundaries`, or a method steady_state"
        )
    return Integrated(problem)
