"""Whether a prior still fits its problem: a few numbers that change with any edit to the physics."""

import math
import warnings
from collections.abc import Sequence

import torch

from torchdg.equations.base import has_product, has_stiff_source, is_viscous, with_fields
from torchdg.equations.point import AXES, Field, Point, as_field
from torchdg.errors import TorchDGWarning
from torchdg.priors.prior import Prior, rising_outputs, with_potentials
from torchdg.problems.base import Problem, reference_of, steady_state_of
from torchdg.problems.definition import geometry_of, has_own, is_curved, steady_fields
from torchdg.problems.parameters import ParameterBox, ensemble
from torchdg.problems.reference import survey_points
from torchdg.problems.steady_state import fixed_noise, perturbed

Fingerprint = dict[str, list[list[float]]]
"""By part of the problem, a weighted sum of each of its fields, and the sum of their sizes."""

_SAMPLES, _POINTS = 32, 128  # part of the prior format: other counts would give other sums
_FAR_FROM_STEADY_STATE = 0.01  # empirical: far above the error of any useful prior


@torch.no_grad()
def fingerprint(problem: Problem, box: ParameterBox, final_time: float | None = None) -> Fingerprint:
    """At fixed points all over the domain and a box; and for a prior that depends on time, up to its final time."""
    equation, at = problem.equation, ensemble(box, box.from_unit(_spread(_SAMPLES, len(box))))
    lines = zip(AXES, problem.intervals, _spread(_POINTS, problem.dimension).T, strict=False)
    at = at.replace(**{name: low + (high - low) * line[:, None] for name, (low, high), line in lines})
    at = geometry_of(problem).mapped(at)
    if problem.prior_depends_on_time:
        at = at.replace(t=(final_time or problem.final_time) * _spread(_POINTS, 3)[:, 2:])
    parts: dict[str, Sequence[Field | float]] = {"domain": [end for ends in problem.intervals for end in ends]}
    if is_curved(problem):
        parts["mapping"] = at.x, at.y
    defining, u, at = reference_of(problem).fingerprint(at)
    parts.update(defining)
    parts["network inputs"] = problem.network_inputs(at)
    if has_own(problem, "ansatz"):
        outputs = tuple(fixed_noise(u[0], index) for index in range(problem.network_outputs))
        parts["ansatz"] = problem.ansatz(*with_potentials(problem, rising_outputs(problem, outputs), at))
    at = with_fields(equation, at)
    parts["flux"] = [value for axis in range(problem.dimension) for value in equation.flux(u, at, axis)]
    if has_product(equation):
        w, axes = equation.product_variables(u, at), range(problem.dimension)
        parts["product"] = [value for axis in axes for value in equation.nonconservative_product(u, w, at, axis)]
    if is_viscous(equation):
        gradient = [tuple(value * fixed_noise(value, axis) for value in u) for axis in range(problem.dimension)]
        fluxes = (equation.viscous_flux(u, gradient, at, axis) for axis in range(problem.dimension))
        parts["viscous flux"] = [value for flux in fluxes for value in flux]
    if has_stiff_source(equation):  # on a steady state it may be zero whatever its rate
        parts["stiff source"] = equation.stiff_source(perturbed(problem, u, at), at)
    source = equation.source(u, at.replace(**equation.integrands(u, at)))
    parts["source"] = [*source, *equation.geometric_source(u, at)]
    return {name: [_sums(field, at) for field in _listed(fields)] for name, fields in parts.items()}


def warn_if_changed(
    what: str, stored: Fingerprint, problem: Problem, box: ParameterBox, final_time: float | None = None
) -> None:
    present = fingerprint(problem, box, final_time)
    changed = [name for name in present if name not in stored or not _agree(stored[name], present[name])]
    changed += [name for name in ("mapping", "viscous flux", "stiff source") if name in stored and name not in present]
    if changed:
        _warn(f"{what} was trained on other physics: {problem.name} now has another {', '.join(changed)}")


@torch.no_grad()
def warn_if_far(what: str, prior: Prior) -> None:
    """For a file with no fingerprint."""
    at = survey_points(prior.problem)
    pairs = zip(prior(at), steady_fields(prior.problem, at), steady_state_of(prior.problem).scales().size, strict=True)
    error = max(float((u - exact).nan_to_num(0).abs().max()) / size for u, exact, size in pairs)
    if error > _FAR_FROM_STEADY_STATE:
        _warn(
            f"{what} is up to {error:.0%} from the steady state of {prior.problem.name}, whose physics may have changed"
        )


def _warn(finding: str) -> None:
    warnings.warn(f"{finding}. Its gains may be small: train it again", TorchDGWarning, stacklevel=1)


def _spread(count: int, dimension: int) -> Field:
    """Points that fill the unit cube evenly."""
    steps = (torch.arange(dimension, dtype=torch.float64) + math.pi).sqrt()
    return (torch.arange(1, count + 1)[:, None] * steps).frac()


def _listed(fields: Sequence[Field | float] | Field) -> Sequence[Field | float]:
    return fields if isinstance(fields, Sequence) else [fields]


def _sums(field: Field | float, at: Point) -> list[float]:
    values = as_field(field, at).nan_to_num(0, 0, 0).expand(_POINTS, _SAMPLES)
    return [float((values * (1 + fixed_noise(values, 100))).sum()), float(values.abs().sum())]


def _agree(stored: list[list[float]], present: list[list[float]]) -> bool:
    # A field that cancels to round-off is judged beside the others.
    noise = 1e-14 * max((size for _, size in present), default=0.0)
    pairs = zip(stored, present, strict=False)
    return len(stored) == len(present) and all(abs(a - b) <= 1e-9 * size + noise for (a, _), (b, size) in pairs)
