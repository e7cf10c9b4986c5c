"""Iterations towards a steady state: of one sample from afar, and of many from one sample's solution."""

import math

import torch
from jaxtyping import Bool
from torch import Tensor

from torchdg.discretization.assembled import Coefficients
from torchdg.reference.linear import Factors, Jacobian
from torchdg.reference.system import TOLERANCE, System

_ITERATIONS, _MEMORY = 80, 24
# Implicit time steps, in crossings of the domain. Past the longest, Newton's method takes over.
_SHORTEST_STEP, _FIRST_STEP, _LONGEST_STEP = 1e-5, 0.1, 20.0


def accelerate(system: System, c: Coefficients, factors: Factors) -> tuple[Coefficients, Bool[Tensor, " sample"]]:
    """Newton's steps with the given factors, mixed by Anderson's method. Gives also which samples converged."""
    samples = c.shape[-1]
    state = (c / system.scale).flatten(0, -2).T
    step_changes, target_changes = state.new_zeros(2, samples, _MEMORY, state.shape[1])
    gram, last = state.new_zeros(samples, _MEMORY, _MEMORY), None
    for iteration in range(_ITERATIONS):
        c = state.T.reshape(c.shape) * system.scale
        residual = system.residual(c)
        imbalance = system.imbalance(residual)
        is_running = imbalance > TOLERANCE  # not so a sample that has become NaN
        if not is_running.any():
            break
        step = factors.solve(residual).flatten(0, -2).T.contiguous()
        target = mixed = state + step
        if last is not None:
            slot, length = (iteration - 1) % _MEMORY, (step - last[0]).norm(dim=1, keepdim=True).clamp(min=1e-300)
            step_changes[:, slot], target_changes[:, slot] = (step - last[0]) / length, (target - last[1]) / length
            products = step_changes @ torch.stack([step_changes[:, slot], step], dim=-1)
            gram[:, slot] = gram[:, :, slot] = products[..., 0]
            weights = torch.linalg.solve_ex(gram + 1e-10 * torch.eye(_MEMORY), products[..., 1])[0]
            mixed = target - (weights[:, None] @ target_changes)[:, 0]
        last, state = (step, target), torch.where(is_running[:, None], mixed, state)
    return c, imbalance <= TOLERANCE


def settle(system: System, c: Coefficients, steps: int, *, is_close: bool) -> Coefficients | None:
    """One sample's steady state, within so many implicit time steps. They lead to the state that the flow reaches."""
    length, residual = math.inf if is_close else _FIRST_STEP, system.residual(c)
    for _ in range(steps):
        if not residual.isfinite().all():
            return None
        jacobian = Jacobian(system, c)
        if length > _LONGEST_STEP:
            # A small shift keeps the factors finite where the steady state is one of many.
            found, converged = accelerate(system, c, Factors(jacobian, 1e-6))
            if converged:
                return found
            length = 10 * _FIRST_STEP
        while True:
            trial = c + system.scale * Factors(jacobian, 1 / length).solve(residual)
            after = system.residual(trial)
            if system.imbalance(after) <= 3 * system.imbalance(residual) + TOLERANCE:
                break
            if (length := length / 4) < _SHORTEST_STEP:
                return None
        c, residual, length = trial, after, 2 * length
    return None
