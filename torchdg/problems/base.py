"""The interface of a problem: its hooks, each with its default."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.boundaries import Boundary, Dirichlet
from torchdg.equations.point import AXES, Field, Point, State
from torchdg.problems.definition import Definition, boundary_fields, ends_from_anchor
from torchdg.problems.derived import steady_residual, steady_slope
from torchdg.problems.scales import Scales, measure_scales
from torchdg.problems.steady import is_sound_on_a_grid, steady_trajectory, why_it_failed


class Problem(Definition):
    """An equation on a domain, with a box of parameters and one steady state for each μ.

    A subclass sets `equation`, `domain` and `parameters`. In 1D it then needs only `boundary_value`: the
    steady state, the residual and the ansatz are derived. In 2D it needs `steady_state`.
    """

    boundaries: Boundary | Mapping[str, Boundary] = Dirichlet()
    """One condition for all sides, or some of `left`, `right`, `bottom` and `top`; the rest are Dirichlet."""

    study_boundaries: Boundary | Mapping[str, Boundary] | None = None
    """What gain and convergence studies use instead."""

    # The defaults of the solver and the studies.
    final_time: float = 0.1
    cells: int = 20
    degrees: tuple[int, ...] = (0, 1, 2)
    convergence_cells: tuple[int, ...] = (10, 20, 40, 80, 160)
    default_mu: Mapping[str, float] = {}
    enriched_nodes: int = 8

    def __init_subclass__(cls) -> None:
        cls.name = cls.name or cls.__name__

    def steady_state(self, at: Point) -> Sequence[Field | float]:
        """The reference steady state, and NaN for a μ that has none."""
        return steady_trajectory(self, self._steady_slope, at)(at.x)

    def initial_state(self, at: Point) -> Sequence[Field | float]:
        return self.steady_state(at)

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        """Per μ of `at`, whether there is a steady state. By default it is tried on a grid."""
        return is_sound_on_a_grid(self, at)

    def why_no_steady_state(self, at: Point) -> str:
        """The reason for one μ."""
        if type(self).steady_state is not Problem.steady_state:
            return "it is not finite and admissible over the whole domain"
        return why_it_failed(self, steady_trajectory(self, self._steady_slope, at), at)

    def network_inputs(self, at: Point) -> State:
        """What the prior's network sees: by default the coordinates and the parameters."""
        return tuple(at[name] for name in (*AXES[: self.dimension], *self.parameters.names))

    @property
    def network_outputs(self) -> int:
        return len(self.equation.variables)

    def ansatz(self, outputs: State, at: Point) -> Sequence[Field | float]:
        """The prior, given the network's outputs. By default in 1D it meets the boundary value exactly."""
        if self.dimension == 2:
            return outputs
        start, stop = ends_from_anchor(self)
        distance = (at.x - start) / (stop - start)
        return [value + distance * out for value, out in zip(boundary_fields(self, at), outputs, strict=True)]

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """The steady equation's residual for u = `state(at)`: by default ∇·F − S, made dimensionless."""
        length = max(high - low for low, high in self.intervals)
        residuals = steady_residual(self.equation, state, at, self.dimension)
        return tuple(value * (length / size) for value, size in zip(residuals, self._scales.flux, strict=True))

    @property
    def signature(self) -> str:
        """What, besides the name, tells this problem's priors from another's: a digest of its data."""
        return ""

    def _steady_slope(self, u: State, at: Point) -> State:
        return steady_slope(self.equation, u, at)

    @cached_property
    def _scales(self) -> Scales:
        return measure_scales(self)
