"""Tabulated functions, as torch operations."""

import numpy as np
import torch
from jaxtyping import Float
from scipy.interpolate import PPoly
from torch import Tensor

from torchdg.equations.point import Field

Column = Float[np.ndarray, " row"]


def straight_lines(x: Column, y: Column) -> PPoly:
    return PPoly(np.stack([np.diff(y) / np.diff(x), y[:-1]]), x)


class Piecewise:
    """One of SciPy's piecewise polynomials. Beyond its ends it keeps the end values."""

    def __init__(self, pieces: PPoly) -> None:
        self._tables = {torch.device("cpu"): (torch.tensor(pieces.x), torch.tensor(pieces.c))}

    @classmethod
    def linear(cls, x: Column, y: Column) -> "Piecewise":
        return cls(straight_lines(x, y))

    def __call__(self, x: Field) -> Field:
        knots, coefficients = self._tables_on(x.device)
        flat = x.double().flatten().contiguous()
        piece = torch.bucketize(flat.detach(), knots[1:-1], right=True)
        start, stop = knots[:-1].index_select(0, piece), knots[1:].index_select(0, piece)
        offset, value = flat.clamp(start, stop) - start, torch.zeros_like(flat)
        for row in coefficients.index_select(1, piece):
            value = value * offset + row
        return value.reshape(x.shape).to(x.dtype)

    def _tables_on(self, device: torch.device) -> tuple[Float[Tensor, " knot"], Float[Tensor, "power piece"]]:
        if device not in self._tables:
            knots, coefficients = self._tables[torch.device("cpu")]
            with torch.inference_mode(False):  # they outlive this call
                self._tables[device] = knots.to(device), coefficients.to(device)
        return self._tables[device]
