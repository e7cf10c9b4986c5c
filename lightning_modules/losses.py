"""The PINN's loss as a vector of residuals, with its Jacobian."""

import math
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.func import functional_call, jacrev, vmap

from lightning_modules.levenberg_marquardt import LeastSquares, Residuals, Weights
from torchdg.equations.point import Point, State
from torchdg.errors import InputError
from torchdg.limits import check_number
from torchdg.priors.network import Prior

Points = dict[str, Float[Tensor, " point"]]
"""Coordinates and parameters by name and, under `TARGET` + a variable's name, its wanted values."""
Batch = dict[str, Points]
"""The points of each loss term."""
NamedWeights = dict[str, Any]

TARGET = "target:"


class Loss:
    """The weighted sum of the mean squared residual, boundary misfit and data misfit."""

    def __init__(self, prior: Prior, **weights: float) -> None:
        self.prior = prior
        checked = {term: check_number(f"{term}_weight", value, allow_zero=True) for term, value in weights.items()}
        self.weights = {term: weight for term, weight in checked.items() if weight > 0}
        if not self.weights:
            raise InputError("every loss has the weight zero: raise residual_weight or data_weight")

    def terms(self, batch: Batch) -> dict[str, Float[Tensor, ""]]:
        """Each term's mean square, unweighted."""
        weights = dict(self.prior.named_parameters())
        return {term: self.misfit(term, weights, batch[term]).square().sum(dim=0).mean() for term in self.weights}

    def total(self, terms: dict[str, Float[Tensor, ""]]) -> Float[Tensor, ""]:
        return torch.stack([weight * terms[term] for term, weight in self.weights.items()]).sum()

    def misfit(self, term: str, weights: NamedWeights, points: Points) -> Float[Tensor, "component *point"]:
        problem = self.prior.problem
        at = Point({name: value for name, value in points.items() if not name.startswith(TARGET)})

        def state(at: Point) -> State:
            return functional_call(self.prior, weights, (at,))

        if term == "residual":
            components = list(problem.residual(state, at))
        else:
            columns = zip(problem.equation.variables, state(at), self.prior.scales.size, strict=True)
            components = [(u - points[TARGET + name]) / size for name, u, size in columns if TARGET + name in points]
        return torch.stack([component.expand_as(at.x) for component in components])

    def least_squares(self, batch: Batch, ranks: int) -> tuple[LeastSquares, dict[str, Float[Tensor, ""]]]:
        """This rank's share of the loss, linearised at the present weights, and the terms there."""
        weights = {name: value.detach() for name, value in self.prior.named_parameters()}
        factors = {term: math.sqrt(w / (ranks * len(batch[term]["x"]))) for term, w in self.weights.items()}

        def residuals_at(vector: Weights) -> Residuals:
            parts = vector.split([value.numel() for value in weights.values()])
            trial = {name: part.view_as(value) for (name, value), part in zip(weights.items(), parts, strict=True)}
            return torch.cat([f * self.misfit(term, trial, batch[term]).T.flatten() for term, f in factors.items()])

        def weighted(term: str, weights: NamedWeights, point: Points) -> tuple[Tensor, Tensor]:
            misfit = self.misfit(term, weights, point)
            return factors[term] * misfit, misfit

        residuals, rows, terms = [], [], {}
        for term, factor in factors.items():
            blocks, misfit = vmap(jacrev(partial(weighted, term), has_aux=True), (None, 0))(weights, batch[term])
            rows.append(torch.cat([block.reshape(misfit.numel(), -1) for block in blocks.values()], dim=1))
            residuals.append(factor * misfit.flatten())
            terms[term] = misfit.square().sum(dim=1).mean()
        jacobian = rows[0] if len(rows) == 1 else torch.cat(rows)
        return LeastSquares(torch.cat(residuals), jacobian, residuals_at), terms
