"""Levenberg–Marquardt with corrected steps, as a torch optimiser. See Marquardt (1963), doi:10.1137/0111030."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from jaxtyping import Float
from torch import Tensor
from torch.nn.utils import parameters_to_vector

Weights = Float[Tensor, " weight"]
Residuals = Float[Tensor, " residual"]

# These values are empirical. Judge a change to one by tests/lightning_modules/test_training.py.
_DAMPING_FACTOR = 3.0
_DAMPING_RANGE = (1e-20, 1e10)
_MAX_TRIALS = 12
_MAX_CORRECTIONS = 12
_WORTH_CORRECTING = 0.9  # while each correction lowers the loss by this factor


@dataclass
class LeastSquares:
    """This rank's share of the problem min |r(θ)|²."""

    residuals: Residuals
    jacobian: Float[Tensor, "residual weight"]
    residuals_at: Callable[[Weights], Residuals]


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each step solves (JᵀJ + λI)·δ = −Jᵀr, and raises λ until the loss falls.

    The loss has long, curved valleys, which a straight step soon leaves. So δ is corrected again and again with the
    residuals where it ends. That reuses the factors, which are the expensive part.

    The closure returns a `LeastSquares`. Under torch.distributed the ranks' residuals form one problem.
    """

    def __init__(self, parameters: Iterable[Tensor], damping: float = 1e-3) -> None:
        super().__init__(parameters, {"damping": damping})

    @property
    def damping(self) -> float:
        return float(self.param_groups[0]["damping"])

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        problem: LeastSquares = closure()
        group = self.param_groups[0]
        weights, normal = parameters_to_vector(group["params"]), _over_ranks(_gram(problem.jacobian))
        loss, diagonal = _over_ranks(problem.residuals.square().sum()), normal.diagonal().clone()
        for _ in range(_MAX_TRIALS):
            normal.diagonal().copy_(diagonal + self.damping)
            factor, failed = torch.linalg.cholesky_ex(normal)
            if not failed and (change := self._best_change(problem, weights, factor, loss)) is not None:
                sizes = [parameter.numel() for parameter in group["params"]]
                for parameter, values in zip(group["params"], change.split(sizes), strict=True):
                    parameter.add_(values.view_as(parameter))
                group["damping"] = max(self.damping / _DAMPING_FACTOR, _DAMPING_RANGE[0])
                break
            group["damping"] = min(self.damping * _DAMPING_FACTOR, _DAMPING_RANGE[1])
        return loss

    def _best_change(
        self, problem: LeastSquares, weights: Weights, factor: Float[Tensor, "weight weight"], loss: Float[Tensor, ""]
    ) -> Weights | None:
        """None if it cannot lower the loss."""
        change, residuals, best, last_loss = torch.zeros_like(weights), problem.residuals, None, math.inf
        for _ in range(_MAX_CORRECTIONS):
            change = change - _solve(factor, _over_ranks(residuals @ problem.jacobian) + self.damping * change)
            residuals = problem.residuals_at(weights + change)
            new_loss = _over_ranks(residuals.square().sum())
            if new_loss < loss:
                best, loss = change, new_loss
            if not new_loss < _WORTH_CORRECTING * last_loss:
                break
            last_loss = float(new_loss)
        return best


def _gram(jacobian: Float[Tensor, "residual weight"]) -> Float[Tensor, "weight weight"]:
    """The lower triangle of JᵀJ, which is all that Cholesky reads, in 9/16 of the full product's work."""
    count = jacobian.shape[1]
    gram, rows = jacobian.new_zeros(count, count), -(-count // 8)
    for start in range(0, count, rows):
        stop = start + rows
        gram[start:stop, :stop] = jacobian[:, start:stop].T @ jacobian[:, :stop]
    return gram


def _solve(factor: Float[Tensor, "weight weight"], load: Weights) -> Weights:
    """As torch.cholesky_solve, which would first copy the factor."""
    half = torch.linalg.solve_triangular(factor, load[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.T, half, upper=True)[:, 0]


def _over_ranks(value: Tensor) -> Tensor:
    if dist.is_available() and dist.is_initialized():
        dist.all_reduce(value)
    return value
