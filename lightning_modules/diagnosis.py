"""Why a loss cannot be trained on."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch.nn.utils import parameters_to_vector

from lightning_modules.losses import Batch, Loss, term_of
from lightning_modules.misfits import Points, point_of
from torchdg.equations.base import with_fields
from torchdg.errors import InputError, TorchDGWarning
from torchdg.priors.network import Prior

_WAY_ROUND = "Write it in torch, or train on the reference alone: --model.residual_weight 0 --model.data_weight 30"
_CHECKED_POINTS, _STEP = 200, 1e-6


@contextmanager
def explaining_numpy() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        if not any(sign in str(error) for sign in ("numpy()", "doesn't have storage")):
            raise
        raise InputError(
            f"the residual or the ansatz goes through NumPy or SciPy, which torch cannot differentiate. {_WAY_ROUND}"
        ) from error


def check_gradient(loss: Loss, batch: Batch) -> None:
    """Against differences. A state that is detached and handed to NumPy would else go unnoticed."""
    few = {group: {name: v[:_CHECKED_POINTS] for name, v in points.items()} for group, points in batch.items()}
    if "residual" not in few:
        return
    weights = list(loss.prior.parameters())
    start = parameters_to_vector(weights).detach()
    direction = torch.ones_like(start).cumsum(0).square().sin()

    def residuals(step: float) -> torch.Tensor:
        with torch.no_grad():
            for weight, values in zip(
                weights, (start + step * direction).split([w.numel() for w in weights]), strict=True
            ):
                weight.copy_(values.view_as(weight))
        return loss.misfits({"residual": few["residual"]})["residual"]

    with explaining_numpy(), torch.enable_grad():
        try:
            above, below = residuals(_STEP).detach(), residuals(-_STEP).detach()
        finally:
            at_start = residuals(0.0)
        change = (above - below) / (2 * _STEP)
        gradient = (
            torch.autograd.grad(at_start, weights, change, materialize_grads=True)
            if at_start.requires_grad
            else [0 * start]
        )
        if loss.needs_function_transforms:
            loss.least_squares({"residual": few["residual"]}, 1)
    expected = change.square().sum()
    if (parameters_to_vector(gradient) @ direction - expected).abs() > 1e-3 * expected:
        message = (
            f"the residual's gradient is wrong, so training may stall. Is a tensor detached, as for NumPy? {_WAY_ROUND}"
        )
        warnings.warn(message, TorchDGWarning, stacklevel=1)


@torch.no_grad()
def why_not_finite(loss: Loss, prior: Prior, batch: Batch) -> str:
    """Of a loss that is not finite on this batch."""
    if not all(weight.isfinite().all() for weight in prior.parameters()):
        return (
            "the weights are not finite. Lower --model.learning_rate, or check that the physics has a finite gradient"
        )
    for group, misfit in loss.misfits(batch, prior).items():
        is_bad = ~misfit.isfinite().all(dim=0)
        if term_of(group) in loss.weights and is_bad.any():
            example = _describe(prior, {name: values[is_bad][:1] for name, values in batch[group].items()})
            return (
                f"the {term_of(group)} loss is NaN or infinite at {is_bad.double().mean():.1%} of its points, {example}"
            )
    return "the loss is too large for a float"


def _describe(prior: Prior, point: Points) -> str:
    at, equation = point_of(point), prior.problem.equation
    u = prior(at)
    where = " ".join(f"{name}={float(value):.4g}" for name, value in point.items() if name in at)
    state = " ".join(f"{name}={float(value):.4g}" for name, value in zip(equation.variables, u, strict=True))
    advice = "Check the flux, the source and the ansatz there, and name in `positive` what must stay above zero"
    if any(value <= 0 for value in equation.positive(u, with_fields(equation, at))):
        advice = "That state is not admissible: use the reference, with --model.data_weight 30, or an ansatz"
    return f"such as {where}, where the prior is {state}. {advice}"
