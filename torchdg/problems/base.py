"""The interface of a problem, and everything that can be derived for one."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.discretization.boundaries import Boundary, Dirichlet
from torchdg.equations.base import Equation, with_fields
from torchdg.equations.point import AXES, Field, Point, State, as_field, as_state, expand, like, memoized
from torchdg.errors import InputError
from torchdg.problems.derived import steady_residual, steady_slope
from torchdg.problems.ode import Trajectory, integrate
from torchdg.problems.parameters import ParameterBox, ensemble, survey

Interval = tuple[float, float]


class Problem:
    """An equation on a domain, with a box of parameters and one steady state for each μ.

    A subclass sets `equation`, `domain` and `parameters`. In 1D it then needs only `boundary_value`: the
    steady state, the residual and the ansatz are derived. In 2D it needs `steady_state`.
    """

    equation: Equation
    domain: Interval | tuple[Interval, Interval]
    parameters: ParameterBox

    name: str = ""
    """What a prior file must match. It defaults to the class name, and a subclass inherits it."""

    boundaries: Boundary | Mapping[str, Boundary] = Dirichlet()
    """One condition for all sides, or some of `left`, `right`, `bottom` and `top`; the rest are Dirichlet."""

    study_boundaries: Boundary | Mapping[str, Boundary] | None = None
    """What gain and convergence studies use instead."""

    anchor: str = "left"
    """The end, `left` or `right`, at which `boundary_value` holds."""

    breakpoints: Sequence[float] = ()
    """1D: where the source has kinks."""

    # The defaults of the solver and the studies.
    final_time: float = 0.1
    cells: int = 20
    degrees: tuple[int, ...] = (0, 1, 2)
    convergence_cells: tuple[int, ...] = (10, 20, 40, 80, 160)
    default_mu: Mapping[str, float] = {}
    enriched_nodes: int = 8

    def __init_subclass__(cls) -> None:
        cls.name = cls.name or cls.__name__

    def boundary_value(self, at: Point) -> Sequence[Field | float]:
        """The steady state at the `anchor`."""
        raise InputError(f"{self.name} needs a method boundary_value(self, at) or steady_state(self, at)")

    def steady_state(self, at: Point) -> Sequence[Field | float]:
        """The reference steady state, and NaN for a μ that has none."""
        return self._trajectory(at)(at.x)

    def initial_state(self, at: Point) -> Sequence[Field | float]:
        return self.steady_state(at)

    def has_steady_state(self, at: Point) -> Bool[Tensor, " sample"]:
        """Per μ of `at`, whether there is a steady state. By default it is tried on a grid."""
        at = on_grid(self, at, 9)
        u = steady_fields(self, at)
        valid = [value.isfinite() for value in u]
        valid += [value > 0 for value in self.equation.positive(u, with_fields(self.equation, at))]
        return torch.stack(torch.broadcast_tensors(*valid)).flatten(0, 1).all(dim=0)

    def why_no_steady_state(self, at: Point) -> str:
        """The reason for one μ."""
        if type(self).steady_state is not Problem.steady_state:
            return "it is not finite and admissible over the whole domain"
        path = self._trajectory(at)
        where = f"x = {float(path.last_position):.4g}"
        if bool(path.arrived):
            return "it is not admissible over the whole domain"
        end = with_fields(self.equation, at.replace(x=path.last_position))
        speeds = [abs(float(speed)) for speed in self.equation.wave_speeds(tuple(path.last_values), end, 0)]
        start = with_fields(self.equation, at_anchor(self, at))
        reference = float(self.equation.fastest_wave(boundary_fields(self, at), start, 0))
        if min(speeds) <= 0.05 * reference:
            return (
                f"the flow reaches a sonic point near {where}, where a wave speed vanishes and the steady "
                "equation is singular. Choose parameters that keep it on one side of the sound speed"
            )
        return f"the steady equation has no finite solution past {where}"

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
        start, stop = self._path
        distance = (at.x - start) / (stop - start)
        return [value + distance * out for value, out in zip(boundary_fields(self, at), outputs, strict=True)]

    def residual(self, state: Callable[[Point], State], at: Point) -> State:
        """The steady equation's residual for u = `state(at)`: by default ∇·F − S, made dimensionless."""
        length = max(high - low for low, high in self.intervals)
        residuals = steady_residual(self.equation, state, at, self.dimension)
        return tuple(value * (length / size) for value, size in zip(residuals, self._scales.flux, strict=True))

    @property
    def intervals(self) -> tuple[Interval, ...]:
        bounds = torch.tensor(self.domain, dtype=torch.float64).reshape(-1, 2).tolist()
        return tuple((low, high) for low, high in bounds)

    @property
    def dimension(self) -> int:
        return len(self.intervals)

    @property
    def signature(self) -> str:
        """What, besides the name, tells this problem's priors from another's: a digest of its data."""
        return ""

    def _steady_slope(self, u: State, at: Point) -> State:
        return steady_slope(self.equation, u, at)

    @cached_property
    def _scales(self) -> "Scales":
        at = ensemble(self.parameters, survey(self.parameters))
        if self.dimension == 1:
            at, u = at_anchor(self, at), boundary_fields(self, at)
        else:
            at = on_grid(self, at, 9)
            u = steady_fields(self, at)
        flux = [as_field(value, at) for value in self.equation.flux(u, with_fields(self.equation, at), 0)]
        state_size, flux_size = ([float(f.nan_to_num(0, 0, 0).abs().max()) or 1.0 for f in v] for v in (u, flux))
        return Scales([float(value.nanmean()) for value in u], state_size, flux_size)

    @property
    def _path(self) -> Interval:
        low, high = self.intervals[0]
        return (low, high) if self.anchor == "left" else (high, low)

    def _trajectory(self, at: Point) -> Trajectory:
        def compute() -> Trajectory:
            if self.dimension == 2:
                raise InputError(f"{self.name} is two-dimensional, so it needs a method steady_state(self, at)")
            samples = at[self.parameters.names[0]]
            values = self.boundary_value(at_anchor(self, at))
            values = as_state(values, at, self.equation.variables, "the boundary value")
            initial = torch.stack([value.expand_as(samples) for value in values])
            tracked = torch.is_grad_enabled() and any(at[name].requires_grad for name in self.parameters.names)
            with torch.set_grad_enabled(tracked):
                return integrate(slope, initial, *self._path, self.breakpoints)

        def slope(x: Float[Tensor, "node sample"], u: State) -> State:
            return self._steady_slope(u, at.replace(x=x))

        return memoized(at, (self, "trajectory", torch.is_grad_enabled()), compute)


