"""Tabulated functions, as torch operations."""

import numpy as np
import torch
from jaxtyping import Float
from scipy.interpolate import PPoly

from torchdg.equations.point import Field

Column = Float[np.ndarray, " row"]


class Piecewise:
    """One of SciPy's piecewise polynomials. Beyond its ends it keeps the end values."""

    def __init__(self, pieces: PPoly) -> None:
        self.knots, self.coefficients = torch.tensor(pieces.x), torch.tensor(pieces.c)

    @classmethod
    def linear(cls, x: Column, y: Column) -> "Piecewise":
        return cls(PPoly(np.stack([np.diff(y) / np.diff(x), y[:-1]]), x))

    def __call__(self, x: Field) -> Field:
        knots, coefficients = self.knots.to(x.device), self.coefficients.to(x.device)
        flat = x.double().flatten().clamp(knots[0], knots[-1])
        piece = torch.bucketize(flat.detach(), knots[1:-1], right=True)
        offset, value = flat - knots.index_select(0, piece), torch.zeros_like(flat)
        for row in coefficients.index_select(1, piece):
            value = value * offset + row
        return value.reshape(x.shape).to(x.dtype)
