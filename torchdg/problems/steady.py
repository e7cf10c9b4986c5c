"""The steady state of a 1D problem, integrated from its anchor, and why there may be none."""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.equations.base import with_fields
from torchdg.equations.point import Point, State, as_state, memoized
from torchdg.problems.definition import Definition, at_anchor, boundary_fields, ends_from_anchor, on_grid, steady_fields
from torchdg.problems.derived import flux_jacobian
from torchdg.problems.differentiability import check_flux_derivatives
from torchdg.problems.ode import Trajectory, integrate

SteadySlope = Callable[[State, Point], State]
"""u′ of the steady equation."""


def steady_trajectory(problem: Definition, steady_slope: SteadySlope, at: Point) -> Trajectory:
    """Integrated once for the batch of μ that `at` belongs to."""

    def compute() -> Trajectory:
        names = problem.parameters.names
        values = problem.boundary_value(at_anchor(problem, at))
        values = as_state(values, at, problem.equation.variables, "the boundary value")
        check_flux_derivatives(problem)
        initial = torch.stack([value.expand_as(at[names[0]]) for value in values])
        with torch.set_grad_enabled(torch.is_grad_enabled() and any(at[name].requires_grad for name in names)):
            return integrate(slope, initial, *ends_from_anchor(problem), problem.breakpoints)

    def slope(x: Float[Tensor, "node sample"], u: State) -> State:
        return steady_slope(u, at.replace(x=x))

    return memoized(at, (problem, "trajectory", torch.is_grad_enabled()), compute)


def is_sound_on_a_grid(problem: Definition, at: Point) -> Bool[Tensor, " sample"]:
    """Per μ, whether the steady state is finite and admissible."""
    at = on_grid(problem, at, 9)
    u = steady_fields(problem, at)
    valid = [value.isfinite() for value in u]
    valid += [value > 0 for value in problem.equation.positive(u, with_fields(problem.equation, at))]
    return torch.stack(torch.broadcast_tensors(*valid)).flatten(0, 1).all(dim=0)


def why_it_failed(problem: Definition, path: Trajectory, at: Point) -> str:
    """For one μ whose integrated steady state is not sound."""
    equation, where = problem.equation, f"x = {float(path.last_position):.4g}"
    if bool(path.arrived):
        return "it is not admissible over the whole domain"
    end = with_fields(equation, at.replace(x=path.last_position))
    speeds = [abs(float(speed)) for speed in equation.wave_speeds(tuple(path.last_values), end, 0)]
    start = with_fields(equation, at_anchor(problem, at))
    if min(speeds) <= 0.05 * float(equation.fastest_wave(boundary_fields(problem, at), start, 0)):
        return (
            f"the flow reaches a sonic point near {where}, where a wave speed vanishes and the steady "
            "equation is singular. Choose parameters that keep it on one side of the sound speed"
        )
    u = tuple(value.expand(1) for value in boundary_fields(problem, at))
    jacobian = flux_jacobian(equation, u, at_anchor(problem, at))[..., :-1]
    if jacobian.isfinite().all() and torch.linalg.eigvals(jacobian).abs().min() <= 1e-7 * max(speeds):
        return (
            "one of its waves stands still, as in a fluid at rest, so it has many steady states with this boundary "
            "value. Say which one, such as which profile of temperature, in a method steady_state(self, at)"
        )
    return f"the steady equation has no finite solution past {where}"