class Scales(NamedTuple):
    """Per variable, over the box: its typical value and size, and the size of its flux."""

    mean: list[float]
    size: list[float]
    flux: list[float]


def scales_of(problem: Problem) -> Scales:
    return problem._scales


def at_anchor(problem: Problem, at: Point) -> Point:
    return at.replace(x=as_field(problem._path[0], at))


def on_grid(problem: Problem, at: Point, count: int) -> Point:
    """`at` on a regular grid with `count` points per axis, flattened to [point, 1]."""
    lines = [torch.linspace(low, high, count, dtype=torch.float64) for low, high in problem.intervals]
    grid = torch.meshgrid(*lines, indexing="ij")
    return at.replace(**{name: line.reshape(-1, 1).to(like(at)) for name, line in zip(AXES, grid, strict=False)})


def boundary_fields(problem: Problem, at: Point) -> State:
    given = type(problem).boundary_value is not Problem.boundary_value
    values = (problem.boundary_value if given else problem.steady_state)(at_anchor(problem, at))
    return as_state(values, at, problem.equation.variables, "the boundary value")


def steady_fields(problem: Problem, at: Point) -> State:
    """The steady state, each variable at the full shape of `at`."""
    return expand(as_state(problem.steady_state(at), at, problem.equation.variables, "the steady state"), at)
