"""Values at the nodes, or the modes, of every cell.

A block has three forms, and the operator is written once for all. Eager code holds one tensor and contracts it
with a matrix product. Code to be compiled holds one tensor per entry and spells the sums out, so that the
compiler fuses a whole stage into a loop that keeps a cell in registers. In 2D that would take minutes to
compile, so there only the modes are spelt out, and the nodes stay stacked.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from itertools import islice
from typing import Any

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


class Stacked(Unrolled):
    """Nodal values beside unrolled modes: a single [node, *cell, sample] entry."""


Block = Any
"""`Dense`, `Unrolled` or `Stacked`. Where it says so, None stands for zero."""


def unroll(block: Dense) -> Unrolled:
    return Unrolled(block[index] for index in range(len(block)))


def each(function: Callable[..., Tensor], *operands: Any) -> Block:
    """`function` of blocks, entry by entry. Operands that are not blocks pass through."""
    sizes = [len(operand) for operand in operands if isinstance(operand, Unrolled)]
    if not sizes:
        return function(*operands)
    form = Stacked if any(isinstance(operand, Stacked) for operand in operands) else Unrolled
    return form(function(*(entry(operand, index) for operand in operands)) for index in range(max(sizes)))


def plus(first: Block | None, second: Block | None) -> Block | None:
    return second if first is None else first if second is None else first + second


def fold(function: Callable[[Tensor, Tensor], Tensor], block: Block) -> Block:
    """The `torch.minimum`, `torch.maximum` or `torch.add` of a block's entries, as a block of one entry."""
    if isinstance(block, Stacked):
        return unroll(fold(function, block.entries[0]))
    if isinstance(block, Unrolled):
        return Unrolled([reduce(function, block.entries)])
    reductions: dict[Any, Any] = {torch.maximum: block.amax, torch.minimum: block.amin, torch.add: block.sum}
    return reductions[function](dim=0, keepdim=True)


def pick(block: Block, entries: Sequence[int]) -> Block:
    """Some of a block's entries."""
    if isinstance(block, Stacked):
        nodes = block.entries[0]
        return Unrolled(nodes[index] for index in (entries if len(nodes) > 1 else [0]))
    return block if len(block) in (1, len(entries)) else join([block[i : i + 1] for i in entries])


def join(blocks: Sequence[Block]) -> Block:
    """One block with the entries of all."""
    if isinstance(blocks[0], Unrolled):
        return Unrolled(entry for block in blocks for entry in block.entries)
    return torch.cat(list(blocks)) if len(blocks) > 1 else blocks[0]


def densify(block: Block) -> Dense:
    return torch.stack(block.entries) if isinstance(block, Unrolled) else block


def stored(blocks: Sequence[Block]) -> Sequence[Block]:
    """The same values, which a compiler must now keep in memory. It would else copy their code into each use."""
    if not isinstance(blocks[0], Unrolled):
        return blocks
    entries = iter(unroll(densify(join(blocks))).entries)
    return [Unrolled(islice(entries, len(block))) for block in blocks]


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
            {name: entry(value, node) for name, value in at.items()},
            [tuple(entry(block, node) for block in state) for state in states],
        )
        for node in range(len(template))
    ]
    return [None if column[0] is None else type(template)(column) for column in zip(*nodes, strict=True)]


def symmetric_product(matrix: Block, block: Block) -> Block:
    """Each cell's own symmetric matrix, given row by row in one block, times its entries of `block`."""
    size = len(block)
    if not isinstance(block, Unrolled):
        columns = matrix.unflatten(0, (size, size))
        return reduce(lambda total, j: total.addcmul(columns[j], block[j]), range(1, size), columns[0] * block[0])
    return Unrolled(
        reduce(torch.add, (matrix.entries[min(i, j) * size + max(i, j)] * block.entries[j] for j in range(size)))
        for i in range(size)
    )


def entry(operand: Any, index: int) -> Any:
    if isinstance(operand, Unrolled):
        return operand.entries[index if len(operand) > 1 else 0]
    return operand


def _full(value: Field | float, template: Tensor) -> Tensor | None:
    if isinstance(value, Tensor):
        value = value if value.dtype == template.dtype else value.to(template.dtype)
        return value if value.shape == template.shape else value.expand_as(template)
    return torch.full_like(template, value) if value else None
