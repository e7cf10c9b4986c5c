"""Checks of a user's problem and of the μ given for it."""

import math

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.boundaries import StateFunction
from torchdg.equations.base import Equation, with_fields
from torchdg.equations.point import Point, as_field, as_state
from torchdg.errors import InputError, NoSteadyStateError
from torchdg.limits import check_choice
from torchdg.problems.base import Problem
from torchdg.problems.computed import standing_in
from torchdg.problems.definition import at_anchor, boundary_fields, is_anchored, on_grid
from torchdg.problems.parameters import ParameterBox, Samples, ensemble
from torchdg.problems.scales import typical_state


def check_definition(problem: Problem) -> None:
    """Refuse a problem that lacks a part."""
    if not isinstance(problem, Problem):
        raise InputError(f"expected a Problem, such as torchdg.get_problem('advection'), not {problem!r:.60}")
    for name, kind in (("equation", Equation), ("parameters", ParameterBox)):
        if not isinstance(getattr(problem, name, None), kind):
            raise InputError(f"{problem.name}.{name} must be an instance of torchdg.{kind.__name__}")
    variables = getattr(problem.equation, "variables", None)
    if not isinstance(variables, tuple | list) or not variables or len(set(variables)) < len(variables):
        raise InputError(f"{type(problem.equation).__name__}.variables must be a tuple of distinct names")
    try:
        intervals = problem.intervals
    except (AttributeError, TypeError, ValueError, RuntimeError):
        intervals = ()
    if len(intervals) not in (1, 2) or not all(-math.inf < low < high < math.inf for low, high in intervals):
        raise InputError(f"{problem.name}.domain must be (low, high) with low < high, or two such pairs in 2D")
    check_choice("anchor", problem.anchor, ("left", "right"))


def check_problem(problem: Problem) -> None:
    """Also call the physics once, so that a mistake in it shows before any long work."""
    check_definition(problem)
    equation, at = problem.equation, ensemble(problem.parameters, problem.parameters.centre().repeat(2, 1))
    if is_anchored(problem):
        u, at = boundary_fields(problem, at), at_anchor(problem, at)
    else:
        at = on_grid(problem, at, 2)
        u = typical_state(problem, at)
    *u_fields, _ = torch.broadcast_tensors(*u, at[problem.parameters.names[0]])
    u, at = tuple(u_fields), with_fields(equation, at).replace(t=as_field(0.0, at))
    for axis in range(problem.dimension):
        as_state(equation.flux(u, at, axis), at, equation.variables, "the flux")
        as_state(equation.wave_speeds(u, at, axis), at, ("slowest", "fastest"), "the wave speeds")
        products = equation.nonconservative_product(u, equation.product_variables(u, at), at, axis)
        as_state(products, at, equation.variables, "the non-conservative product")
    as_state(equation.capacity_functions(at), at, equation.variables, "the capacity functions")
    as_state(equation.source(u, at.replace(**equation.integrands(u, at))), at, equation.variables, "the source")


def require_steady_state(problem: Problem, mu: Samples) -> None:
    """Raise, with the reason, for the first μ that has no steady state."""
    with torch.no_grad():
        lacking = (~problem.has_steady_state(ensemble(problem.parameters, mu))).nonzero()
        for (row,) in lacking[:1].tolist():
            reason = problem.why_no_steady_state(ensemble(problem.parameters, mu[row : row + 1]))
            described = problem.parameters.describe(mu[row])
            raise NoSteadyStateError(f"{problem.name} has no steady state at {described}: {reason}")


def with_steady_state(
    problem: Problem, mu: Samples, stand_in: StateFunction | None = None
) -> tuple[Point | None, Bool[Tensor, " sample"]]:
    """The ensemble of those μ that have a steady state, if any do, and which they are."""

    def ensemble_of(mu: Samples) -> Point:
        at = ensemble(problem.parameters, mu)
        return at if stand_in is None else standing_in(problem, at, stand_in)

    at = ensemble_of(mu)
    valid = problem.has_steady_state(at)
    if valid.all():
        return at, valid
    return ensemble_of(mu[valid]) if valid.any() else None, valid
