"""Checks of a user's problem and of the μ given for it."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from inspect import signature

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg._utils.limits import check_choice
from torchdg.dg.boundaries import Boundary, by_face
from torchdg.dg.fluxes import NumericalFlux
from torchdg.equations.base import Equation, is_viscous, overrides, whole_source, with_fields
from torchdg.equations.point import Point, StateFunction, with_surrogate, with_time
from torchdg.errors import InputError, NoSteadyStateError, Status, TorchDGWarning
from torchdg.problems.base import Problem, reference_of, steady_state_of
from torchdg.problems.consistency import speed_findings
from torchdg.problems.definition import Interval, at_anchor, at_centre, boundary_fields, is_curved, on_grid
from torchdg.problems.hooks import (
    Finding,
    form_findings,
    hooks_of,
    made_up_state,
    normal_findings,
    numerical_flux_findings,
)
from torchdg.problems.parameters import ParameterBox, Samples, ensemble, survey
from torchdg.stencil import Face


def check_definition(problem: Problem) -> None:
    check_required_parts(problem)
    problem.check_parts()


def check_required_parts(problem: Problem) -> None:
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
    equation, name = problem.equation, type(problem.equation).__name__
    if is_viscous(equation) and not (overrides(equation, "diffusivity") and callable(equation.diffusivity)):
        raise InputError(f"{name} has a viscous flux, so it needs a method diffusivity(self, u, at) for the time step")
    if is_curved(problem):
        _check_mapping(problem)


def _check_mapping(problem: Problem) -> None:
    if problem.dimension != 2:
        raise InputError(f"{problem.name} has a mapping, which is for 2D. In 1D, give the solver its `edges`")
    if names := [name for name in ("integrands", "geometric_source") if overrides(problem.equation, name)]:
        raise InputError(f"{type(problem.equation).__name__}.{names[0]} is for 1D, and {problem.name} has a mapping")
    try:
        signature(problem.mapping).bind(*"xyz")
    except TypeError:
        raise InputError(f"{problem.name}.mapping must take the arguments (xi, eta, at)") from None


def check_problem(problem: Problem) -> None:
    """Also call the physics once, so that a mistake in it shows before any long work."""
    check_definition(problem)
    equation, at = problem.equation, ensemble(problem.parameters, problem.parameters.centre().repeat(2, 1))
    _announce(finding for finding in _form(problem, _boundaries(problem)) if finding.is_error)
    if (reference := reference_of(problem)).is_anchored:
        u, at = boundary_fields(problem, at), at_anchor(problem, at)
    else:
        at = on_grid(problem, at, 2)
        u = reference.typical(with_time(at) if problem.prior_depends_on_time else at)
    *u_fields, _ = (value.clone() for value in torch.broadcast_tensors(*u, at[problem.parameters.names[0]]))
    u, at = tuple(u_fields), with_fields(equation, at)
    for axis in range(problem.dimension):
        equation.flux(u, at, axis), equation.wave_speeds(u, at, axis)
        equation.nonconservative_product(u, equation.product_variables(u, at), at, axis)
    equation.capacity_functions(at), whole_source(equation, u, at.replace(**equation.integrands(u, at)))
    if is_viscous(equation):
        equation.viscous_flux(u, [u] * problem.dimension, at, 0), equation.diffusivity(u, at)


def check_form(problem: Problem, boundaries: Boundary | Mapping[str, Boundary] | None = None) -> None:
    """Refuse, or warn of, functions whose results are not what the solver needs."""
    if not _is_built_in(problem):
        _announce(_form(problem, _boundaries(problem, boundaries)))


def check_numerical_flux(problem: Problem, flux: NumericalFlux) -> None:
    """Refuse, or warn of, a user's flux that has the wrong form or is not consistent."""
    _announce(_tried("the numerical flux", numerical_flux_findings(problem, flux)))


def check_speeds(
    problem: Problem, mu: Samples, start: StateFunction | None, boundaries: Mapping[Face, Boundary], span: Interval
) -> None:
    """Warn of wave speeds that do not bound the flux's, on some samples of a run."""
    if not _is_built_in(problem):
        _announce(_tried("the wave speeds", _speeds(problem, _some(mu), start, boundaries, span)))


def check_steadiness(problem: Problem, mu: Samples, boundaries: Mapping[Face, Boundary]) -> bool:
    """Whether a declared steady state is steady, on some samples. If not, it warns."""
    if _is_built_in(problem):
        return True
    checks = steady_state_of(problem).checks(ensemble(problem.parameters, _some(mu)), boundaries)
    _announce(findings := [finding for check in checks.values() for finding in _tried("the steady state", check)])
    return not findings


def physics_report(problem: Problem) -> dict[str, list[Finding]]:
    """By what was checked, on samples that span the box. What could not be tried is a finding too."""
    check_definition(problem)
    mu, boundaries = survey(problem.parameters), _boundaries(problem)
    report = {"the results of each function, and their dependence on one point alone": _form(problem, boundaries, True)}
    if problem.scheme_type.calls_equation and not any(f.is_error for findings in report.values() for f in findings):
        speeds = _speeds(problem, mu, None, boundaries, (0.0, problem.final_time))
        report["the wave speeds, against the eigenvalues of the flux"] = _tried("the wave speeds", speeds, True)
        for subject, check in steady_state_of(problem).checks(ensemble(problem.parameters, mu), boundaries).items():
            report[subject] = _tried("the steady state", check, True)
    return report


