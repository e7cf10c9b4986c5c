"""Levenberg–Marquardt with geodesic acceleration, as a torch optimiser."""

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

_DAMPING_FACTOR = 3.0
_DAMPING_RANGE = (1e-20, 1e10)
_MAX_TRIALS = 12
_PROBE = 0.1  # the share of the step over which the residuals' curvature is measured


@dataclass
class LeastSquares:
    """This rank's share of the problem min |r(θ)|²."""

    residuals: Residuals
    jacobian: Float[Tensor, "residual weight"]
    residuals_at: Callable[[Weights], Residuals]


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each step solves (JᵀJ + λI)·δ = −Jᵀr, and raises λ until the loss falls.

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
        weights, jacobian = parameters_to_vector(group["params"]), problem.jacobian
        normal = _over_ranks(_gram(jacobian))
        gradient = _over_ranks(problem.residuals @ jacobian)
        loss = _over_ranks(problem.residuals.square().sum())
        diagonal = normal.diagonal().clone()
        for _ in range(_MAX_TRIALS):
            normal.diagonal().copy_(diagonal + self.damping)
            factor, failed = torch.linalg.cholesky_ex(normal)
            if not failed:
                velocity = -_solve(factor, gradient)
                change = problem.residuals_at(weights + _PROBE * velocity) - problem.residuals
                curvature = 2 / _PROBE * (change / _PROBE - jacobian @ velocity)
                acceleration = -_solve(factor, _over_ranks(curvature @ jacobian))
                trial = weights + velocity + acceleration / 2
                if _over_ranks(problem.residuals_at(trial).square().sum()) < loss:
                    sizes = [parameter.numel() for parameter in group["params"]]
                    for parameter, values in zip(group["params"], trial.split(sizes), strict=True):
                        parameter.copy_(values.view_as(parameter))
                    group["damping"] = max(self.damping / _DAMPING_FACTOR, _DAMPING_RANGE[0])
                    break
            group["damping"] = min(self.damping * _DAMPING_FACTOR, _DAMPING_RANGE[1])
        return loss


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
