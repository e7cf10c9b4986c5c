"""The steady state of a 1D problem, integrated as an ODE from its value at one end."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.dg.boundaries import Boundary, holds_steady_state
from torchdg.equations.base import has_stiff_source, local_flux, steady_source, with_fields
from torchdg.equations.calculus import natural_sizes
from torchdg.equations.point import Field, Point, State, expand, memoized, trace_time, without_time
from torchdg.errors import InputError
from torchdg.problems.definition import Definition, at_anchor, boundary_fields, ends_from_anchor, lengths_of
from torchdg.problems.hooks import Finding
from torchdg.problems.parameters import ensemble
from torchdg.problems.steady_state import SteadyState, perturbed
from torchdg.steady.ode import Span, Trajectory, Values, integrate
from torchdg.steady.residual import flux_jacobian, flux_near, steady_slope
from torchdg.steady.sonic import find_passages, through_sonic_points
from torchdg.stencil import Face

_POINTS, _DIFFERENCE = 64, 1e-7  # the step is relative, near the square root of round-off


class Integrated(SteadyState):
    """The problem gives its `boundary_value`. Each batch of μ is integrated once."""

    def __call__(self, at: Point) -> State:
        at = without_time(at)
        return memoized(at, (self.problem, "steady state", torch.is_grad_enabled()), partial(self._solved, at))(at.x)

    def fingerprint(self, at: Point) -> tuple[dict[str, Sequence[Field]], State, Point]:
        u = expand(boundary_fields(self.problem, at), at)
        return {"boundary value": u}, perturbed(self.problem, u, at), at

    def checks(self, at: Point, boundaries: Mapping[Face, Boundary]) -> dict[str, Iterator[Finding]]:
        return {"the steady state, against the law": self._time_findings(at, boundaries)}

    def why_missing(self, at: Point) -> str:
        problem, path = self.problem, self._as_far_as_it_goes(at)
        equation, where = problem.equation, f"x = {float(path.last_position):.4g}"
        if bool(path.arrived):
            return "it is not admissible over the whole domain"
        end = with_fields(equation, at.replace(x=path.last_position))
        speeds = [abs(float(speed)) for speed in equation.wave_speeds(tuple(path.last_values), end, 0)]
        start = with_fields(equation, at_anchor(problem, at))
        if min(speeds) <= 0.05 * float(equation.fastest_wave(boundary_fields(problem, at), start, 0)):
            return (
                f"the flow reaches a sonic point near {where}, and chokes: only one boundary value passes it smoothly. "
                "Ask for less flow; or, to have that value found, drop boundary_value and give each end a "
                "torchdg.Dirichlet(value) in `boundaries`"
            )
        u = tuple(value.expand(1) for value in boundary_fields(problem, at))
        jacobian = flux_jacobian(equation, u, at_anchor(problem, at))[..., :-1]
        if jacobian.isfinite().all() and torch.linalg.eigvals(jacobian).abs().min() <= 1e-7 * max(speeds):
            return (
                "one of its waves stands still, as in a fluid at rest, so it has many steady states with this boundary "
                "value. Say which one, such as which profile of temperature, in a method steady_state(self, at)"
            )
        return f"the steady equation has no finite solution past {where}"

    def _solved(self, at: Point) -> Callable[[Field], State]:
        mu = Point({name: at[name] for name in self.problem.parameters.names})
        is_tracked = torch.is_grad_enabled() and self._has_gradient(mu)
        path = self._as_far_as_it_goes(at)
        edges, pass_it = find_passages(self.equation, mu, path)
        with torch.set_grad_enabled(is_tracked):
            initial, integrated = self._initial_values(at), partial(self._integrated, mu)
            if pass_it.any():
                return through_sonic_points(self.equation, mu, initial, integrated, edges, pass_it)
            return integrated(initial) if is_tracked else path

    def _has_gradient(self, mu: Point) -> bool:
        """In μ, or in any weights of the physics. The slope cannot say: its Jacobian has a graph of its own."""
        equation, at = self.equation, with_fields(self.equation, at_anchor(self.problem, mu))
        u = boundary_fields(self.problem, mu)
        terms = (*u, *local_flux(equation, u, u, at, at, 0), *steady_source(equation, u, at))
        return any(term.requires_grad for term in terms)

    @torch.no_grad()
    def _as_far_as_it_goes(self, at: Point) -> Trajectory:
        def compute() -> Trajectory:
            initial = self._initial_values(at)
            check_flux_derivatives(self.problem)
            return self._integrated(at, initial)

        return memoized(at, (self.problem, "trajectory"), compute)

    def _initial_values(self, at: Point) -> Values:
        sample = at[self.problem.parameters.names[0]]
        return torch.stack([value.expand_as(sample) for value in boundary_fields(self.problem, at)])

    def _integrated(self, at: Point, initial: Values, span: Span | None = None) -> Trajectory:
        def slope(x: Float[Tensor, "node sample"], u: State) -> State:
            return steady_slope(self.equation, u, at.replace(x=x))

        ends, is_stiff = ends_from_anchor(self.problem), has_stiff_source(self.equation)
        return integrate(slope, initial, *ends, self.problem.breakpoints, span, is_stiff=is_stiff)

    def _time_findings(self, at: Point, boundaries: Mapping[Face, Boundary]) -> Iterator[Finding]:
        problem, boundary = self.problem, boundaries[0, int(self.problem.anchor == "right")]
        if holds_steady_state(boundary) and trace_time(problem.boundary_value, at_anchor(problem, at))[1]:
            yield Finding(
                f"{type(problem).__name__}.boundary_value",
                "asks for at.t, but it is the steady state's value, and has no time. For a value that changes, give "
                "that boundary a torchdg.Dirichlet(value)",
            )


@torch.no_grad()
def check_flux_derivatives(problem: Definition) -> None:
    """A flux that is detached for NumPy would give a wrong steady state in silence, so it is refused."""
    (low, high), box = problem.intervals[0], problem.parameters
    fractions = (torch.arange(1, _POINTS + 1, dtype=torch.float64)[:, None] * 0.618034).frac()  # these miss any kink
    at = ensemble(box, box.sample(1)).replace(x=low + (high - low) * fractions)
    try:
        is_right = _matches_differences(problem, expand(boundary_fields(problem, at), at), at)
    except RuntimeError as error:
        if "numpy" not in str(error):
            raise
        is_right = False
    if not is_right:
        raise InputError(
            f"torch cannot differentiate the flux of {problem.name}, as when it goes through NumPy or SciPy, so its "
            "steady state cannot be integrated. Write it in torch; or drop boundary_value, and give both ends a "
            "condition in `boundaries`"
        )


def _matches_differences(problem: Definition, u: State, at: Point) -> bool:
    equation, jacobian = problem.equation, flux_jacobian(problem.equation, u, at)

    def flux(argument: int, step: float) -> Float[Tensor, "point 1 variable"]:
        moved = tuple(value + step * (index == argument) for index, value in enumerate((*u, at.x)))
        return torch.stack(expand(flux_near(equation, u, at)(moved), at), dim=-1)

    sizes = natural_sizes(equation, u, at, lengths_of(problem)).variables.flatten().tolist()
    noise = 1e-12 * flux(0, 0.0).abs().sum(dim=0)
    for argument, size in enumerate([*sizes, *lengths_of(problem)]):
        change = (flux(argument, _DIFFERENCE * size) - flux(argument, -_DIFFERENCE * size)) / 2
        defect = jacobian[..., argument] * _DIFFERENCE * size - change
        if (defect.abs().sum(dim=0) > 0.01 * change.abs().sum(dim=0) + noise).any():
            return False
    return True