def _is_built_in(problem: Problem) -> bool:
    """Whether its physics need no check: the tests check the package's own, and some schemes call none."""
    parts = (problem, problem.equation)
    is_ours = all(type(part).__module__.startswith("torchdg.") for part in parts)
    hooks = ("flux", "source", "wave_speeds", "steady_state", "viscous_flux", "stiff_source", "mapping")
    is_patched = any(name in vars(part) for part in parts for name in hooks)
    return not problem.scheme_type.calls_equation or (is_ours and not is_patched)


def _boundaries(problem: Problem, given: Boundary | Mapping[str, Boundary] | None = None) -> dict[Face, Boundary]:
    return by_face(problem.equation, problem.dimension, problem.boundaries, given)


def _some(mu: Samples) -> Samples:
    """The first, and those with the first parameters' least and greatest values."""
    mu = mu.detach().cpu()
    return mu[torch.cat([mu.argmin(dim=0)[:4], mu.argmax(dim=0)[:4], torch.tensor([0])]).unique()]


def _form(problem: Problem, boundaries: Mapping[Face, Boundary], is_strict: bool = False) -> list[Finding]:
    hooks = hooks_of(problem, boundaries) if problem.scheme_type.calls_equation else ()
    findings = (f for hook in hooks for f in _tried(hook.label, form_findings(problem, hook), is_strict))
    return [*dict.fromkeys(findings), *_tried("the boundaries", normal_findings(problem, boundaries), is_strict)]


def _speeds(
    problem: Problem, mu: Samples, start: StateFunction | None, boundaries: Mapping[Face, Boundary], span: Interval
) -> Iterator[Finding]:
    steady = steady_state_of(problem)
    if start is None or steady.is_computed_by(start):
        start = steady.typical if steady.is_computed_by(problem.initial_state) else problem.initial_state
    times = [span[0] + fraction * (span[1] - span[0]) for fraction in (0.0, 0.37, 0.71, 1.0)]
    yield from speed_findings(problem, ensemble(problem.parameters, mu), start, boundaries, times)


def _tried(what: str, check: Iterator[Finding], is_strict: bool = False) -> list[Finding]:
    """A function may be written for its own batch alone, and a real mistake shows in the solve. So none is raised."""
    findings: list[Finding] = []
    try:
        with torch.no_grad(), torch.random.fork_rng(devices=[]), warnings.catch_warnings(action="ignore"):
            findings.extend(check)
    except Exception as error:
        if is_strict and not any(finding.is_error for finding in findings):
            findings.append(Finding(what, f"could not be checked: {type(error).__name__}: {error}"))
    return findings


def _announce(findings: Iterable[Finding]) -> None:
    for finding in findings:
        if finding.is_error:
            raise InputError(str(finding))
        warnings.warn(str(finding), TorchDGWarning, stacklevel=4)


def explanation(problem: Problem, status: Status) -> str:
    """Why a sample failed, in the words of the problem's equation."""
    if status != Status.INADMISSIBLE:
        return status.explanation
    equation, names = problem.equation, list[str]()
    with suppress(Exception):
        at = with_fields(equation, at_centre(problem, 3))
        u = made_up_state(equation, at)
        known = dict(zip(equation.variables, u, strict=True)) | equation.derived_quantities(u, at)
        for quantity in equation.positive(u, at):
            name = next((name for name, value in known.items() if torch.equal(value, quantity)), None)
            anonymous = f"quantity {len(names) + 1} of {type(equation).__name__}.positive"
            names.append(anonymous if name is None else f"the {equation.long_names.get(name, name)}")
    text = status.explanation.replace("a positive quantity", " or ".join(names) or "a positive quantity")
    return f"{text}. {equation.advice}" if equation.advice else text


def require_steady_state(problem: Problem, mu: Samples) -> None:
    """Raise, with the reason, for the first μ that has no steady state."""
    with torch.no_grad():
        lacking = (~problem.has_steady_state(ensemble(problem.parameters, mu))).nonzero()
        for (row,) in lacking[:1].tolist():
            reason = problem.why_no_steady_state(ensemble(problem.parameters, mu[row : row + 1]))
            described = problem.parameters.describe(mu[row])
            raise NoSteadyStateError(f"{problem.name} has no steady state at {described}: {reason}")


def with_steady_state(
    problem: Problem, mu: Samples, surrogate: StateFunction | None = None
) -> tuple[Point | None, Bool[Tensor, " sample"]]:
    """The ensemble of those μ that have a steady state, if any do, and which they are."""

    def ensemble_of(mu: Samples) -> Point:
        at = ensemble(problem.parameters, mu)
        return at if surrogate is None else with_surrogate(at, problem, surrogate)

    at = ensemble_of(mu)
    valid = problem.has_steady_state(at)
    if valid.all():
        return at, valid
    return ensemble_of(mu[valid]) if valid.any() else None, valid
