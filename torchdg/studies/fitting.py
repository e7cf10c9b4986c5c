"""Many fits of a few parameters in one batch, and the uncertainty of each.

The method is Levenberg–Marquardt: Marquardt (1963), doi:10.1137/0111030. Parameters are fractions of their ranges
here. The errors of the readings are taken as normal and independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

Fractions = Float[Tensor, "fit parameter"]
Readings = Float[Tensor, "fit reading"]
Model = Callable[[Fractions], Readings]
"""It gives NaN for a run that fails."""

# These values are empirical. Judge a change to one by tests/studies/test_calibration.py.
MOST_ROUNDS = 40
_STEP = 1e-5  # of a range, for the differences
_CONVERGED = 1e-3  # of the log-likelihood: the estimate is then within 3% of its error
_ACROSS = 1e-2  # the damping that keeps a step from running along a valley
_LEAST_NOISE = 1e-7  # of the readings' size, for those that a model meets exactly


class Noise(NamedTuple):
    """Each reading belongs to a quantity, whose standard deviation is `given`; or NaN, and estimated."""

    quantities: Int[Tensor, " reading"]
    given: Float[Tensor, " quantity"]

    def of(self, predicted: Readings, observed: Readings) -> Float[Tensor, "fit quantity"]:
        fractions = torch.nn.functional.one_hot(self.quantities).to(predicted)
        squares = (predicted - observed).square() + (_LEAST_NOISE * observed).square() + 1e-300
        return torch.where(self.given.isnan(), (squares @ (fractions / fractions.sum(dim=0))).sqrt(), self.given)

    def cost(self, predicted: Readings, observed: Readings) -> Float[Tensor, " fit"]:
        """Minus the log-likelihood."""
        deviations = self.of(predicted, observed)[:, self.quantities]
        return (((predicted - observed) / deviations).square() / 2 + deviations.log()).sum(dim=1)


class Fits(NamedTuple):
    """A fit whose runs all failed has an infinite cost."""

    fractions: Fractions
    predicted: Readings
    cost: Float[Tensor, " fit"]
    has_converged: Bool[Tensor, " fit"]


def fit(
    model: Model, observed: Readings, noise: Noise, starts: Fractions, report: Callable[[float], None] | None = None
) -> Fits:
    """The slope of the cost is the solver's own gradient. Its curvature is Gauss and Newton's, from differences."""
    fractions, damping = starts.clone(), starts.new_full((len(starts),), 1e-6)
    predicted, cost, slope = _with_slope(model, observed, noise, fractions)
    jacobian = starts.new_zeros(*starts.shape, observed.shape[1])
    is_active = has_moved = cost.isfinite()
    for _ in range(MOST_ROUNDS):
        if has_moved.any():
            jacobian[has_moved] = _jacobian(model, fractions[has_moved], predicted[has_moved])
        deviations = noise.of(predicted, observed)[:, noise.quantities]
        weighted = jacobian / deviations[:, None]
        curvature = (weighted @ weighted.mT).nan_to_num(0.0)
        step = _step(curvature, slope, damping, fractions)
        is_active = is_active & (-(slope * step).sum(dim=1) > _CONVERGED) & (step.abs().amax(dim=1) > 1e-10)
        if report:
            report(1 - float(is_active.double().mean()))
        if not is_active.any():
            break
        rows, trial = is_active.nonzero()[:, 0], (fractions + step)[is_active].clamp(0, 1)
        # A second step with the same Jacobian finds the floor of a curved valley again.
        with torch.no_grad():
            misfits = (model(trial) - observed[rows]) / deviations[rows]
        later_slope = (weighted[rows] @ misfits[..., None])[..., 0].nan_to_num(0.0)
        trial = (trial + _step(curvature[rows], later_slope, damping[rows] + _ACROSS, trial)).clamp(0, 1)
        found = trial, *_with_slope(model, observed[rows], noise, trial)
        is_better = found[2] < cost[rows]
        for kept, new in zip((fractions, predicted, cost, slope), found, strict=True):
            kept[rows[is_better]] = new[is_better]
        damping[rows] *= torch.where(is_better, 0.1, 30.0)
        has_moved = torch.zeros_like(is_active).index_fill(0, rows[is_better], True)
    return Fits(fractions, predicted, cost, cost.isfinite() & ~is_active)


class Uncertainty(NamedTuple):
    covariance: Float[Tensor, "fit parameter parameter"]
    half_widths: Fractions
    """Of the intervals."""
    noise: Float[Tensor, "fit quantity"]


def uncertainty(model: Model, observed: Readings, noise: Noise, fits: Fits, confidence: float) -> Uncertainty:
    """Of the model made linear at each estimate."""
    from scipy import stats  # SciPy is slow to import

    readings, size = observed.shape[1], fits.fractions.shape[1]
    deviations, factor = noise.of(fits.predicted, observed), stats.norm.ppf((1 + confidence) / 2)
    weighted = _jacobian(model, fits.fractions, fits.predicted) / deviations[:, None, noise.quantities]
    curvature = weighted @ weighted.mT
    if noise.given.isnan().any():  # the fit has taken up some of the noise
        freedom = readings - size
        factor, curvature = stats.t.ppf((1 + confidence) / 2, freedom), curvature * freedom / readings
        deviations = torch.where(noise.given.isnan(), deviations * (readings / freedom) ** 0.5, deviations)
    values, vectors = torch.linalg.eigh(curvature)
    # What is no more than the error of the differences is none. Then only the range itself bounds that direction.
    values = torch.where(values > 1e-8 * values[:, -1:], values, 0.0).clamp(min=1)
    covariance = (vectors / values[:, None]) @ vectors.mT
    return Uncertainty(covariance, float(factor) * covariance.diagonal(dim1=1, dim2=2).sqrt(), deviations)


def _with_slope(
    model: Model, observed: Readings, noise: Noise, fractions: Fractions
) -> tuple[Readings, Float[Tensor, " fit"], Fractions]:
    with torch.enable_grad():
        fractions = fractions.detach().requires_grad_()
        predicted = model(fractions)
        is_valid = predicted.isfinite().all(dim=1)
        cost = noise.cost(torch.where(is_valid[:, None], predicted, observed), observed)
        slope = (
            torch.autograd.grad(cost.sum(), fractions, materialize_grads=True)[0]
            if cost.requires_grad
            else 0 * fractions
        )
    is_valid &= slope.isfinite().all(dim=1)
    return (
        predicted.detach(),
        torch.where(is_valid, cost.detach(), torch.inf),
        torch.where(is_valid[:, None], slope.detach(), 0.0),
    )


@torch.no_grad()
def _jacobian(model: Model, fractions: Fractions, predicted: Readings) -> Float[Tensor, "fit parameter reading"]:
    steps = _STEP * (1 - 2 * (fractions > 0.5).to(fractions))
    moved = model((fractions[:, None] + torch.diag_embed(steps)).flatten(0, 1)).unflatten(0, fractions.shape)
    return ((moved - predicted[:, None]) / steps[..., None]).nan_to_num(0.0)


def _step(
    curvature: Float[Tensor, "fit parameter parameter"],
    slope: Fractions,
    damping: Float[Tensor, " fit"],
    fractions: Fractions,
) -> Fractions:
    """A parameter stays at an end of its range while the slope pushes it there."""
    is_free = ~(((fractions == 0) & (slope > 0)) | ((fractions == 1) & (slope < 0)))
    matrix = curvature * (is_free[:, None] & is_free[..., None])
    matrix = matrix + torch.diag_embed((damping[:, None] + 1e-12) * matrix.diagonal(dim1=1, dim2=2) + 1e-3)
    return -torch.linalg.solve(matrix, slope * is_free)
