"""The small contractions between modes and nodes, for each form of block."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.discretization.blocks import Block, Stacked, Unrolled, entry


class Matrix:
    """A constant matrix that all cells share, as a product of sparse factors, the first of which acts first.

    With `stacks`, it turns unrolled modes into stacked nodes.
    """

    def __init__(self, *factors: Float[np.ndarray, "row column"], stacks: bool = False) -> None:
        self.factors = [np.where(abs(factor) < 1e-14 * abs(factor).max(), 0.0, factor) for factor in factors]
        self.stacks = stacks
        self.array: Float[np.ndarray, "row column"] = reduce(lambda done, factor: factor @ done, self.factors)
        self._tensors: dict[object, Tensor] = {}

    def apply(self, block: Block | None, onto: Block | None = None) -> Block:
        """`onto` + this matrix · `block`. Either may be None."""
        if block is None:
            return onto
        if isinstance(block, Stacked):
            return self._from_stacked(block.entries[0], onto)
        if isinstance(block, Unrolled) and self.stacks:
            return self._to_stacked(block.entries, onto)
        if isinstance(block, Unrolled):
            entries: Sequence[Tensor | None] = block.entries
            for factor in self.factors[:-1]:
                entries = [_combine(row, entries, None) for row in factor]
            rows = [_combine(row, entries, entry(onto, index)) for index, row in enumerate(self.factors[-1])]
            return Unrolled(torch.zeros_like(block.entries[0]) if row is None else row for row in rows)
        matrix, columns = self._like(block), block.flatten(1)
        product = matrix @ columns if onto is None else torch.addmm(onto.flatten(1), matrix, columns)
        return product.unflatten(1, block.shape[1:])

    def _from_stacked(self, nodes: Tensor, onto: Unrolled | None) -> Unrolled:
        rows = []
        for index, weights in enumerate(self.array):
            product = (self._like(nodes, row=index) * nodes).sum(dim=0) if weights.any() else None
            total = _combine(np.ones(2), [product, entry(onto, index)], None)
            rows.append(torch.zeros_like(nodes[0]) if total is None else total)
        return Unrolled(rows)

    def _to_stacked(self, modes: Sequence[Tensor], onto: Stacked | None) -> Stacked:
        total = entry(onto, 0)
        for index, mode in enumerate(modes):
            column = self._like(mode, column=index)
            total = column * mode if total is None else total + column * mode
        return Stacked([total])

    def _like(self, block: Tensor, row: int | None = None, column: int | None = None) -> Tensor:
        """The matrix; or one row or column, along the node axis of a stacked block."""
        key = (block.dtype, block.device, row, column)
        if key not in self._tensors:
            values = self.array
            if row is not None or column is not None:
                values = (values[row] if column is None else values[:, column]).reshape(-1, 1, 1, 1)
            with torch.inference_mode(False):  # it outlives this call
                self._tensors[key] = torch.tensor(values, dtype=block.dtype, device=block.device)
        return self._tensors[key]


def _combine(row: np.ndarray, entries: Sequence[Tensor | None], total: Tensor | None) -> Tensor | None:
    # Unit weights go first: they start the sum without a product.
    terms = sorted(zip(row.tolist(), entries, strict=True), key=lambda pair: pair[0] != 1)
    for weight, term in terms:
        if weight and term is not None:
            if total is None:
                total = term if weight == 1 else term * weight
            else:
                total = total - term if weight == -1 else total.add(term, alpha=weight)
    return total
