"""Values at the nodes, or the modes, of every cell, and the small contractions between them.

A block has two forms, and the operator is written once for both. Eager code holds one tensor and contracts it
with a matrix product. Code to be compiled holds one tensor per node and spells the sums out, so that the
compiler fuses a whole stage into a loop that keeps a cell in registers.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torchdg.equations.point import Field, Point, State

Dense = Float[Tensor, "#entry *#cell #sample"]


class Unrolled:
    """A block as one [*cell, sample] tensor per entry. Like a tensor's, a single entry broadcasts."""

    def __init__(self, entries: Iterable[Tensor]) -> None:
        self.entries = list(entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, rows: slice) -> "Unrolled":
        return Unrolled(self.entries[rows])

    def __add__(self, other: Any) -> "Unrolled":
        return each(torch.add, self, other)

    def __sub__(self, other: Any) -> "Unrolled":
        return each(torch.sub, self, other)

    def __mul__(self, other: Any) -> "Unrolled":
        return each(torch.mul, self, other)


Block = Any
"""`Dense` or `Unrolled`. Where it says so, None stands for zero."""


def unroll(block: Dense) -> Unrolled:
    return Unrolled(block[index] for index in range(len(block)))


def each(function: Callable[..., Tensor], *operands: Any) -> Block:
    """`function` of blocks, entry by entry. Operands that are not blocks pass through."""
    sizes = [len(operand) for operand in operands if isinstance(operand, Unrolled)]
    if not sizes:
        return function(*operands)
    return Unrolled(
        function(*(_entry(operand, index) for operand in operands)) for index in range(max(sizes))
    )


def plus(first: Block | None, second: Block | None) -> Block | None:
    return second if first is None else first if second is None else first + second


def fold(function: Callable[[Tensor, Tensor], Tensor], block: Block) -> Block:
    """The `torch.minimum` or `torch.maximum` of a block's entries, as a block of one entry."""
    if isinstance(block, Unrolled):
        return Unrolled([reduce(function, block.entries)])
    return (block.amax if function is torch.maximum else block.amin)(dim=0, keepdim=True)


def join(blocks: Sequence[Block]) -> Block:
    """One block with the entries of all."""
    if isinstance(blocks[0], Unrolled):
        return Unrolled(entry for block in blocks for entry in block.entries)
    return torch.cat(list(blocks)) if len(blocks) > 1 else blocks[0]


def densify(block: Block) -> Dense:
    return torch.stack(block.entries) if isinstance(block, Unrolled) else block


def pointwise(
    function: Callable[..., Sequence[Field | float]], at: Mapping[str, Block], *states: Sequence[Block]
) -> list[Block | None]:
    """`function(*states, at)` at every node. A result that is the number zero becomes None."""

    def evaluate(at: Mapping[str, Field], states: Sequence[State]) -> list[Tensor | None]:
        return [_full(value, states[0][0]) for value in function(*states, Point(at))]

    template = states[0][0]
    if not isinstance(template, Unrolled):
        return list(evaluate(at, [tuple(state) for state in states]))
    nodes = [
        evaluate(
            {name: _entry(value, node) for name, value in at.items()},
            [tuple(_entry(block, node) for block in state) for state in states],
        )
        for node in range(len(template))
    ]
    return [None if column[0] is None else Unrolled(column) for column in zip(*nodes, strict=True)]


def symmetric_product(matrix: Block, block: Block) -> Block:
    """Each cell's own symmetric matrix, given row by row in one block, times its entries of `block`."""
    size = len(block)
    if not isinstance(block, Unrolled):
        columns = matrix.unflatten(0, (size, size))
        return reduce(
            lambda total, j: total.addcmul(columns[j], block[j]), range(1, size), columns[0] * block[0]
        )
    return Unrolled(
        reduce(
            torch.add, (matrix.entries[min(i, j) * size + max(i, j)] * block.entries[j] for j in range(size))
        )
        for i in range(size)
    )


class Matrix:
    """A constant matrix that all cells share, as a product of sparse factors, the first of which acts first."""

    def __init__(self, *factors: Float[np.ndarray, "row column"]) -> None:
        self.factors = [np.where(abs(factor) < 1e-14 * abs(factor).max(), 0.0, factor) for factor in factors]
        self.array: Float[np.ndarray, "row column"] = reduce(lambda done, factor: factor @ done, self.factors)
        self._tensors: dict[tuple[torch.dtype, torch.device], Tensor] = {}

    def apply(self, block: Block | None, onto: Block | None = None) -> Block | None:
        """`onto` + this matrix · `block`. Either may be None."""
        if block is None:
            return onto
        if isinstance(block, Unrolled):
            entries: Sequence[Tensor | None] = block.entries
            for factor in self.factors[:-1]:
                entries = [_combine(row, entries, None) for row in factor]
            rows = [_combine(row, entries, _entry(onto, index)) for index, row in enumerate(self.factors[-1])]
            return Unrolled(torch.zeros_like(block.entries[0]) if row is None else row for row in rows)
        matrix, columns = self._like(block), block.flatten(1)
        product = matrix @ columns if onto is None else torch.addmm(onto.flatten(1), matrix, columns)
        return product.unflatten(1, block.shape[1:])

    def _like(self, block: Tensor) -> Tensor:
        key = (block.dtype, block.device)
        if key not in self._tensors:
            with torch.inference_mode(False):
                self._tensors[key] = torch.tensor(self.array, dtype=block.dtype, device=block.device)
        return self._tensors[key]


def _combine(row: np.ndarray, entries: Sequence[Tensor | None], total: Tensor | None) -> Tensor | None:
    # Unit weights go first: they start the sum without a product.
    terms = sorted(zip(row.tolist(), entries, strict=True), key=lambda term: term[0] != 1)
    for weight, entry in terms:
        if weight and entry is not None:
            if total is None:
                total = entry if weight == 1 else entry * weight
            else:
                total = total - entry if weight == -1 else total.add(entry, alpha=weight)
    return total


def _entry(operand: Any, index: int) -> Any:
    if isinstance(operand, Unrolled):
        return operand.entries[index if len(operand) > 1 else 0]
    return operand


def _full(value: Field | float, template: Tensor) -> Tensor | None:
    if isinstance(value, Tensor):
        value = value if value.dtype == template.dtype else value.to(template.dtype)
        return value if value.shape == template.shape else value.expand_as(template)
    return torch.full_like(template, value) if value else None
