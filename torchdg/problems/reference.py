"""The interface of what a prior approximates, and gains are measured against: a steady state, or a whole solution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.boundaries import Boundary
from torchdg.dg.implicit import stiff_rates
from torchdg.equations.base import has_stiff_source, with_fields
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.point import AXES, Field, Point, State, StateFunction, like
from torchdg.problems.definition import Definition, lengths_of, on_grid
from torchdg.problems.parameters import ensemble, survey
from torchdg.stencil import Face

_NEGLIGIBLE = 1e-9  # of its natural size: a smaller variable is zero but for round-off
_MOMENTS = (0.0, 0.09, 0.24, 0.38, 0.47, 0.62, 0.76, 0.85, 1.0)  # of a run; uneven, to meet every phase of a cycle


class Scales(NamedTuple):
    """Per variable, over the whole domain and box: its size, and the size of its rate of change."""

    size: list[float]
    rate: list[float]


class ReferenceSolution(ABC):
    """`reference_of` chooses a `SteadyState`, or an `Unsteady` one for a prior that depends on time."""

    note = ""
    """What a command says before it finds many."""

    def __init__(self, problem: Definition) -> None:
        self.problem, self.equation = problem, problem.equation

    @abstractmethod
    def values(self, at: Point) -> State:
        """Each variable, at the full shape of `at`. They are NaN for a μ that has none."""

    @abstractmethod
    def at_time(self, time: float) -> StateFunction:
        """As a function of the position and μ."""

    @abstractmethod
    def fingerprint(self, at: Point) -> tuple[dict[str, Sequence[Field]], State, Point]:
        """The data that define it, by name; and a state and a point at which to probe the physics."""

    @property
    def is_anchored(self) -> bool:
        """Whether it is known at one end of a 1D domain."""
        return False

    def typical(self, at: Point) -> State:
        """A state of about its size, which is cheap to find."""
        return self.values(at)

    def error(self, at: Point) -> Float[Tensor, "#variable #sample"]:
        """An estimate of its own L² error. Round-off counts as none."""
        return like(at).new_zeros(1, 1)

    def conditions(self) -> dict[Face, Boundary]:
        """The boundary conditions that fix it, if any do."""
        return {}

    def well_posed(self, boundaries: Mapping[Face, Boundary]) -> Mapping[Face, Boundary]:
        """A run's boundary conditions, in the form that it meets."""
        return boundaries

    def check(self) -> None:  # noqa: B027
        """Before training or a study: refuse, or warn of, a formula that the solver's own checks do not see."""

    def scales(self) -> Scales:
        at = survey_points(self.problem)
        u = self.typical(at)
        sizes, time = natural_sizes(self.equation, u, at, lengths_of(self.problem))
        rates = sizes / time
        if has_stiff_source(self.equation):
            rates = rates + sizes * stiff_rates(self.equation, u, with_fields(self.equation, at), sizes).amax(dim=1)
        is_valid = torch.stack(u).isfinite().flatten(0, 1).all(dim=0)
        if is_valid.any():
            sizes, rates = sizes[:, is_valid], rates[:, is_valid]
        natural, own = sizes.amax(dim=1), torch.stack(u).nan_to_num(0, 0, 0).abs().flatten(1).amax(dim=1)
        return Scales(torch.where(own > _NEGLIGIBLE * natural, own, natural).tolist(), rates.amax(dim=1).tolist())


def survey_points(problem: Definition) -> Point:
    """A grid on the domain, for a few μ that span the box: [point, sample]. It spans any time that a prior has."""
    at = ensemble(problem.parameters, survey(problem.parameters))
    at = on_grid(problem, at, 65 if problem.dimension == 1 else 17)
    if not problem.prior_depends_on_time:
        return at
    times = problem.final_time * at.x.new_tensor(_MOMENTS).repeat_interleave(len(at.x))[:, None]
    return at.replace(t=times, **{name: at[name].repeat(len(_MOMENTS), 1) for name in AXES[: problem.dimension]})
