"""The small contractions between modes and nodes."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.stencil import Dense


class Matrix:
    """A constant matrix that all cells share, as a product of sparse factors, the first of which acts first."""

    def __init__(self, *factors: Float[np.ndarray, "row column"]) -> None:
        # Exact zeros cost a generated kernel nothing.
        self.factors = [np.where(abs(f) < 1e-14 * abs(f).max(initial=0), 0.0, f) for f in factors]
        self.array: Float[np.ndarray, "row column"] = self.factors[0]
        for factor in self.factors[1:]:
            self.array = factor @ self.array
        self._is_identity = np.array_equal(self.array, np.eye(len(self.array)))
        self._tensors: dict[tuple[torch.dtype, torch.device], list[Tensor]] = {}

    def __matmul__(self, values: Dense) -> Dense:
        if self._is_identity:
            return values
        # For a whole batch, multi_dot merges the factors first. For the one cell of a kernel, it applies each.
        product = torch.linalg.multi_dot([*self._like(values), values.flatten(1)])
        return product.unflatten(1, values.shape[1:])

    def _like(self, values: Tensor) -> list[Tensor]:
        key = (values.dtype, values.device)
        if key not in self._tensors:
            with torch.inference_mode(False):  # they outlive this call
                self._tensors[key] = [torch.tensor(f, dtype=key[0], device=key[1]) for f in reversed(self.factors)]
        return self._tensors[key]
