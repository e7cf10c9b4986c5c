"""Why a loss cannot be trained on."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from lightning_modules.losses import Batch, Loss, Points, point_of, term_of
from torchdg.equations.base import with_fields
from torchdg.errors import InputError, TorchDGWarning
from torchdg.priors.prior import Prior

_WAY_ROUND = "Write it in torch, or train on the reference alone: --model.residual_weight 0 --model.data_weight 30"
_CHECKED_POINTS, _STEP = 200, 1e-6  # the step of a central difference, near the cube root of round-off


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
    if "residual" not in batch:
        return
    few = {"residual": {name: values[:_CHECKED_POINTS] for name, values in batch["residual"].items()}}
    weights = list(loss.prior.trainable.values())
    start = parameters_to_vector(weights).detach()
    direction = torch.ones_like(start).cumsum(0).square().sin()
    trial = copy.deepcopy(loss.prior, {id(loss.prior.problem): loss.prior.problem})
    moved = list(trial.trainable.values())

    @torch.no_grad()
    def residuals(step: float) -> Float[Tensor, "component point"]:
        vector_to_parameters(start + step * direction, moved)
        return loss.misfits(few, trial)["residual"]

    with explaining_numpy(), torch.enable_grad():
        at_start, slope = loss.misfits(few)["residual"], start.new_zeros(())
        change = (residuals(_STEP) - residuals(-_STEP)).detach() / (2 * _STEP)
        if at_start.requires_grad:
            gradient = torch.autograd.grad(at_start, weights, change, materialize_grads=True)
            slope = parameters_to_vector(gradient) @ direction
        if loss.needs_function_transforms:
            loss.least_squares(few, 1)
    if (slope - change.square().sum()).abs() > 1e-3 * change.square().sum():
        finding = "the residual's gradient is wrong, so training may stall. Is a tensor detached, as for NumPy?"
        warnings.warn(f"{finding} {_WAY_ROUND}", TorchDGWarning, stacklevel=1)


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
